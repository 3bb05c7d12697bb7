"""Where the sources are: positions, voxels, and MNE's vertex numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, translation
from scipy.spatial import KDTree

from ..core.checks import check_number
from ..core.messages import warn
from ..sensors.frames import head_to_mri
from ..sensors.lead_fields import checked_positions
from .head import Head

_ROUNDING = 1e-6  # metres
_OFF_GRID = 0.01  # of a step: points further from the lattice are on no grid
_SPARSEST = 20, 1e6  # cells per source, and in all, beyond which points are a list
_LONE_STEP = 0.005  # metres, for a single source
# For sources that are on no grid: the widest step, and the most cells along an axis.
_WIDEST_STEP, _MOST_CELLS = 0.01, 200


@dataclass(frozen=True)
class Sources:
    """The rows of every image."""

    positions: np.ndarray  # in the head frame
    kind: str  # as in SourceSpaces.kind
    vertices: list[np.ndarray]
    subject: str | None
    head_to_mri: np.ndarray | None

    @cached_property
    def voxels(self) -> Voxels:
        """The regular volume that holds them."""
        return voxels_of(self.positions, self.head_to_mri)

    def estimate(self, data: np.ndarray, tmin: float = 0.0, tstep: float = 1.0) -> Any:
        """Wrap (n_sources, ...) in the source estimate that suits the source space."""
        classes = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
        cls = classes.get(self.kind, mne.VolSourceEstimate)
        data = data.reshape(len(data), -1)
        return cls(data, list(self.vertices), tmin, tstep, self.subject)

    def by_vertex(self, values: np.ndarray) -> np.ndarray:
        """Let vertex numbers index a row for each source, if none can mean a row."""
        if len(self.vertices) > 1 or self.vertices[0][0] <= len(values):
            return values
        view = values.view(ByVertex)
        view.vertices = self.vertices[0]
        return view


class ByVertex(np.ndarray):
    """An array whose rows can be taken by their vertex numbers as well.

    In release 0.1 a grid's vertex numbers were its rows, and programs rely on
    ``sam.positions_[stc.get_peak()[0]]``. Its copies, views and results take rows
    alone, since theirs may be in another order.
    """

    vertices: np.ndarray | None = None  # rising, and all beyond the last row

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else [key]
        if self.vertices is None:
            return np.asarray(self)[key]
        if isinstance(first, slice):
            if first.start is not None and first.start in self.vertices:
                # NumPy would return no rows, and say nothing.
                raise IndexError(
                    f"A slice takes rows, but {first.start} is a vertex number. Use "
                    "get_peak(vert_as_index=True)."
                )
        elif np.asarray(first).dtype.kind in "iu":
            numbers = np.asarray(first, np.intp)
            rows = np.searchsorted(self.vertices[:-1], numbers)
            key = np.where(self.vertices[rows] == numbers, rows, numbers)[()], *rest
        return np.asarray(self)[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __array_wrap__(self, array: Any, *args: Any) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def place(sources: Any, head: Head, trans: Any, subject: str | None) -> Sources:
    """Resolve a spacing, an array or SourceSpaces."""
    to_mri = None if trans is None else head_to_mri(trans)
    if isinstance(sources, Real):
        unit = "(a spacing in metres: 0.005 is 5 mm)"
        spacing = check_number("sources", sources, above=0, at_most=0.1, unit=unit)
        return on_grid(head.grid(spacing), subject, to_mri)
    if isinstance(sources, mne.SourceSpaces):
        positions = np.concatenate([part["rr"][part["vertno"]] for part in sources])
        if sources[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            if to_mri is not None:
                positions = apply_trans(np.linalg.inv(to_mri), positions)
            elif sources[0].get("subject_his_id"):
                warn(
                    "The source space is in the MRI frame, which is taken to be the "
                    "head frame. Pass trans if they differ."
                )
        return _of_spaces(checked_positions("sources", positions), sources, to_mri)
    if not isinstance(sources, np.ndarray | list | tuple):
        raise TypeError(
            "sources must be a spacing in metres, an (n, 3) array, SourceSpaces or a "
            f"Forward, not {type(sources).__name__}."
        )
    positions = checked_positions("sources", sources)
    return Sources(positions, "volume", [np.arange(len(positions))], subject, to_mri)


def on_grid(
    positions: np.ndarray, subject: str | None, to_mri: np.ndarray | None
) -> Sources:
    """Give the points of a grid the vertex numbers of MNE's volume around them."""
    volume = mne_volume(positions, voxels_of(positions))
    vertices = volume.flat_indices() if volume else np.arange(len(positions))
    return Sources(positions, "volume", [vertices], subject, to_mri)


def of_forward(forward: mne.Forward, trans: Any) -> Sources:
    """Take a Forward's sources, and unless there is another its trans."""
    to_mri = head_to_mri(forward["mri_head_t"] if trans is None else trans)
    return _of_spaces(np.array(forward["source_rr"], float), forward["src"], to_mri)


def _of_spaces(
    positions: np.ndarray, spaces: mne.SourceSpaces, to_mri: np.ndarray | None
) -> Sources:
    vertices = [part["vertno"].copy() for part in spaces]
    subject = spaces[0].get("subject_his_id")
    return Sources(positions, spaces.kind, vertices, subject, to_mri)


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
