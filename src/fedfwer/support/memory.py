"""The memory that a size needs, and the memory that there is.

The need is put below what was measured for the plainest study, so that work which would fit is not refused. Work that
passes and still runs out is stopped by cli/stopping.py. What there is comes from Linux's /proc and /sys;
elsewhere nothing is known, and nothing is refused.
"""

import math
import re
from pathlib import Path

from fedfwer.support.errors import FedfwerError

BYTES_AT_START = 10**8
BYTES_PER_HYPOTHESIS = 35
BYTES_PER_PVALUE = 8
REMEDY = "Give it more memory, or use fewer hypotheses."

_PROC = Path("/proc")
_GROUPS = Path("/sys/fs/cgroup")


def check_memory(place: str, n_hypotheses: int, n_sites_held: int = 0) -> None:
    """Refuse a size that cannot fit. `n_sites_held` counts the sites whose p-values are held together."""
    needed = BYTES_AT_START + n_hypotheses * (BYTES_PER_HYPOTHESIS + BYTES_PER_PVALUE * n_sites_held)
    if needed < 1.1 * BYTES_AT_START:
        return  # Asking the system would take longer than a small study does.
    if needed > (available := min(_free(), memory_limit())):
        raise FedfwerError(
            f"{place}: about {n_hypotheses:,} hypotheses need at least {gigabytes(needed)} of memory, and "
            f"this process can have {gigabytes(available)}. {REMEDY}"
        )


def memory_limit() -> float:
    """Return the bytes that `ulimit`, a container or a batch system allows this process, or infinity."""
    return min(_ulimit("address space"), _ulimit("data size"), _group_limit())


def processor_limit() -> float:
    """Return the seconds of processor time that `ulimit -t` allows this process, or infinity."""
    return _ulimit("cpu time")


def room_under_ulimit() -> float:
    """Return the bytes that `ulimit` left this process at its largest."""
    peak, data = (_kilobytes("self/status", name) or 0 for name in ("VmPeak", "VmData"))
    return min(_ulimit("address space") - peak, _ulimit("data size") - data)


def gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.2f} GB"


def _free() -> float:
    """Return what the machine can still give, with what this process already holds."""
    available = _kilobytes("meminfo", "MemAvailable")
    if available is None:
        return math.inf
    return available + (_kilobytes("meminfo", "SwapFree") or 0) + (_kilobytes("self/status", "VmRSS") or 0)


def _ulimit(name: str) -> float:
    return _number(_PROC / "self/limits", rf"Max {name} +(\d+)") or math.inf


def _group_limit() -> float:
    """Return the least limit of this process's control group and of those above it, in either version of them."""
    limits = [math.inf]
    for controller, group in re.findall(r"(?m)^\d+:(memory|):/(.*)", _text(_PROC / "self/cgroup")):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            # Version 1 writes "no limit" as a number of 19 digits.
            limits.append(_number(_GROUPS / controller / folder / name, r"^(\d{1,18})$") or math.inf)
    return min(limits)


def _kilobytes(file: str, name: str) -> int | None:
    """Return in bytes a field that /proc gives in kilobytes."""
    found = _number(_PROC / file, rf"{name}:\s*(\d+)")
    return None if found is None else 1024 * found


def _number(path: Path, pattern: str) -> int | None:
    found = re.search(pattern, _text(path))
    return int(found[1]) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_text("ascii", "replace")
    except OSError:
        return ""
