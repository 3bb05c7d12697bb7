"""Results for other programs: NIfTI, and MNE's Beamformer."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ..core.checks import check_memory
from ..core.messages import warn
from ..core.outputs import PathLike, safe_output
from ..sensors.frames import head_to_mri
from .images import Image
from .mri import NEEDS_TRANS, TO_MM, read_mri
from .sources import Sources

_SURFACE_RAS = "MRI surface RAS"
# NIfTI's qform and sform codes. The head frame is the MEG system's own, and is aligned
# to no anatomy; with both codes unknown, readers would ignore its affine.
_FORM_CODES = {
    "head": ("scanner", "unknown"),
    _SURFACE_RAS: ("aligned", "aligned"),
    "scanner RAS": ("scanner", "scanner"),
}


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
