"""Refusing a request that the memory at hand cannot hold, before any of it is taken."""

import math
import os
from contextlib import suppress
from pathlib import Path

from pyglmm.errors import PyglmmError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_at_hand() -> float:
    """Give the least of the machine's memory, a container's limit and a limit on this process, in bytes."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the memory at hand."""
    if needed > 1e8 and needed > (memory := memory_at_hand()):
        raise PyglmmError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there is {memory / 1e9:,.1f} GB. {remedy}"
        )


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
