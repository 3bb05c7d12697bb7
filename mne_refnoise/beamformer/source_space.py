"""SAM's own sources as the SourceSpaces that MNE's functions expect."""

from __future__ import annotations

from itertools import product

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy import sparse

from ..core.messages import warn
from ..core.outputs import PathLike
from .mri import read_mri
from .sources import Sources
from .voxels import mne_volume

# FreeSurfer's conformed volume, from its voxels to surface RAS in metres.
_CONFORMED_SHAPE: tuple[int, ...] = (256, 256, 256)
_CONFORMED = (
    np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1000]])
    / 1000
)


def source_space(sources: Sources, mri: PathLike | None) -> mne.SourceSpaces:
    """Return a volume source space for a grid, and a discrete one for other points."""
    to_frame = np.eye(4) if sources.head_to_mri is None else sources.head_to_mri
    grid, vertices = mne_volume(sources.positions, sources.voxels), sources.vertices[0]
    if grid is None or not np.array_equal(grid.flat_indices(), vertices):
        return _discrete(sources, apply_trans(to_frame, sources.positions))
    to_frame = to_frame @ grid.to_head
    to_scanner, from_voxels, mri_shape = np.eye(4), _CONFORMED, _CONFORMED_SHAPE
    if sources.head_to_mri is None:
        from_voxels, mri_shape = to_frame, grid.shape
    elif mri is None:
        warn(
            "Without mri, src_ takes the scanner's origin to be FreeSurfer's, so MNE "
            "misplaces it when it plots on the MRI or morphs. Set mri to the T1."
        )
    else:
        anatomy = read_mri(mri)
        to_scanner = anatomy.to_scanner
        if anatomy.is_freesurfers:
            from_voxels = anatomy.from_voxels
            mri_shape = tuple(map(int, anatomy.image.shape[:3]))
    cells = np.indices(grid.shape).reshape(3, -1, order="F").T
    in_use = np.bincount(vertices, minlength=len(cells))
    spaces = _discrete(sources, apply_trans(to_frame, cells))
    spaces[0].update(
        zip(("mri_width", "mri_height", "mri_depth"), mri_shape, strict=True),
        type="vol",
        shape=grid.shape,
        vertno=vertices.copy(),
        inuse=in_use,
        nuse=len(vertices),
        src_mri_t=mne.Transform("mri_voxel", "mri", to_frame),
        vox_mri_t=mne.Transform("mri_voxel", "mri", from_voxels),
        mri_ras_t=mne.Transform("mri", "ras", to_scanner),
        interpolator=_interpolator(
            in_use.reshape(grid.shape, order="F") > 0,
            mri_shape,
            np.linalg.inv(to_frame) @ from_voxels,
        ),
    )
    return spaces


def _discrete(sources: Sources, points: np.ndarray) -> mne.SourceSpaces:
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    spaces = mne.setup_volume_source_space(
        pos={"rr": points, "nn": normals}, verbose="error"
    )
    has_trans = sources.head_to_mri is not None
    frame = FIFF.FIFFV_COORD_MRI if has_trans else FIFF.FIFFV_COORD_HEAD
    spaces[0].update(subject_his_id=sources.subject, coord_frame=frame)
    return spaces


def _interpolator(
    in_use: np.ndarray, mri_shape: tuple[int, ...], to_grid: np.ndarray
) -> sparse.csr_array:
    """Return the trilinear weights of the grid's points at every voxel of the MRI."""
    # Each cell's column, or -1; the border takes the corners beyond the grid.
    columns = np.arange(in_use.size, dtype=np.int32).reshape(in_use.shape, order="F")
    columns = np.pad(np.where(in_use, columns, -1), 1, constant_values=-1)
    corners = np.array(list(product((0, 1), repeat=3)))
    plane = np.indices((*mri_shape[:2], 1)).reshape(3, -1, order="F")
    plane = to_grid[:3, :3] @ plane + to_grid[:3, 3:] + 1
    ends: np.ndarray = np.reshape(columns.shape, (3, 1)) - 1
    slices = []
    for depth in range(mri_shape[2]):
        cells = plane + depth * to_grid[:3, 2:3]
        rows = np.flatnonzero(((cells > 0) & (cells < ends)).all(axis=0))
        parts, wholes = np.modf(cells[:, rows])
        found = columns[tuple(wholes.astype(int)[:, None] + corners.T[..., None])]
        weights = np.abs(1 - corners[..., np.newaxis] - parts).prod(axis=1)
        kept = found >= 0
        place = np.broadcast_to(rows.astype(np.int32), kept.shape)[kept], found[kept]
        size = (plane.shape[1], in_use.size)
        slices.append(sparse.csr_array((weights[kept], place), size))
    return sparse.vstack(slices, format="csr")
