"""The power that a default study loses when its assumed alternative is wrong. Every figure is an exact sum."""

from collections.abc import Iterator

import fedfwer
from benchmarks.measure import call, print_table


def _normal(shifts: list[float]) -> str:
    return "normal:" + ",".join(f"{shift:.6g}" for shift in shifts)


def _rows(size: int, n_sites: int) -> list[list[str]]:
    study = {"n_hypotheses": size, "n_sites": n_sites, "correction": "bonferroni"}
    shift = float(fedfwer.power(**study).alternative.removeprefix("normal:"))

    def some(n_affected: int) -> list[float]:
        """An effect at these sites only, as large as full p-values need for the same power."""
        return [shift * (n_sites / n_affected) ** 0.5] * n_affected + [0.0] * (n_sites - n_affected)

    everywhere = [shift] * n_sites
    cases = {
        "as assumed": (everywhere, everywhere),
        "half the assumed shift": ([2 * shift] * n_sites, everywhere),
        "double the assumed shift": ([shift / 2] * n_sites, everywhere),
        f"at {n_sites * 3 // 5} of the sites": (everywhere, some(n_sites * 3 // 5)),
        f"at {n_sites // 5} of the sites": (everywhere, some(n_sites // 5)),
    }
    rows = []
    for label, (assumed, truth) in cases.items():
        sites = list(map(str, range(n_sites)))
        designs = [{"alternative": _normal(each)} for each in (assumed, truth)]
        designs += [{"signal": "any"}, {"report": "full"}]
        protocols = [fedfwer.make_protocol(sites, size, correction="bonferroni", **each) for each in designs]
        powers = [fedfwer.stress(each, alternative=_normal(truth)).power for each in protocols]
        rows.append([f"{size:,}", str(n_sites), label, *(f"{power:.3f}" for power in powers)])
    return rows


def _all_rows() -> Iterator[list[str]]:
    for size, n_sites in ((20, 5), (10**6, 5), (10**6, 25)):
        yield from call(_rows, size, n_sites)[0]


def cost() -> None:
    header = ["K", "S", "True effect", "Designed as assumed", "Designed for the truth"]
    print_table([*header, "`--signal any`", "Full, Fisher"], _all_rows())
