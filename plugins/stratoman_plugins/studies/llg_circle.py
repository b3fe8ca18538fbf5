"""The first experiment of Example I."""

import numpy as np

import stratoman as sm
from stratoman import report
from stratoman_plugins.studies import evidence
from stratoman_plugins.studies.evidence import LEVEL, ROUNDING
from stratoman_plugins.studies.figures import portrait
from stratoman_plugins.studies.runs import PAPER, identity, llg_run


class LLGCircle(report.Study):
    """LLG with h⊥ = 0: the law spreads over one circle."""

    title, source, order = "LLG with h⊥ = 0: the law spreads over one circle", PAPER, 1

    def run(self, bench: report.Bench, section: report.Section) -> None:
        sde, run = llg_run(bench, "llg_circle", (0, 0, 0))
        section.text(
            "dz = −z × h dt − z × (h + h⊥) ∘dW on S², with h = (0, 0, 1) and z₀ = (0, 1, 1)/√2. "
            "With h⊥ = 0 the drift and the noise turn about the same axis, so they commute. The "
            f"paper gives no horizon; this run ends at T = {run.t_end:g}."
        )
        evidence.claim_constraints(section, sde.manifold, [run], "|Zⁿ| = 1 for all n.")
        height, drift = run.x0[2], np.abs(run.final[:, 2] - run.x0[2]).max()
        section.claim(
            "Every path keeps its angle to h",
            passed=drift < ROUNDING,
            criterion=f"At the end, (z, h) has changed by less than {ROUNDING:g} on every path.",
            paper="(z(t), h) = (z₀, h), and Algorithm A conserves this energy path by path.",
            measured=f"The largest change is {drift:.2g}.",
            exact=f"(z, h) = {height:.6f}",
        )
        evidence.claim_verdict(
            section,
            "The invariant measure is not unique",
            sm.analyze(sde).unique,
            "fails",
            "When [A, B] = 0, each circle about h carries an invariant measure.",
        )
        p = _uniform_angles(np.arctan2(run.final[:, 1], run.final[:, 0]))
        section.claim(
            "The law becomes uniform on the circle through z₀",
            passed=p > LEVEL,
            criterion=f"A χ² test of the final angles about h, in 32 arcs, gives p > {LEVEL:g}.",
            paper="The density is uniform on a circle with the centre (z₀, h) h.",
            measured=evidence.p_text(p),
            exact="The angle is t + W(t) on the circle, so its k-th Fourier mode decays as "
            f"exp(−k²t/2): to {np.exp(-run.t_end / 2):.1g} or less by T.",
        )
        exact = section.claim_means(
            "The mean spirals into the centre of the circle",
            sde,
            run,
            "z",
            identity,
            paper="E z(t) → (z₀, h) h.",
        )
        caption = "LLG with h⊥ = 0."
        portrait(section, "llg_circle", caption, run, "z", exact, (0, 0.5, 1, 4, run.t_end))


def _uniform_angles(angles: np.ndarray) -> float:
    from scipy.special import chdtrc

    counts = np.histogram(angles, 32, (-np.pi, np.pi))[0]
    return chdtrc(len(counts) - 1, np.sum((counts - counts.mean()) ** 2) / counts.mean())
