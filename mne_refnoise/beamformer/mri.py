"""The subject's MRI."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy import ndimage

from ..core.outputs import PathLike

NEEDS_TRANS = "mri needs trans too, to lead there from the head frame."
TO_MM = np.diag([1000.0, 1000.0, 1000.0, 1.0])


@dataclass(frozen=True)
class MRI:
    """An anatomical image, whose samples stay on disk until they are drawn."""

    image: Any  # nibabel's
    to_scanner: np.ndarray  # from MNE's MRI frame (surface RAS) to scanner RAS, metres
    is_freesurfers: bool  # a cube in FreeSurfer's format and voxel order, like atlases

    @property
    def from_voxels(self) -> np.ndarray:
        """The map from voxel indices to the MRI frame, in metres."""
        return np.linalg.inv(TO_MM @ self.to_scanner) @ self.image.affine

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the brightness at points in the MRI frame, (..., 3)."""
        data = self.image.get_fdata(dtype=np.float32)
        volume = data.reshape(*data.shape[:3], -1)[..., 0]
        cells = np.moveaxis(apply_trans(np.linalg.inv(self.from_voxels), points), -1, 0)
        return np.nan_to_num(ndimage.map_coordinates(volume, cells, order=1))


def read_mri(fname: PathLike) -> MRI:
    """Open an MRI in any format and voxel order."""
    import nibabel
    from nibabel import orientations

    try:
        image: Any = nibabel.load(Path(fname).expanduser())
        order = orientations.io_orientation(image.affine)
        to_lia = orientations.ornt_transform(order, orientations.axcodes2ornt("LIA"))
        shape = np.array(image.shape[:3])
        lia = image.affine @ orientations.inv_ornt_aff(to_lia, shape)
    except Exception as error:  # nibabel fails in many ways on foreign bytes
        raise ValueError(
            f"Cannot read the MRI {fname}. Give the subject's T1, as .mgz or NIfTI."
        ) from error
    is_freesurfers = (
        isinstance(image, nibabel.MGHImage)
        and nibabel.aff2axcodes(image.affine) == tuple("LIA")
        and len(set(shape)) == 1
    )
    # Surface RAS has the scanner's axes, and its origin at the volume's centre.
    centre = apply_trans(lia, shape[np.argsort(to_lia[:, 0])] / 2)
    return MRI(image, mne.transforms.translation(*centre / 1000), is_freesurfers)


def subject_of(mri: PathLike | None) -> str | None:
    """Return the subject's name, if the MRI lies in a FreeSurfer folder."""
    folder = Path(mri or "").expanduser().absolute().parent
    return folder.parent.name if mri and folder.name == "mri" else None
