"""The last experiment of Example II: the position and the velocity together."""

import numpy as np

import stratoman as sm
from stratoman import plot, report
from stratoman_plugins.models.geodesic import Geodesic
from stratoman_plugins.partitions import BundleCells, CubeFaces
from stratoman_plugins.studies import evidence
from stratoman_plugins.studies.evidence import LEVEL
from stratoman_plugins.studies.figures import panels
from stratoman_plugins.studies.runs import PAPER, geodesic_run, history

#: For each observer: its partition, and the least and most of 20,000 paths in the paper's cells.
_PARTITIONS = {"faces": (CubeFaces, 3260, 3380), "cells": (BundleCells, 386, 455)}


class GeodesicCells(report.Study):
    """The geodesic equation with D = 1, in the 6 faces of S² and the 48 cells of M₁."""

    title, source, order = "The geodesic equation: position and velocity together", PAPER, 5

    def run(self, bench: report.Bench, section: report.Section) -> None:
        _, run = geodesic_run(bench, 1)
        gap = float(sm.spectrum(Geodesic(D=1, r=1), degree=2 if bench.quick else 4).gap)
        section.text(
            "For D = 1, the position is sorted into the six faces of a cube, and the velocity "
            "into eight sectors on each face. The 48 cells of M₁ have equal volumes."
        )
        for name in _PARTITIONS:
            _claim_counts(section, run, name, bench.seed)
        with section.figure(
            "geodesic_cells",
            "Counts on the unfolded cube. A triangle holds the paths on its face whose velocity "
            "points its way. Each panel has its own scale.",
            (11, 7),
        ) as figure:
            grid = panels(figure, 2, 2, left=0.01, bottom=0.01, top=0.96, wspace=0.05, hspace=0.1)
            for row, t in zip(grid, (3, run.t_end), strict=True):
                for ax, name in zip(row, _PARTITIONS, strict=True):
                    counts = run.data[f"{name}_count"].sel(time=t, method="nearest")
                    plot.cells(counts, ax=ax)
                    ax.set_title(f"{len(counts)} cells, $t$ = {t:g}")
        _claim_decay(section, run, gap)
        _draw_errors(section, run, gap, bench.seed)


def _claim_counts(section: report.Section, run: sm.Run, name: str, seed: int) -> None:
    make, least, most = _PARTITIONS[name]
    counts, p = run.data[f"{name}_count"].values[-1], float(run.data[f"{name}_pvalue"][-1])
    draws = evidence.uniform_counts(make(), 20_000, seed)
    as_narrow = np.mean((draws.min(axis=1) >= least) & (draws.max(axis=1) <= most))
    draws = evidence.uniform_counts(make(), run.n_paths, seed)
    low, high = np.quantile(draws.min(axis=1), 0.025), np.quantile(draws.max(axis=1), 0.975)
    section.claim(
        f"The {len(counts)} cells are equally full at T = {run.t_end:g}",
        passed=p > LEVEL,
        criterion=f"A χ² test gives p > {LEVEL:g}. The paper's range is one draw, and no test: "
        f"about {as_narrow:.0%} of uniform samples stay within it.",
        paper=f"Of 20,000 paths, each cell holds {least:,} to {most:,}.",
        measured=f"Of {run.n_paths:,} paths, each holds {counts.min():,} to {counts.max():,}; "
        + evidence.p_text(p),
        exact=f"{counts.mean():,.0f} on average, and all within {low:,.0f} to {high:,.0f} in 95% "
        "of samples.",
    )


def _claim_decay(section: report.Section, run: sm.Run, gap: float) -> None:
    shares, times = run.data["cells"].values, run.data["time"].values
    uniform = 1 / shares.shape[1]
    errors, noise = np.abs(shares - uniform).max(axis=1), np.sqrt(uniform / run.n_paths)
    # Six, not five, for the skew of the counts and because there are so many of them.
    bound = errors[0] * np.exp(-gap * times) + 6 * noise
    worst = (errors / bound)[1:].argmax() + 1
    section.claim(
        "The error in the 48 cells falls exponentially",
        passed=(errors <= bound).all(),
        criterion="At every time, the largest error in the share of a cell is at most its first "
        "value times exp(−gap × t), plus six standard errors.",
        paper="It seems that the convergence of the error in time is exponential.",
        measured=f"It comes nearest to the bound at t = {times[worst]:g}: {errors[worst]:.2g} "
        f"against {bound[worst]:.2g}.",
        exact=f"The gap is {gap:.6g}.",
    )


def _draw_errors(section: report.Section, run: sm.Run, gap: float, seed: int) -> None:
    caption = (
        "E_max over the uniform density, for the position alone and with the velocity. Both fall "
        "at the exact rate until they meet the floor that sampling sets."
    )
    with section.figure("geodesic_cell_errors", caption, (10, 3.6)) as figure:
        for ax, (name, (make, *_)) in zip(panels(figure, 1, 2), _PARTITIONS.items(), strict=True):
            partition = make()
            volume = partition.volumes.sum()
            floor = volume * evidence.sampling_floor(partition, run.n_paths, seed)
            errors = volume * history(run)[f"{name}_emax"]
            plot.convergence(errors["time"], errors, rate=gap, floor=floor, ax=ax)
            ax.set(title=f"{len(partition)} cells", ylabel=r"relative $\mathcal{E}_{\max}$")
