"""The time that `make_protocol` takes to design cells and to build a null distribution."""

import fedfwer
from benchmarks.measure import call, print_table

CASES = [
    (12, 3, "designed:8"),
    (10**6, 5, "designed:8"),
    (10**7, 25, "designed:8"),
    (10**6, 100, "designed:8"),
    (10**6, 100, "uniform:256"),
]


def _protocol(size: int, n_sites: int, report: str) -> None:
    fedfwer.make_protocol(list(map(str, range(n_sites))), size, report=report)


def by_size() -> None:
    rows = ([f"{case[0]:,}", case[1], f"`{case[2]}`", *call(_protocol, *case)[1].cells()] for case in CASES)
    print_table(["K", "S", "Report", "Seconds", "Peak MiB"], rows)
