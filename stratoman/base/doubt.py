"""The two reasons to stop short of an answer: no time left, and too close to call in floats."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any

from stratoman.base.errors import NotApplicableError

#: With float input, a relative size below this counts as zero,
ZERO = 1e-11
#: one above this counts as not zero, and one in between decides nothing.
CLEAR = 1e-8


class Undecidable(NotApplicableError):
    """This route gives no answer. The message says why."""


class OverBudget(Undecidable):
    """The work would take too long."""


class _Clock(threading.local):
    deadline = math.inf


_clock = _Clock()


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `tick` raise after this long, or sooner if an enclosing limit ends first."""
    outer = _clock.deadline
    _clock.deadline = min(outer, time.monotonic() + seconds)
    try:
        yield
    finally:
        _clock.deadline = outer


def tick() -> None:
    if time.monotonic() > _clock.deadline:
        raise OverBudget("the symbolic work ran past its time budget")


class Margin:
    """Decides which floats are zero, and remembers how close the calls were."""

    def __init__(self) -> None:
        self.largest_zero, self.smallest_kept, self.used = 0.0, math.inf, False

    def note(self, ratio: float, zero: bool) -> bool:
        self.used = True
        if zero:
            self.largest_zero = max(self.largest_zero, float(ratio))
        else:
            self.smallest_kept = min(self.smallest_kept, float(ratio))
        return zero

    def is_zero(self, ratio: Any) -> bool:
        if not (ratio <= ZERO or ratio >= CLEAR):
            raise too_close(ratio)
        return self.note(ratio, ratio <= ZERO)


def too_close(ratio: float) -> Undecidable:
    return Undecidable(
        f"it turns on a quantity of relative size {ratio:.1e}, which floats cannot tell from "
        "zero; give integers, fractions or SymPy numbers for an exact answer"
    )
