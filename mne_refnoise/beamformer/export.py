"""Results for other programs: NIfTI, and MNE's Beamformer and SourceSpaces."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy import sparse

from ..core.checks import check_memory
from ..core.messages import warn
from ..core.outputs import PathLike, safe_output
from ..sensors.frames import head_to_mri
from .mri import NEEDS_TRANS, TO_MM, read_mri
from .peaks import Image
from .sources import Sources, mne_volume

_SURFACE_RAS = "MRI surface RAS"
# NIfTI's qform and sform codes. The head frame is the MEG system's own, and is aligned
# to no anatomy; with both codes unknown, readers would ignore its affine.
_FORM_CODES = {
    "head": ("scanner", "unknown"),
    _SURFACE_RAS: ("aligned", "aligned"),
    "scanner RAS": ("scanner", "scanner"),
}
# FreeSurfer's conformed volume, from its voxels to surface RAS in metres.
_CONFORMED_SHAPE: tuple[int, ...] = (256, 256, 256)
_CONFORMED = np.linalg.inv(TO_MM) @ np.array(
    [[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]]
)


def check_nifti_name(fname: PathLike) -> None:
    """Refuse a name that is not a NIfTI file's."""
    if not (name := Path(fname).name).endswith((".nii", ".nii.gz")):
        raise ValueError(f"An image's name must end in .nii or .nii.gz, unlike {name}.")


def world_frame(
    sources: Sources, trans: Any, mri: PathLike | None
) -> tuple[np.ndarray, str]:
    """Return the map from the head frame to a NIfTI file's world, and its name."""
    to_mri = sources.head_to_mri if trans is None else head_to_mri(trans)
    if mri is not None:
        if to_mri is None:
            raise ValueError(NEEDS_TRANS)
        return read_mri(mri).to_scanner @ to_mri, "scanner RAS"
    # A Forward that was made without a coregistration holds the identity.
    if to_mri is None or np.allclose(to_mri, np.eye(4)):
        return np.eye(4), "head"
    if trans is None:
        warn(
            "The image is written in FreeSurfer's surface RAS, which viewers place "
            "up to centimetres beside the T1. Give mri for an exact overlay."
        )
    return to_mri, _SURFACE_RAS


def write_nifti(
    fname: PathLike, overwrite: bool, image: Image, to_world: np.ndarray, frame: str
) -> None:
    """Write an image as a volume, in a frame from `world_frame`."""
    import nibabel

    stc, voxels = image.stc, image.sources.voxels
    shape = (*voxels.shape, stc.shape[1])
    check_memory(8 * np.prod(shape), "This volume", "Crop the image in time.")
    volume = np.empty(shape, np.float32)
    for column, values in enumerate(stc.data.T):
        volume[..., column] = voxels.fill(values, 0)
    affine = TO_MM @ to_world @ voxels.to_head
    nifti = nibabel.Nifti1Image(volume if shape[3] > 1 else volume[..., 0], affine)
    nifti.set_qform(affine, _FORM_CODES[frame][0])
    nifti.set_sform(affine, _FORM_CODES[frame][1])
    header = nifti.header
    header.set_xyzt_units("mm", "sec")
    header["descrip"] = f"SAM {image.kind}, {frame} frame"
    if shape[3] > 1:
        header["toffset"], header["pixdim"][4] = stc.tmin, stc.tstep
    with safe_output(fname, overwrite) as draft:
        nifti.to_filename(draft)


def beamformer(
    sources: Sources,
    weights: np.ndarray,
    names: list[str],
    orientations: np.ndarray,
    rank: int,
    weight_norm: str | None,
) -> mne.beamformer.Beamformer:
    """Fill MNE's container. The weights hold the projectors and whitener already."""
    return mne.beamformer.Beamformer(
        kind="LCMV",
        weights=weights,
        data_cov=None,
        noise_cov=None,
        whitener=None,
        weight_norm=weight_norm,
        pick_ori="max-power",
        ch_names=names,
        proj=np.eye(len(names)),
        is_ssp=False,
        vertices=[part.copy() for part in sources.vertices],
        is_free_ori=False,
        n_sources=len(weights),
        src_type=sources.kind,
        source_nn=orientations.copy(),
        subject=sources.subject,
        rank=rank,
        max_power_ori=orientations.copy(),
        inversion="matrix",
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
