"""The regular volume that holds the sources."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from mne.transforms import translation
from scipy.spatial import KDTree

_ROUNDING = 1e-6  # metres
_OFF_GRID = 0.01  # of a step: points further from the lattice are on no grid
_SPARSEST = 20, 1e6  # cells per source, and in all, beyond which points are a list
_LONE_STEP = 0.005  # metres, for a single source
# For sources that are on no grid: the widest step, and the most cells along an axis.
_WIDEST_STEP, _MOST_CELLS = 0.01, 200


@dataclass(frozen=True)
class Voxels:
    """The cells of a regular volume that hold the sources."""

    indices: np.ndarray  # (3, n_sources)
    to_head: np.ndarray  # (4, 4): from a cell's indices to the head frame, in metres

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple((self.indices.max(axis=1) + 1).tolist())

    def flat_indices(self) -> np.ndarray:
        """Return the cells' numbers as MNE counts, with the first axis fastest."""
        return np.ravel_multi_index(tuple(self.indices), self.shape, order="F")

    def fill(self, values: np.ndarray, empty: float) -> np.ndarray:
        """Spread values over the volume; of those in one cell the largest stays."""
        volume = np.full(self.shape, empty, dtype=np.float64)
        order = np.argsort(np.abs(values))
        volume[tuple(self.indices[:, order])] = values[order]
        return volume


def voxels_of(positions: np.ndarray, head_to_mri: np.ndarray | None = None) -> Voxels:
    """Find the grid, in the head or the MRI frame, or else lay one over the points."""
    for frame in (np.eye(4), head_to_mri):
        if frame is not None:
            coordinates = frame[:3, :3] @ positions.T + frame[:3, 3:]
            if (steps := _grid_steps(coordinates)) is not None:
                return _voxels(coordinates, steps, frame)
    neighbour = np.median(KDTree(positions).query(positions, k=2)[0][:, 1])
    finest = np.ptp(positions, axis=0).max() / _MOST_CELLS
    step = max(min(neighbour, _WIDEST_STEP), finest)
    return _voxels(positions.T, np.full(3, step), np.eye(4))


def mne_volume(positions: np.ndarray, voxels: Voxels) -> Voxels | None:
    """Lay a grid out so that its vertex numbers rise; None if it is no grid.

    In a full box they are the sources' rows. Otherwise empty slices go before the
    first, so that no vertex number can be mistaken for another source's row.
    """
    centres = voxels.to_head[:3, :3] @ voxels.indices + voxels.to_head[:3, 3:]
    if np.abs(centres - positions.T).max() > 10 * _ROUNDING:
        return None
    for axes in permutations(range(3)):
        grid = Voxels(voxels.indices[[*axes]], voxels.to_head[:, [*axes, 3]])
        if (np.diff(grid.flat_indices()) > 0).all():
            is_full = len(positions) == math.prod(grid.shape)
            empty = 0 if is_full else len(positions) // math.prod(grid.shape[:2]) + 1
            to_head = grid.to_head @ translation(z=-empty)
            return Voxels(grid.indices + [[0], [0], [empty]], to_head)
    return None


def _grid_steps(coordinates: np.ndarray) -> np.ndarray | None:
    """Return the step along each axis, if the points lie on a grid."""
    steps = np.full(3, np.inf)
    for axis, values in enumerate(coordinates):
        levels = np.unique(values)
        gaps = np.diff(levels)
        if (gaps := gaps[gaps > _ROUNDING]).size:
            extent = levels[-1] - levels[0]
            steps[axis] = extent / round(extent / gaps.min())
            cells = (levels - levels[0]) / steps[axis]
            if np.abs(cells - np.round(cells)).max() > _OFF_GRID:
                return None
    steps[np.isinf(steps)] = steps.min() if np.isfinite(steps.min()) else _LONE_STEP
    n_cells = np.prod(np.ptp(coordinates, axis=1) / steps + 1)
    per_source, in_all = _SPARSEST
    return steps if n_cells <= max(per_source * coordinates.shape[1], in_all) else None


def _voxels(coordinates: np.ndarray, steps: np.ndarray, frame: np.ndarray) -> Voxels:
    corner = coordinates.min(axis=1)
    to_frame = np.diag([*steps, 1.0])
    to_frame[:3, 3] = corner
    cells = (coordinates - corner[:, np.newaxis]) / steps[:, np.newaxis]
    return Voxels(np.round(cells).astype(np.int32), np.linalg.inv(frame) @ to_frame)
