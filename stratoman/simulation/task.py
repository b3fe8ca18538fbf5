"""The unit of work: one block of paths over one stretch of steps, on any thread or machine."""

import math
import threading
from typing import NamedTuple

import numpy as np

from stratoman.base.checks import Array, brief
from stratoman.base.errors import ConvergenceError, SimulationError
from stratoman.compiler.kernel import Kernel, Noise
from stratoman.simulation.observers import Observer


class Task(NamedTuple):
    paths: range
    state: Array  # [path, row]
    first: int
    stops: Array  # increasing steps; the first may equal `first`
    saved: Array  # which of the stops are saved
    observed: Array  # and which are observed
    times: Array  # of those observed
    noise: Noise


class Outcome(NamedTuple):
    paths: range
    state: Array  # [path, row] at the last stop
    saved: Array  # [time, path, coordinate]
    summaries: list[Array]  # one for each observer


class _Scratch(threading.local):
    """Memory that a thread's tasks share. Fresh pages would cost more than the observers do."""

    room = np.empty(0)

    def __call__(self, shape: tuple[int, ...]) -> Array:
        if len(self.room) < math.prod(shape):
            self.room = np.empty(math.prod(shape))
        return self.room[: math.prod(shape)].reshape(shape)


_scratch = _Scratch()


class Worker:
    """What all the tasks of a run share."""

    def __init__(self, kernel: Kernel, observers: list[Observer], size: int) -> None:
        self.kernel, self.observers, self.size = kernel, observers, size

    def __call__(self, task: Task) -> Outcome:
        states = self._advance(task)
        if not np.isfinite(states[-1, : self.size]).all():
            raise self._diagnose(task, states[-1])
        points = states[:, : self.size]
        observed = points if task.observed.all() else points[task.observed]
        return Outcome(
            task.paths,
            states[-1].T.copy(),
            points[task.saved].swapaxes(1, 2),
            [o.reduce(observed, task.times) for o in self.observers] if len(observed) else [],
        )

    def _advance(self, task: Task) -> Array:
        state, paths = task.state.T, np.arange(task.paths.start, task.paths.stop)
        if len(state) == self.size:
            return self.kernel.advance(state, paths, task.first, task.stops, task.noise, _scratch)
        # Paths that have stopped are left out, and so cost nothing.
        live, states = (
            np.flatnonzero(state[-1] == np.inf),
            np.repeat(state[None], len(task.stops), 0),
        )
        if len(live):
            states[..., live] = self.kernel.advance(
                state[:, live], paths[live], task.first, task.stops, task.noise.of(live), _scratch
            )
        return states

    def _diagnose(self, task: Task, final: Array) -> SimulationError:
        """Find the step at which the first failed path failed, and repeat it to learn why."""
        kernel = self.kernel
        i = np.flatnonzero(~np.isfinite(final[: self.size]).all(axis=0))[:1]
        path, state, n = i + task.paths.start, task.state[i].T, task.first
        while True:
            steps = range(n, min(n + 4096, task.stops[-1]))
            noise = task.noise.of(i, slice(n - task.first, steps.stop - task.first))
            trail = np.concatenate(
                [state[None], kernel.advance(state, path, n, np.add(steps, 1), noise)]
            )
            good = np.isfinite(trail[:, : self.size]).all(axis=(1, 2))
            if not good.all() or steps.stop == task.stops[-1]:
                break
            state, n = trail[-1], steps.stop
        k = max(int(good.argmin()) - 1, 0)
        t, dw = (n + k) * kernel.dt, kernel.increments(path, steps, noise)[k, :, 0]
        cause = "It turned non-finite, so a field is undefined there or the path has blown up"
        try:
            kernel.step(trail[k].reshape(kernel.step.shape), t, kernel.dt, dw)
        except ConvergenceError as error:
            cause = str(error)
        place = brief(trail[k, : self.size, 0])
        return SimulationError(
            f"Path {path[0]} failed in the step from t = {t:g}, at {place}. "
            f"{cause}. A mean over the other paths would be biased, so the run stops here. "
            f"Try a dt below {kernel.dt:g}."
        )
