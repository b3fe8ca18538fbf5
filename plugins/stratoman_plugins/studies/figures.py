"""The figures that several studies draw."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import stratoman as sm
from stratoman_plugins.studies.runs import GRID, LEVELS, time_average


def portrait(
    section: "sm.report.Section",
    name: str,
    caption: str,
    run: sm.Run,
    observer: str,
    exact: NDArray,
    times: Sequence[float],
) -> None:
    """Draw snapshots of the density, its time average, and the mean with a zoom if it nears 0."""
    from matplotlib.colors import LogNorm

    uniform = 1 / GRID.volumes.sum()
    norm = LogNorm(uniform / 10, uniform * 30, clip=True)
    zoom = np.linalg.norm(exact, axis=-1).min() < 0.05
    caption += (
        f" Above: the density in the 482 cells; the uniform one is {uniform:.4f}. Below: its "
        f"average over the last {LEVELS} time levels, and the trajectory of the mean"
        + (", with a zoom on the centre." if zoom else ".")
    )
    with section.figure(name, caption, (11, 5.6)) as figure:
        above, below = figure.subfigures(2, height_ratios=[2, 3])
        globes = above.subplots(1, len(times))
        for ax, t in zip(globes, times, strict=True):
            values = run.data["f_density"].sel(time=t, method="nearest")
            image = sm.plot.density(GRID, values, norm=norm, colorbar=False, ax=ax)
            ax.set_title(f"$t$ = {float(values['time']):g}")
        above.colorbar(image, ax=globes, label="density", shrink=0.8, extend="both", pad=0.01)

        average, *means = below.subplots(1, 2 + zoom, width_ratios=[1.7, 1, 1][: 2 + zoom])
        sm.plot.density(GRID, GRID.density(time_average(run)), projection="mollweide", ax=average)
        average.set_title("time average")
        for ax, radius, title in zip(means, (1, 0.1), ("mean", "zoom"), strict=False):
            sm.plot.mean_trajectory(
                run, observer, exact=exact, radius=radius, colorbar=ax is means[-1], ax=ax
            )
            ax.set_title(title)
