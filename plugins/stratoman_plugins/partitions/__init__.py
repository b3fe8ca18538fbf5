"""The partitions of Baňas, Brzeźniak, Ondreját and Prohl, with exact volumes."""

from stratoman_plugins.partitions.bundle_cells import BundleCells
from stratoman_plugins.partitions.cube_faces import CubeFaces
from stratoman_plugins.partitions.position_cells import PositionCells
from stratoman_plugins.partitions.sphere_grid import SphereGrid

__all__ = ["BundleCells", "CubeFaces", "PositionCells", "SphereGrid"]
