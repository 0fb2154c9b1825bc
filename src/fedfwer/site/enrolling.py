"""A site's enrolment, from its evidence. Nothing in it may depend on a result, its sign, or the order of the rows."""

from collections.abc import Sequence

import numpy as np

from fedfwer.site.filters import first_cut, weak_pvalues
from fedfwer.study.enrolment import ORDER, Enrolment, whole_rows
from fedfwer.study.family import Family
from fedfwer.study.options.weights import is_in_scale
from fedfwer.study.pvalues import PValues
from fedfwer.support.arrays import Floats, Ints
from fedfwer.support.errors import FedfwerError
from fedfwer.support.limits import FEWEST_MASKED
from fedfwer.support.text import counted

_DIGITS_IN_TOTALS = 15
"""The totals of one hypothesis may give away its sites' values if those have fewer digits than this between them."""
_COMMON = 0.02
"""A variant's error grows as it gets rarer, and panels differ in their rare variants. So this low quantile is taken."""


def enrolment_of(
    site: str,
    family: Family,
    evidence: PValues,
    warnings: Sequence[str],
    *,
    is_unfiltered: bool,
    key: str | None,
) -> Enrolment:
    """Return the enrolment of a site's own table, whose rows are the `family`."""
    from fedfwer.tables.joining.union import in_order

    is_whole = whole_rows(evidence)
    if key is None and evidence.effects is not None:  # Only masks need every listed row to suit every test.
        is_whole |= np.isinf(evidence.effects) & ~np.isnan(evidence.values)
    rows = np.flatnonzero(is_whole).astype(np.int32)
    if not len(rows):
        raise FedfwerError(
            f"site {site}: no row has a whole result, so there is nothing to enrol; check the table."
        )
    if not is_unfiltered:
        _check_unfiltered(site, evidence.values[rows])
    if n_partial := np.count_nonzero(~is_whole & ~np.isnan(evidence.values)):
        lacking = f"{counted(int(n_partial), 'row')} with a p-value but no effect or standard error"
        warnings = [
            *warnings,
            f"site {site}: left {lacking} out of the enrolment, whose list can show which.",
        ]
    size, error = _typical(evidence.sizes, rows, 0.5, digits=7), typical_error(family, evidence, rows)
    order = in_order(family)
    listed = _without_coding(family.picked(order[is_whole[order]]))
    if key is not None:
        warnings = [*warnings, *guessing_warnings(site, evidence, FEWEST_MASKED)]
    has_all = key is not None and has_frequencies(evidence, rows)
    return Enrolment(site, listed, size, error, tuple(warnings), key=key, has_frequencies=has_all)


def guessing_warnings(site: str, evidence: PValues, min_sites: int) -> list[str]:
    """Warn if a table has so few digits that a search could find the values that add up to the masked totals."""
    n_digits = 1 if evidence.looks_discrete() else evidence.digits or _DIGITS_IN_TOTALS
    if n_digits * min_sites >= _DIGITS_IN_TOTALS:
        return []
    needed = -(-_DIGITS_IN_TOTALS // n_digits)
    return [
        f"site {site}: its results have only about {n_digits} digit(s). If the other sites' are as short, a search "
        f"could work out each site's values from the masked totals of a hypothesis that fewer than {needed} sites "
        f"have. Before any report is sent, enrol a table of six digits or more; or ask for --min-sites {needed}."
    ]


def typical_error(family: Family, evidence: PValues, rows: Ints) -> float | None:
    return _typical(evidence.errors, rows, _COMMON if family.has_alleles else 0.5, digits=2)


def has_frequencies(evidence: PValues, rows: Ints) -> bool:
    return evidence.frequencies is not None and not np.isnan(evidence.frequencies[rows]).any()


def _check_unfiltered(site: str, pvalues: Floats) -> None:
    if found := first_cut(*weak_pvalues(pvalues, len(pvalues))):
        raise FedfwerError(
            f"site {site} looks filtered by significance: {found[0]:,} of {len(pvalues):,} p-values are above "
            f"{found[1]}. Its list would disclose results, and a family chosen by results voids the guarantee. Enrol "
            "every row that was tested; or, if these are all of them, say so with --unfiltered."
        )


def _typical(values: Floats | None, rows: Ints, quantile: float, *, digits: int) -> float | None:
    if values is None or not len(known := values[rows][is_in_scale(values[rows])]):
        return None
    return float(f"{np.quantile(known, quantile, overwrite_input=True):.{digits}g}")


def _without_coding(family: Family) -> Family:
    """Return the family with each two alleles in alphabetical order, with whole positions, and with no frequency.

    Which allele is REF is kept only for an indel, where it tells the insertion from the deletion.
    """
    from fedfwer.support.packed import Packed
    from fedfwer.tables.evidence.variants import PLACE, are_indels, packed_orders

    variants = {name: each for name, each in family.variants.items() if name in PLACE}
    if ORDER in family.variants and (orders := family.variants[ORDER].codes * are_indels(variants)).any():
        variants[ORDER] = packed_orders(orders)
    if (positions := variants.get("position")) is not None:
        variants["position"] = Packed(
            positions.coding, positions.codes, positions.odd_rows[:0], positions.odd_cells[:0]
        )
    if "other_allele" in variants:
        effect, other = variants["effect_allele"], variants["other_allele"]
        is_turned = (effect.codes > other.codes) & (other.codes > 0)
        longer = np.union1d(effect.odd_rows, other.odd_rows)
        is_turned[longer] = (
            (effect.take(longer).text() > other.take(longer).text()).fill_null(False).to_numpy()
        )
        turned = np.flatnonzero(is_turned)
        variants["effect_allele"] = effect.replaced(turned, other.take(turned))
        variants["other_allele"] = other.replaced(turned, effect.take(turned))
    return Family(family.size, family.identifiers, variants)
