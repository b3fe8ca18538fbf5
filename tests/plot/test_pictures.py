import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.transform import Rotation

import stratoman as sm
from common import NORTH, S2, SO3, Z0, python
from stratoman_plugins.partitions import BundleCells, CubeFaces, SphereGrid

#: From the positive x axis, y points to the right and z up.
FRONT = (0, 0)


@pytest.fixture
def ax():
    """Axes that must render afterwards, with the user's settings as they were."""
    settings, ax = dict(matplotlib.rcParams), Figure((4, 3), dpi=40).subplots()
    yield ax
    ax.figure.draw_without_rendering()
    assert dict(matplotlib.rcParams) == settings


@pytest.fixture(scope="module")
def run():
    observe = {"$z": lambda z: z, "f": SphereGrid(4)}
    options = {"t_end": 2, "dt": 0.01, "n_paths": 200, "seed": 1, "save_at": [0, 0.5, 1, 2]}
    return sm.simulate(sm.model("llg"), Z0, observe=observe, **options)


def test_the_globe_shows_each_face_where_it_is(ax):
    pixels = sm.plot.density(CubeFaces(), np.arange(6), view=FRONT, ax=ax).get_array()
    mid = len(pixels) // 2
    found = pixels[mid, mid], pixels[mid, -5], pixels[mid, 5], pixels[-5, mid], pixels[5, mid]
    assert found == (0, 2, 3, 4, 5)


def test_mollweides_map_keeps_areas(ax):
    grid = SphereGrid(4)
    pixels = sm.plot.density(grid, np.arange(len(grid)), projection="mollweide", ax=ax).get_array()
    x, y = np.meshgrid(*(np.linspace(-1, 1, 2 * n + 1)[1::2] for n in pixels.shape[::-1]))
    shares = np.bincount(pixels[x * x + y * y < 1].astype(int))
    assert np.allclose(shares / shares.sum(), grid.volumes / (4 * np.pi), rtol=0.02)
    assert pixels[len(pixels) // 2, 3 * pixels.shape[1] // 4] == grid.locate([0, 1, 0])
    assert ax.get_ylabel() == "latitude"


def test_paths_and_points_are_projected(ax, run):
    lines = sm.plot.paths(S2, run.states[:, :3], view=FRONT, ax=ax)
    assert np.allclose([s[1] for s in lines[2].get_segments()], run.states[1:, 2, 1:])
    dots = sm.plot.points(S2, run.final, view=FRONT, ax=ax)
    assert np.allclose(dots.get_offsets(), run.final[:, 1:])


def test_a_path_of_rotations_is_not_joined_across_a_half_turn(ax):
    turns = Rotation.from_rotvec(np.outer([2.9, 3.1, 3.2, 3.4], NORTH)).as_matrix()
    assert list(sm.plot.paths(SO3, turns, ax=ax)[0].get_alpha() > 0) == [True, False, True]


def test_orbits_of_commuting_fields_are_circles(ax):
    drawn = sm.plot.orbits(sm.model("llg", h_perp=(0, 0, 0)), [Z0, [1, 0, 0]], view=FRONT, ax=ax)
    for dots, height in zip(drawn, (Z0[2], 0), strict=True):
        y, z = np.transpose(dots.get_offsets())
        assert np.allclose(z, height)
        assert np.ptp(y) == pytest.approx(2 * np.sqrt(1 - height**2), abs=0.01)


def test_a_rotation_is_its_axis_times_its_angle(ax):
    dots = sm.plot.rotations([[0, -1, 0], [1, 0, 0], [0, 0, 1]], view=FRONT, ax=ax)
    assert np.allclose(dots.get_offsets(), [[0, np.pi / 2]])
    assert np.allclose(dots.get_array(), np.pi / 2)


def test_means_are_drawn_with_the_users_name_as_text(ax, run):
    mean = run.data["$z"].values
    lines = sm.plot.means(run, "$z", exact=mean, ax=ax)
    assert np.array_equal([line.get_ydata() for line in lines], mean.T)
    assert lines[0].get_label() == r"\$z[0]"
    curve = sm.plot.mean_trajectory(run, "$z", view=FRONT, ax=ax)
    assert np.allclose([s[1] for s in curve.get_segments()], mean[1:, 1:])


@pytest.mark.parametrize(
    ("p", "xi", "place", "direction"),
    [
        ([1, 0, 0], [0, 0.96, 0.28], (1, 1), (1, 0.3)),
        ([-1, 0, 0], [0, 0.96, 0.28], (3, 1), (-1, 0.3)),
        ([0, 1, 0], [0.96, 0, 0.28], (2, 1), (-1, 0.3)),
        ([0, -1, 0], [0.96, 0, 0.28], (0, 1), (1, 0.3)),
        ([0, 0, 1], [0.96, 0.28, 0], (1, 2), (0.3, -1)),
        ([0, 0, -1], [0.96, 0.28, 0], (1, 0), (0.3, 1)),
    ],
)
def test_a_cell_lies_on_its_face_and_points_along_the_velocity(ax, p, xi, place, direction):
    drawn = sm.plot.cells(BundleCells().count([p, xi]), colorbar=False, ax=ax)
    triangle = drawn.get_paths()[drawn.get_array().argmax()]
    assert triangle.contains_point(np.add(place, 0.3 * np.array(direction)))


def test_the_rate_is_drawn_as_given_and_not_fitted(ax):
    t = np.linspace(0, 10, 50)
    sm.plot.convergence(t, 3 * np.exp(-t), rate=0.5, floor=(1e-3, 2e-3), ax=ax)
    x, y = ax.lines[1].get_data()
    assert np.polyfit(x, np.log(y), 1)[0] == pytest.approx(-0.5)
    assert "sampling floor" in ax.get_legend_handles_labels()[1]


def test_a_spectrum_marks_its_gap(ax):
    result = sm.spectrum(sm.model("llg"), degree=2)
    dots = sm.plot.spectrum(result, ax=ax)
    assert np.allclose(dots.get_offsets() @ [1, 1j], result.eigenvalues)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(-0.35220113)


def test_of_an_approximate_spectrum_only_the_slow_part_is_drawn(ax):
    result = sm.spectrum(sm.model("thermal_llg", anisotropy=1, damping=1, temperature=1), degree=9)
    dots = sm.plot.spectrum(result, ax=ax)
    assert np.allclose(dots.get_offsets() @ [1, 1j], result.eigenvalues[:25])
    assert "approximation" in ax.get_title()


def test_an_animation_has_a_frame_for_each_time(ax, run, tmp_path):
    sm.plot.animation(SphereGrid(4), run, "f", ax=ax).save(tmp_path / "law.gif", writer="pillow")
    with Image.open(tmp_path / "law.gif") as film:
        assert film.n_frames == 4
    assert ax.images[0].get_array().max() in run.data["f_density"].values[-1]


def test_bad_arguments_are_named(run):
    for draw, message in [
        (lambda: sm.plot.density(SphereGrid(), np.ones(544)), r"values must have shape \(482,\)"),
        (lambda: sm.plot.density(BundleCells(), np.ones(48)), "must cover the unit sphere"),
        (lambda: sm.plot.density(CubeFaces(), np.ones(6), projection="flat"), "projection must"),
        (lambda: sm.plot.points(S2, Z0, ax=Figure().add_subplot(projection="3d")), "ax must"),
        (lambda: sm.plot.means(run, "u"), r"no data named 'u'. It has: \$z"),
        (lambda: sm.plot.mean_trajectory(run, "f"), "must have three components"),
        (lambda: sm.plot.paths(S2, run.states[:1]), "two or more times"),
        (lambda: sm.plot.rotations(-np.eye(3)), "must be rotations"),
        (lambda: sm.plot.cells(np.ones(8)), "counts must have shape"),
        (lambda: sm.plot.convergence([0, 1], [0, 0]), "errors must hold a positive number"),
    ]:
        with pytest.raises(sm.StratomanError, match=message):
            draw()


def test_matplotlib_is_imported_only_to_draw():
    code = """
        import sys, stratoman as sm
        sm.plugins(), sm.model("llg"), sm.plot, sm.report
        print("matplotlib" in sys.modules)
        print(sm.plot.cells([1, 2, 3, 4, 5, 6]).axes.figure.number)
    """
    assert python(code).split() == ["False", "1"]
