import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stratoman as sm

CIRCLE = sm.SDE(sm.manifold("sphere", dim=1), diffusion=[lambda x: np.array([-x[1], x[0]])])
GEODESIC = sm.model("geodesic", D=3)


class ByAngle(sm.Integrator):
    def __init__(self, add=np.add):
        self.add = add

    def stepper(self, sde):
        return sm.LiftedStep(
            lambda x: np.array([np.arctan2(x[1], x[0])]),
            lambda angle, t, dt, dw: self.add(angle, dw),
            lambda angle: np.array([np.cos(angle[0]), np.sin(angle[0])]),
        )


def check_angles(integrator):
    dw = np.random.default_rng(0).normal(size=(50, 9, 1))
    options = {"t_end": 0.5, "dt": 0.01, "save_at": [0, 0.2, 0.5]}
    run = sm.simulate(CIRCLE, [0, 1], noise=dw, integrator=integrator, **options)
    angles = np.pi / 2 + np.array([dw[:n, :, 0].sum(axis=0) for n in (0, 20, 50)])
    np.testing.assert_allclose(run.states @ [1, 1j], np.exp(1j * angles), atol=1e-13)
    np.testing.assert_array_equal(run.final, run.states[-1])
    return run


def test_a_state_of_ones_own():
    assert check_angles(ByAngle()).compiled


def test_a_lifted_step_that_cannot_be_traced():
    with pytest.warns(sm.StratomanWarning, match="cannot be traced"):
        assert not check_angles(ByAngle(lambda a, dw: np.array([float(a[0] + dw[0])]))).compiled


@pytest.mark.parametrize("stop_when", [None, lambda z: z[0, 2] - 0.3])
def test_stops_and_restarts_change_no_bit(tmp_path, stop_when):
    def run(t_end, **options):
        options |= {"dt": 0.01, "n_paths": 50, "seed": 1, "stop_when": stop_when}
        return sm.simulate(GEODESIC, GEODESIC.defaults.x0, t_end=t_end, **options)

    run(0.37, checkpoint=tmp_path / "run.nc")
    whole = run(2)
    for other in (run(2, checkpoint=tmp_path / "run.nc"), run(2, save_at=[0.01, 0.5, 1.99])):
        np.testing.assert_array_equal(other.final, whole.final)
        np.testing.assert_array_equal(other.hitting_times, whole.hitting_times)


def test_a_product_of_turns_does_not_overflow():
    """Each of these steps lengthens the quaternion about tenfold."""
    sde, dw = sm.model("llg"), 15 * np.random.default_rng(0).normal(size=(2000, 3, 1))
    run = sm.simulate(sde, [1, 0, 0], t_end=20, dt=0.01, noise=dw)
    expected = np.tile([1.0, 0, 0], (3, 1))
    for w in dw:
        expected = Rotation.from_quat(np.c_[(w * [0, 1, 1] + [0, 0, 0.01]) / 2, [1] * 3]).apply(
            expected
        )
    np.testing.assert_allclose(run.final, expected, atol=1e-11)
