"""How the deficit of uniform reports falls with their number of cells."""

from collections.abc import Iterator, Sequence

from fedfwer import theory
from validation import reference
from validation.rows import Excuse, Row, number
from validation.studies import model_aware, oracle

# For each K and M: the deficit, and M squared times the deficit.
TABLE = {
    1: {
        2: "4.70e-2 0.188",
        4: "6.42e-3 0.103",
        8: "1.14e-3 0.073",
        16: "4.83e-4 0.124",
        32: "8.23e-5 0.084",
        64: "2.00e-5 0.082",
    },
    2: {
        2: "4.40e-2 0.176",
        4: "4.47e-3 0.071",
        8: "1.27e-3 0.082",
        16: "3.19e-4 0.082",
        32: "8.71e-5 0.089",
        64: "2.10e-5 0.086",
    },
}
FITTED = {1: (32, 64, 128, 256, 512, 1024), 2: (8, 12, 16, 24, 32, 48, 64)}


def deficit(n_hypotheses: int, n_cells: int, alternative: str = "beta:2", prior: str = "point") -> float:
    found = model_aware(n_hypotheses, 2, alternative, f"uniform:{n_cells}", prior)
    return oracle(n_hypotheses, 2, alternative, prior) - found.power


def uniform_reports() -> Iterator[Row]:
    for size, lines in TABLE.items():
        for n_cells, line in lines.items():
            printed, scaled = line.split()
            name, ours = f"K = {size}, M = {n_cells}:", deficit(size, n_cells)
            yield number(f"{name} deficit", printed, ours)
            yield number(f"{name} M² times the deficit", scaled, n_cells**2 * ours)
    for size, n_cells, share in ((1, 8, "0.72%"), (2, 8, "0.81%"), (2, 4, "2.9%"), (2, 2, "28%")):
        relative = deficit(size, n_cells) / oracle(size, 2, "beta:2")
        yield number(f"K = {size}, M = {n_cells}: relative deficit", share, relative)
    for n_cells, share in ((4, "97.1%"), (8, "99.2%")):
        kept = 1 - deficit(2, n_cells) / oracle(2, 2, "beta:2")
        yield number(f"K = 2, M = {n_cells}: share of the oracle's power retained", share, kept)
    yield number("Exponent, K = 1, M = 32 to 1024", "2.02", _exponent(1, FITTED[1])).unless(_other_range())
    yield number("Exponent, K = 2, seven M from 8 to 64", "1.998", _exponent(2, FITTED[2]))
    yield number("Exponent, K = 2, M = 8, 16, 32, 64", "1.96", _exponent(2, (8, 16, 32, 64)))
    for prior, printed in (("flat", "1.96"), ("point", "2.03")):
        exponent = _exponent(2, (6, 8, 10, 12), prior=prior)
        yield number(f"Exponent, K = 2, M = 6, 8, 10, 12, {prior} prior", printed, exponent)
    yield number("Exponent, K = 1, M = 32 to 1024, `normal:2`", "1.4", _exponent(1, FITTED[1], "normal:2"))


def _exponent(size: int, cells: Sequence[int], alternative: str = "beta:2", prior: str = "point") -> float:
    return _fit(cells, [deficit(size, n_cells, alternative, prior) for n_cells in cells])


def _fit(cells: Sequence[int], deficits: Sequence[float]) -> float:
    return theory.fit_deficit_rate(n_cells=cells, deficits=deficits).exponent


def _other_range() -> Excuse:
    cells, best = FITTED[1], oracle(1, 2, "beta:2")
    direct = _fit(cells, [best - reference.uniform_power_one(n_cells) for n_cells in cells])
    wider = _exponent(1, (8, 16, *cells))
    return Excuse(
        "The exponent for one hypothesis",
        "The paper's figure does not follow from the range that it states. Sorting all M² cells by likelihood "
        f"ratio, without fedfwer, gives {direct:.4f} for M = 32 to 1024. The powers of two from 8 to 1024 give "
        f"{wider:.4f}, which is the paper's figure. Theory gives 2. Ours is a little below the direct "
        "calculation, since fedfwer merges atoms at M = 1024. Checked: it is within 0.002 of it, "
        "and the wider range gives 2.02.",
        abs(_exponent(1, cells) - direct) <= 0.002 and round(wider, 2) == 2.02,
    )
