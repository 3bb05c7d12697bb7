"""Building the Info of a spherical array with reference magnetometers."""

from __future__ import annotations

import mne
import numpy as np
from mne.io.constants import FIFF

from .lead_fields import SPHERE_CENTRE


def radial_loc(normal: np.ndarray, radius: float) -> np.ndarray:
    """Return the ``loc`` of a coil that lies on a sphere round the origin."""
    azimuth = np.arctan2(normal[1], normal[0])
    east = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.concatenate([radius * normal, np.cross(east, normal), east, normal])


def axis_loc(position: np.ndarray, axis: str) -> np.ndarray:
    """Return the ``loc`` of a coil that measures along x, y or z."""
    return np.concatenate([position, *np.roll(np.eye(3), 2 - "xyz".index(axis), 0)])


def sensor_info(
    signal: list[np.ndarray], references: list[np.ndarray], coil: int, sfreq: float
) -> mne.Info:
    """Make an Info from the ``loc`` of each sensor, with a head at the centre."""
    types = ["mag"] * len(signal) + ["ref_meg"] * len(references)
    names = [
        f"{'MEG' if kind == 'mag' else 'REF'} {number:03d}"
        for number, kind in enumerate(types, start=1)
    ]
    info = mne.create_info(names, sfreq, types)
    for channel, kind, loc in zip(info["chs"], types, signal + references, strict=True):
        channel.update(
            loc=loc,
            coil_type=coil if kind == "mag" else FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
            coord_frame=FIFF.FIFFV_COORD_DEVICE,
            unit=FIFF.FIFF_UNIT_T,
        )
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = SPHERE_CENTRE
    info["dev_head_t"] = mne.Transform("meg", "head", device_to_head)
    info["line_freq"] = 60.0
    return info
