"""What `--signal any` finds when only some sites have the effect, at 0.05/10^6. No figure is simulated."""

import time
from collections.abc import Iterator

import numpy as np

import fedfwer
from benchmarks.measure import print_table
from fedfwer.design.union.search import fisher_power, shifts_at

SIZE = 10**6
STUDIES = {"signed": "either", "one-sided": None}
SHOWN = {5: (1, 2, 3, 4, 5), 10: (1, 2, 4, 6, 10), 25: (1, 2, 5, 10, 15, 25)}


def _protocol(n_sites: int, direction: str | None, signal: str, n_cells: int) -> fedfwer.Protocol:
    sites, report = list(map(str, range(n_sites))), f"designed:{n_cells}"
    return fedfwer.make_protocol(
        sites, SIZE, direction=direction, signal=signal, report=report, correction="bonferroni"
    )


def _powers(protocol: fedfwer.Protocol, count: int) -> tuple[float, float]:
    """The protocol's power and that of Fisher's test on full p-values, when so many sites have the effect."""
    is_signed = protocol.settings.direction == "either"
    level = protocol.alpha / SIZE / (1 + is_signed)
    shifts = shifts_at(count, np.ones(protocol.n_sites), level)
    truth = "normal:" + ",".join(map(str, shifts))
    return fedfwer.stress(protocol, alternative=truth).power, fisher_power(shifts, level, is_signed=is_signed)


def _curves() -> Iterator[list[str]]:
    for study, direction in STUDIES.items():
        for n_sites, counts in SHOWN.items():
            designs = [
                _protocol(n_sites, direction, *each) for each in (("any", 16), ("any", 8), ("shared", 16))
            ]
            found = np.array([[_powers(each, count) for count in counts] for each in designs])
            columns = [
                ", ".join(f"{power:.2f}" for power in each) for each in (*found[:, :, 0], found[0, :, 1])
            ]
            yield [f"{study}, {n_sites} sites", ", ".join(map(str, counts)), *columns]


def _extremes() -> Iterator[list[str]]:
    for study, direction in STUDIES.items():
        for fewest, most in ((5, 9), (10, 25)):
            leads, alone, seconds = [], [], []
            for n_sites in range(fewest, most + 1):
                start = time.process_time()
                protocol = _protocol(n_sites, direction, "any", 16)
                seconds.append(time.process_time() - start)
                found = [_powers(protocol, count) for count in range(1, n_sites + 1)]
                leads += [own - fisher for own, fisher in found]
                alone.append(found[0][0])
            figures = f"{min(leads):+.3f}", f"{min(alone):.3f}", f"{max(seconds):.1f}"
            yield [f"{study}, {fewest} to {most} sites", *figures]


def against_fisher() -> None:
    header = [
        "Study",
        "Least lead over Fisher's test",
        "Least power at one site",
        "Longest design, CPU seconds",
    ]
    print_table(header, _extremes())
    print()
    header = ["Study", "Sites with the effect", "`any`, 16 cells", "`any`, 8 cells", "`shared`, 16 cells"]
    print_table([*header, "Fisher, full"], _curves())
