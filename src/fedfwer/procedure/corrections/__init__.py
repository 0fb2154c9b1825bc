"""Corrections: from the family's p-values to adjusted ones. A hypothesis is rejected if its own is at most alpha."""

from typing import TypeAlias

from fedfwer.procedure.corrections.confirmatory import (
    Confirmatory,
    FixedSequence,
    Graph,
    WeightedBonferroni,
    WeightedHolm,
)
from fedfwer.procedure.corrections.ranked import (
    BenjaminiHochberg,
    BenjaminiYekutieli,
    Bonferroni,
    Hochberg,
    Holm,
    Hommel,
)
from fedfwer.study.options.graphs import checked_graph
from fedfwer.study.settings import StoredGraph
from fedfwer.support.arrays import Floats
from fedfwer.support.errors import require

Ranked: TypeAlias = Bonferroni | Holm | Hochberg | Hommel | BenjaminiHochberg | BenjaminiYekutieli
Correction: TypeAlias = Ranked | Confirmatory

_ALL: tuple[Ranked, ...] = (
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
"""Those that treat the hypotheses alike, with the default first."""
NAMES = (*CORRECTIONS, FixedSequence.name, Graph.name)
"""All that `--correction` can name."""
_WEIGHTED = {each.name: each for each in (WeightedBonferroni, WeightedHolm)}


def correction_for(name: str, size: int, weights: Floats | None, graph: StoredGraph | None) -> Correction:
    """Return the correction of this name, for a family with any such weights or graph."""
    require(name in NAMES, f"the correction {name!r} is not one of {', '.join(NAMES)}")
    require((name == Graph.name) == (graph is not None), "the correction graph and a graph go together")
    if weights is not None:
        require(name in _WEIGHTED, "weights on the hypotheses go with bonferroni or holm")
        return _WEIGHTED[name](weights)
    if graph is not None:
        return Graph(*checked_graph(graph, size))
    return FixedSequence(size) if name == FixedSequence.name else CORRECTIONS[name]
