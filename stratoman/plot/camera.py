"""Space as seen from afar, drawn on flat axes. That is faster and sharper than mplot3d."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stratoman.base import checks
from stratoman.base.checks import Array
from stratoman.plot.canvas import GREY, INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The elevation and the azimuth, in degrees, from which all three positive axes show.
VIEW = (22.0, 52.0)


def on_sphere(latitude: Any, longitude: Any) -> Array:
    latitude, longitude = np.broadcast_arrays(latitude, longitude)
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def graticule() -> tuple[Array, Array]:
    """Return the latitudes and longitudes along a line every 30°; shape (n_lines, n_points)."""
    along = np.linspace(-np.pi, np.pi, 121)
    parallels, meridians = np.radians(np.arange(-60, 61, 30)), np.radians(np.arange(-180, 180, 30))
    latitudes = np.r_[np.outer(parallels, along**0), np.outer(meridians**0, along / 2)]
    return latitudes, np.r_[np.outer(parallels**0, along), np.outer(meridians, along**0)]


class Camera:
    """An orthographic projection. `frame` has the rows right, up and towards the viewer."""

    def __init__(self, view: Any) -> None:
        elevation, azimuth = np.radians(checks.array(view, "view", (2,)))
        towards, up = on_sphere(elevation + np.array([0, np.pi / 2]), azimuth)
        self.frame = np.array([np.cross(up, towards), up, towards])

    def __call__(self, points: Array) -> Array:
        """Return the place on the page and the depth, along the first axis."""
        return np.moveaxis(points @ self.frame.T, -1, 0)

    def stage(self, ax: "Axes", radius: float, *, solid: bool = False) -> None:
        """Fit the axes to a ball, and draw the labelled coordinate axes through it."""
        limits = (-1.3 * radius, 1.3 * radius)
        ax.set(xlim=limits, ylim=(-1.12 * radius, limits[1]), aspect="equal")
        ax.set_axis_off()
        for name, (x, y, depth) in zip("xyz", radius * self.frame.T, strict=True):
            length = np.hypot(x, y) / radius
            if length < 0.2 or (solid and depth < 0):
                continue
            reach = 1.1 / length  # so that the label clears the ball
            ends = np.array([1 if solid else 0, reach])
            ax.plot(ends * x, ends * y, color=GREY, linewidth=0.9, zorder=2 if solid else 1)
            place = 1.09 * reach * x, 1.09 * reach * y
            ax.text(*place, name, ha="center", va="center", color=INK, style="italic")

    def wireframe(self, ax: "Axes", radius: float, *, solid: bool = False) -> None:
        """Draw a sphere: the lines on the near side of a solid one, or else a ball of glass."""
        from matplotlib.patches import Circle

        x, y, depth = self(radius * on_sphere(*graticule()))
        if solid:
            strokes(ax, x, np.where(depth >= 0, y, np.nan), color="white", alpha=0.22)
            return
        ax.add_patch(Circle((0, 0), radius, facecolor="#f3f5f9", edgecolor=GREY, lw=0.8, zorder=0))
        strokes(ax, x, np.where(depth >= 0, y, np.nan), color=GREY, alpha=0.45, zorder=1)
        strokes(ax, x, np.where(depth < 0, y, np.nan), color=GREY, alpha=0.15, zorder=1)


def strokes(ax: "Axes", x: Array, y: Array, **style: Any) -> None:
    """Draw each row as a thin line."""
    gap = np.full((len(x), 1), np.nan)
    ax.plot(np.c_[x, gap].ravel(), np.c_[y, gap].ravel(), linewidth=0.5, **style)
