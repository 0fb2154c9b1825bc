"""Corrections: from the family's p-values to adjusted ones. A hypothesis is rejected if its own is at most alpha."""

from typing import TypeAlias

from fedfwer.procedure.corrections.ranked import (
    BenjaminiHochberg,
    BenjaminiYekutieli,
    Bonferroni,
    Hochberg,
    Holm,
    Hommel,
)

Correction: TypeAlias = Bonferroni | Holm | Hochberg | Hommel | BenjaminiHochberg | BenjaminiYekutieli

_ALL: tuple[Correction, ...] = (
    Holm("holm"),
    Bonferroni("bonferroni"),
    Hochberg("hochberg"),
    Hommel("hommel"),
    BenjaminiHochberg("bh"),
    BenjaminiYekutieli("by"),
    Bonferroni("e-bonferroni", on_evalues=True),
    BenjaminiHochberg("e-bh", on_evalues=True),
)
CORRECTIONS = {each.name: each for each in _ALL}
"""Those that `--correction` can name, with the default first."""
