from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stratoman as sm
from common import NORTH, S1, S2, SO3, assert_mean, assert_sample_mean, turn
from stratoman import testing
from stratoman_plugins import Sphere


def space(module, name, *args, **options):
    return getattr(sm.import_geomstats(module), name)(*args, **options)


@pytest.mark.parametrize(
    "arguments",
    [
        ("hypersphere", "Hypersphere", 3),
        ("special_orthogonal", "SpecialOrthogonal", 2),
        ("special_orthogonal", "SpecialOrthogonal", 4),
        ("stiefel", "Stiefel", 4, 2),
        ("grassmannian", "Grassmannian", 3, 2),
        ("hyperboloid", "Hyperboloid", 3),
        ("spd_matrices", "SPDMatrices", 3),
        ("euclidean", "Euclidean", 2),
    ],
    ids=str,
)
def test_a_geomstats_space_keeps_its_metric_and_runs_compiled(arguments):
    given = space(*arguments)
    manifold = sm.from_geomstats(given)
    sde = sm.model("brownian", manifold, diffusivity=0.3)
    x0, dt = manifold.probes[0], 1e-4
    final = sm.simulate(sde, x0, t_end=dt, dt=dt, n_paths=4000, seed=1).final
    assert manifold.dim == given.dim
    assert given.belongs(final[:20], atol=1e-9).all()
    chords = manifold.to_tangent(final - x0, x0)
    lengths = given.metric.inner_product(chords, chords, x0)
    assert_sample_mean(lengths / dt, 2 * 0.3 * given.dim, bias=0.005)


def test_a_multiple_of_a_geomstats_metric_is_honoured():
    sphere = space("hypersphere", "Hypersphere", 2)
    sphere.equip_with_metric(4.0 * sphere.metric)
    manifold = sm.from_geomstats(sphere)
    assert manifold.dist(NORTH, -NORTH) == pytest.approx(2 * np.pi)
    assert sm.spectrum(sm.model("brownian", manifold), degree=2).gap == pytest.approx(1 / 2)


def test_what_geomstats_offers_and_cannot_be_honoured_is_refused_by_name():
    wasserstein = space("spd_matrices", "SPDMatrices", 2, equip=False)
    wasserstein.equip_with_metric(sm.import_geomstats("spd_matrices").SPDBuresWassersteinMetric)
    top = space("special_orthogonal", "SpecialOrthogonal", 3, equip=False)
    top.equip_with_metric(
        sm.import_geomstats("invariant_metric").InvariantMetric,
        metric_mat_at_identity=np.diag([1.0, 2, 3]),
    )
    for given, message in [
        (wasserstein, "SPDBuresWassersteinMetric on SPDMatrices"),
        (top, "InvariantMetric"),
        (space("poincare_ball", "PoincareBall", 2), "PoincareBall"),
        (space("hypersphere", "Hypersphere", 2, intrinsic=True), "extrinsic"),
        (space("hypersphere", "Hypersphere", 2, equip=False), "no metric"),
        ("sphere", "must be a geomstats space"),
    ]:
        with pytest.raises(sm.StratomanError, match=message):
            sm.from_geomstats(given)


def test_a_change_of_metric_makes_the_fields_free_of_divergence():
    sde = sm.SDE(S1, diffusion=[lambda z: (2 + z[1]) * turn(z)])
    assert sm.analyze(sde).hypotheses["D"].status == "fails"
    result = sm.analyze(sde.on(S1.with_metric(lambda z: 1 / (2 + z[1]) ** 2)))
    assert result.hypotheses["D"].status == result.attractive.status == "holds"


def test_a_conformal_metric_has_its_own_volume():
    """The density 2 + z on the sphere gives E z = 1/6."""

    class Lopsided(Sphere):
        def metric_matrix(self, point):
            return 2 + point[2]

    for manifold in (S2.with_metric(lambda z: 2 + z[2]), Lopsided()):
        assert manifold.quadrature(2) is None
        assert manifold.symmetries() is None
        assert_sample_mean(manifold.sample_volume(8000, np.random.default_rng(1))[:, 2], 1 / 6)
        sde = sm.model("brownian", manifold, diffusivity=1.5)
        run = sm.simulate(sde, NORTH, t_end=5, dt=0.01, n_paths=8000, seed=1)
        assert_sample_mean(run.final[:, 2], 1 / 6, bias=0.003)
        with pytest.raises(sm.NotApplicableError, match="shortest paths"):
            manifold.dist(NORTH, -NORTH)
    testing.check_manifold(Lopsided())


def test_a_matrix_metric_is_that_of_the_stretched_surface():
    """The sphere with the metric diag(a²) is isometric to the ellipsoid with the semi-axes a."""
    axes = np.array([1, 2, 3])
    stretched = sm.model("brownian", S2.with_metric(np.diag(axes**2)))
    ellipsoid = sm.model("brownian", sm.LevelSet(lambda x: x @ (x / axes**2) - 1, 3))
    f = lambda x: np.sin(x[0]) * x[1] + x[2] ** 3
    np.testing.assert_allclose(
        sm.generator(stretched, lambda z: f(axes * z))(S2.probes),
        sm.generator(ellipsoid, f)(axes * S2.probes),
        atol=1e-11,
    )


def test_a_factor_multiplies_the_metric_that_the_manifold_has():
    sde = sm.model("brownian", SO3.with_metric(Fraction(1, 3)))
    run = sm.simulate(
        sde,
        np.eye(3),
        t_end=0.1,
        dt=0.001,
        n_paths=4000,
        seed=1,
        observe={"R": lambda R: np.trace(R)},
    )
    assert_mean(run, "R", 3 * np.exp(-2 * 3 * 0.1), bias=0.003)


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (0, "positive"),
        (lambda z: z[2], "positive"),
        (np.diag([1, 1, -1]), "positive"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (lambda z: z, r"matrix of shape \(3, 3\)"),
        ("round", "metric must be real numbers"),
    ],
)
def test_a_bad_metric_is_named(metric, message):
    with pytest.raises(sm.StratomanError, match=message):
        S2.with_metric(metric)


def test_rotations_pass_to_and_from_scipy():
    rotations = Rotation.random(5, rng=1)
    assert SO3.belongs(rotations).all()
    assert SO3.to_scipy(SO3.admit(rotations)).approx_equal(rotations).all()
    group, q = sm.manifold("unit_quaternions"), rotations.as_quat(scalar_first=True)
    product = group.to_rotation(group.multiply(q, q[::-1]))
    np.testing.assert_allclose(product, (rotations * rotations[::-1]).as_matrix(), atol=1e-14)


def test_distances_at_the_extremes():
    plane, lines = sm.manifold("hyperboloid"), sm.manifold("grassmannian", 3, 1)
    for d in (1e-9, 1, 30):
        assert plane.dist([1, 0, 0], [np.cosh(d), np.sinh(d), 0]) == pytest.approx(d, rel=1e-12)
    assert lines.dist(np.diag([1, 0, 0]), np.diag([0, 1, 0])) == pytest.approx(np.pi / 2**0.5)
    assert not plane.belongs([-1, 0, 0])
    assert not sm.manifold("spd_matrices").belongs(np.diag([1, -1]))
