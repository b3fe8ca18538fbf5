"""The densities and the means of Example II."""

import stratoman as sm
from stratoman import report
from stratoman_plugins.studies import evidence
from stratoman_plugins.studies.figures import portrait
from stratoman_plugins.studies.runs import INTENSITIES, PAPER, geodesic_run, position

#: For each D: what the paper says of it, and the times at which the change shows best.
_CASES = {
    0.01: ("Smaller D gives an increasingly advective evolution.", (1, 7, 19.5, 38.5, 57.5)),
    0.1: ("E u(t) is drawn; the density tends to the uniform one.", (1, 7, 13, 26, 57.5)),
    1: ("The density is carried along the first velocity, and diffuses.", (0.5, 1, 2, 6, 60)),
    10: ("The evolution is mostly diffusive, and damped by the noise.", (0.5, 1, 2, 6, 60)),
    100: ("Larger D gives an increasingly diffusive evolution.", (1, 4, 10, 30, 60)),
}


class GeodesicDensities(report.Study):
    """The geodesic equation for five D: snapshots, time averages and means."""

    title, source, order = "The geodesic equation: densities and means", PAPER, 3

    def run(self, bench: report.Bench, section: report.Section) -> None:
        cases = {D: geodesic_run(bench, D) for D in INTENSITIES}
        section.text(
            "du = ξ dt, dξ = −|ξ|² u dt + √D (u × ξ) ∘dW, from u = (0, 1, 0) and ξ = (1, 0, 0). "
            "The noise turns the velocity and keeps the speed, so the paths stay on the level set "
            "M₁. The mean m = E u is a damped oscillator: m″ + (D/2) m′ + m = 0."
        )
        evidence.claim_constraints(
            section,
            cases[1][0].manifold,
            [run for _, run in cases.values()],
            "Algorithm B keeps |Uⁿ| = 1 and the energy. (As printed it does not: its Lagrange "
            "multiplier is corrected here.)",
        )
        evidence.claim_verdict(
            section,
            "On M₁, with D = 1, the uniform measure attracts every law",
            sm.analyze(cases[1][0]).attractive,
            "holds",
            "The law on each level set converges to its normalised volume.",
        )
        for D, (sde, run) in cases.items():
            paper, times = _CASES[D]
            statement = f"D = {D:g}: the mean follows the damped oscillator"
            exact = section.claim_means(statement, sde, run, "u", position, paper=paper)
            caption = f"The geodesic equation with D = {D:g}."
            if not bench.quick or D in INTENSITIES[::2]:
                portrait(section, f"geodesic_D{D:g}", caption, run, "u", exact, times)
