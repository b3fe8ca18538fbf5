import itertools

import numpy as np
import pytest
from scipy.spatial import KDTree, SphericalVoronoi
from scipy.stats import chisquare, special_ortho_group

import stratoman as sm
from common import NORTH, S2, U0
from stratoman_plugins.partitions import BundleCells, CubeFaces, PositionCells, SphereGrid


def grid_points(n):
    """The paper's x_ij, with each pole once."""
    i, j = np.pi / n * np.mgrid[1:n, : 2 * n].reshape(2, -1)
    rings = np.c_[np.sin(i) * np.cos(j), np.sin(i) * np.sin(j), np.cos(i)]
    return np.r_[[NORTH], rings, [-NORTH]]


def frames(n):
    return special_ortho_group.rvs(3, n, random_state=1)[:, :2]


@pytest.mark.parametrize("n", [2, 5, 16])
def test_the_grid_is_the_voronoi_partition(n):
    grid, centres, points = SphereGrid(n), grid_points(n), frames(20_000)[:, 0]
    assert np.allclose(grid.volumes, SphericalVoronoi(centres).calculate_areas(), atol=1e-12)
    assert np.array_equal(grid.locate(points), KDTree(centres).query(points)[1])
    assert np.array_equal(grid.locate(centres), np.arange(len(centres)))


def test_the_papers_grid_has_482_cells():
    volumes = SphereGrid().volumes
    assert len(volumes) == 482
    found = volumes.min(), volumes.max(), volumes[0], volumes.sum()
    assert found == pytest.approx((0.00753176, 0.03843003, 0.03035213, 4 * np.pi), abs=1e-8)


def test_a_face_holds_the_points_nearest_to_its_axis():
    points, axes = frames(2000)[:, 0], np.kron(np.eye(3), [[1], [-1]])
    assert np.array_equal(CubeFaces().locate(points), KDTree(axes).query(points)[1])


def test_the_symmetries_of_the_cube_take_one_cell_to_all_48():
    point = frames(2)[0]
    images = [
        (point * signs)[:, order]
        for order in map(list, itertools.permutations(range(3)))
        for signs in itertools.product((1, -1), repeat=3)
    ]
    assert sorted(BundleCells().locate(images)) == list(range(48))
    assert BundleCells().locate([[0, 0, 1], [0.6, 0.8, 0]]) == 8 * 4 + 1


def test_the_cells_add_up_to_the_volume_of_the_level_set():
    r = 2.5
    moves = np.array([np.cross(axis, U0 * [[1], [r]]).ravel() for axis in np.eye(3)])
    volume = 8 * np.pi**2 * np.sqrt(np.linalg.det(moves @ moves.T))
    assert BundleCells(r).volumes.sum() == pytest.approx(volume)
    assert chisquare(BundleCells(r).count(frames(20_000) * [[1], [r]])).pvalue > 1e-3


def test_observers_count_what_the_saved_states_show():
    grid = SphereGrid(4)
    observe = {"f": PositionCells(grid), "c": BundleCells(1)}
    run = sm.simulate(
        sm.model("geodesic", r=1), U0, t_end=3, dt=0.01, n_paths=3000, seed=1, observe=observe
    )
    counts = np.bincount(KDTree(grid_points(4)).query(run.final[:, 0])[1], minlength=len(grid))
    end = run.data.isel(time=-1)
    assert np.array_equal(end["f_count"], counts)
    assert np.allclose(end["f_density"], counts / (3000 * grid.volumes))
    assert np.array_equal(end["c_count"], BundleCells().count(run.final))
    assert end["f_pvalue"] < 1e-10


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="n must be at least 2"):
        SphereGrid(1)
    for base in (S2, BundleCells()):
        with pytest.raises(TypeError, match="base must be a partition of S²"):
            PositionCells(base)
    with pytest.raises(ValueError, match="points must be finite"):
        SphereGrid().locate([np.nan, 0, 1])
