"""Refusing an allocation that the machine cannot hold, before it is made."""

import contextlib
import os
from pathlib import Path

from stratoman.base.errors import InputError


class TooLargeError(InputError, MemoryError):
    """The result would not fit in memory."""


def _capacity() -> float:
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=32e9)


def require(n_numbers: float, what: str, remedy: str) -> None:
    """Raise unless this many float64 numbers fit in half of the memory."""
    needed, limit = 8 * n_numbers, _capacity() / 2
    if needed > limit:
        raise TooLargeError(
            f"{what} would take {needed / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.1f} GB, "
            f"half of this machine's memory. {remedy}"
        )
