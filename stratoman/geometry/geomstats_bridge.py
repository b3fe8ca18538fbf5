"""Importing geomstats without its side effects, and presenting any manifold to it."""

import importlib
import logging
import os
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from stratoman.base.errors import NotApplicableError
from stratoman.geometry.implicit import geodesic_flow

if TYPE_CHECKING:
    from stratoman.geometry.manifold import Manifold

_importing = threading.Lock()


def import_geomstats(module: str) -> Any:
    """Import `geomstats.geometry.<module>` and leave the logging configuration as it was.

    Call it where the space is needed, not at the top of a file: it takes over a second.
    """
    backend = os.environ.get("GEOMSTATS_BACKEND", "numpy")
    if backend != "numpy":
        raise NotApplicableError(
            f"stratoman needs geomstats on NumPy, but GEOMSTATS_BACKEND is {backend!r}. "
            "Unset it to use `.space`, `exp`, `log` or `dist`."
        )
    root = logging.getLogger()
    with _importing:
        level, handlers = root.level, root.handlers[:]
        try:
            return importlib.import_module(f"geomstats.geometry.{module}")
        finally:
            root.setLevel(level)
            root.handlers[:] = handlers


def level_set_space(manifold: "Manifold") -> Any:
    """Build the geomstats `LevelSet` with the constraint and the metric of a manifold."""
    euclidean = import_geomstats("euclidean").Euclidean
    level_set: Any = import_geomstats("base").LevelSet
    riemannian_metric: Any = import_geomstats("riemannian_metric").RiemannianMetric

    class Metric(riemannian_metric):
        inner_product = staticmethod(manifold.inner_product)

        def exp(self, tangent_vec: Any, base_point: Any) -> Any:
            return geodesic_flow(manifold, tangent_vec, base_point)

        def log(self, point: Any, base_point: Any) -> Any:
            raise NotApplicableError(
                f"No formula is known for the shortest paths on {manifold}, so it has no `log` "
                "and no `dist`. A subclass can define them."
            )

    class Space(level_set):
        projection = staticmethod(manifold.project)
        to_tangent = staticmethod(manifold.to_tangent)
        submersion = staticmethod(manifold.residual)

        def _define_embedding_space(self) -> Any:
            space = euclidean(manifold.size, equip=False)
            space.shape, space.point_ndim = manifold.shape, len(manifold.shape)
            return space

        def default_metric(self) -> type:
            return Metric

        def tangent_submersion(self, vector: Any, point: Any) -> Any:
            flat = np.reshape(vector, (*manifold.batch_shape(vector), -1, 1))
            return (manifold.normals(point) @ flat)[..., 0]

        def random_point(self, n_samples: int = 1, bound: float = 1.0) -> Any:
            points = manifold.scatter(n_samples, np.random.default_rng())
            return points[0] if n_samples == 1 else points

    return Space(dim=manifold.dim, shape=manifold.shape)
