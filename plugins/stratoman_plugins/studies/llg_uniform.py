"""The second experiment of Example I."""

import numpy as np

import stratoman as sm
from stratoman import plot, report
from stratoman_plugins.studies import evidence
from stratoman_plugins.studies.evidence import LEVEL
from stratoman_plugins.studies.figures import panels, portrait
from stratoman_plugins.studies.runs import GRID, LEVELS, PAPER, identity, llg_run, time_average


class LLGUniform(report.Study):
    """LLG with h⊥ = (0, 1, 0): the law becomes uniform."""

    title, source, order = "LLG with h⊥ = (0, 1, 0): the law becomes uniform", PAPER, 2

    def run(self, bench: report.Bench, section: report.Section) -> None:
        sde, run = llg_run(bench, "llg_uniform", (0, 1, 0))
        spectrum = sm.spectrum(sde, degree=5)
        low, high = floor = evidence.sampling_floor(GRID, run.n_paths, bench.seed)
        section.text(
            "dz = −z × h dt − z × (h + h⊥) ∘dW on S², with h = (0, 0, 1) and z₀ = (0, 1, 1)/√2. "
            "The drift and the noise turn about different axes, and between them reach the whole "
            f"sphere. On harmonics up to degree {spectrum.degree}, the slowest rate of decay is "
            f"{spectrum.gap:.6f}. E_max is the largest deviation of the density from 1/4π, over "
            "the 482 distinct cells of the paper's 17 × 32 grid."
        )
        evidence.claim_constraints(section, sde.manifold, [run], "|Zⁿ| = 1 for all n.")
        evidence.claim_verdict(
            section,
            "The uniform measure attracts every law",
            sm.analyze(sde).attractive,
            "holds",
            "When [A, B] ≠ 0, the law converges to the normalised area.",
        )
        p, error = (float(run.data[name][-1]) for name in ("f_pvalue", "f_emax"))
        section.claim(
            f"The density is uniform at T = {run.t_end:g}",
            passed=p > LEVEL,
            criterion=f"A χ² test over the 482 cells gives p > {LEVEL:g}.",
            paper="The density approaches 1/4π ≈ 0.0796, and then fluctuates about it.",
            measured=f"E_max = {error:.3f}, {evidence.p_text(p)}",
            exact=f"The slowest mode has shrunk to {np.exp(-spectrum.gap * run.t_end):.1g}. For "
            f"{run.n_paths:,} uniform points, E_max is {low:.3f} to {high:.3f} in 95% of samples.",
        )
        averaged = GRID.max_error(time_average(run))
        section.claim(
            f"Averaging the last {LEVELS} levels reduces the fluctuations",
            passed=averaged < low,
            criterion="E_max of the average is below that of 97.5% of uniform samples.",
            paper="The fluctuations can be significantly reduced by the time average.",
            measured=f"E_max falls from {error:.3f} to {averaged:.3f}.",
            exact=f"Without averaging, E_max is above {low:.3f} in 97.5% of samples.",
        )
        exact = section.claim_means(
            "The mean tends to the centre of the sphere",
            sde,
            run,
            "z",
            identity,
            paper="E z(t) → 0, and it then fluctuates about the centre.",
        )
        caption = "LLG with h⊥ = (0, 1, 0)."
        portrait(section, "llg_uniform", caption, run, "z", exact, (0.5, 1, 2, 5, run.t_end))
        caption = (
            "E_max falls until it meets the floor that sampling sets. The dashed line has the "
            "slope of the spectral gap, on the right."
        )
        with section.figure("llg_rate", caption, (10, 3.6)) as figure:
            left, right = panels(figure, 1, 2)
            errors = run.data["f_emax"].sel(time=slice(0, 30))
            plot.convergence(errors["time"], errors, rate=spectrum.gap, floor=floor, ax=left)
            left.set_ylabel(r"$\mathcal{E}_{\max}$")
            plot.spectrum(spectrum, ax=right)
