"""These functions find how much more memory the process may take.

It must be checked in advance, because Linux kills a process that takes too much, with no error.
"""

import contextlib
import math
import os
from pathlib import Path

from cvxpop.errors import TooLargeError

ALWAYS_FITS = 2e8  # the bytes that need no check, since the libraries alone take more than that

# For each version of Linux's control groups, this names the folder, the files with a container's
# limit and its use, and the line of its statistics that counts reclaimable cache.
_CONTROL_GROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def available_bytes() -> float:
    """Return the free memory, as the least of the limits that the system reports.

    It is infinite on a system that reports none. Such a system raises a MemoryError in good time.
    """
    limits = [math.inf]
    unknown = contextlib.suppress(OSError, ValueError, LookupError, AttributeError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _table(Path("/proc/meminfo"))["MemAvailable:"])
    with unknown:  # a cap on the address space, at which cvxpy's C++ would abort the process
        cap = Path("/proc/self/limits").read_text().split("Max address space")[1].split()[0]
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(int(cap) - pages * os.sysconf("SC_PAGE_SIZE"))
    for root, limit, used, cache in _CONTROL_GROUPS:
        with unknown:
            room = int(Path(root, limit).read_text()) - int(Path(root, used).read_text())
            limits.append(room + _table(Path(root, "memory.stat"))[cache])
    return min(limit for limit in limits if limit >= 0)


def fits(needed: float) -> bool:
    return needed <= ALWAYS_FITS or needed <= available_bytes()


def how_many_fit(each: float, wanted: int) -> int:
    """Return how many of `wanted` tasks of `each` bytes may run at once, which is at least one."""
    return wanted if fits(each * wanted) else max(int(available_bytes() / each), 1)


def require_memory(needed: float, what: str, advice: str) -> None:
    """Raise a TooLargeError that names `what` and gives `advice`, unless `needed` bytes fit."""
    if not fits(needed):
        raise TooLargeError(
            f"{what} would take about {needed / 2**30:,.1f} GiB of memory, and "
            f"{available_bytes() / 2**30:,.1f} GiB are free. {advice}"
        )


def _table(path: Path) -> dict[str, int]:
    """Read a file whose lines each begin with a name and a number."""
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
