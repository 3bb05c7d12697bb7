"""The 37-channel DROS magnetometer system, with its 11 references."""

from __future__ import annotations

import mne
import numpy as np
from mne.io.constants import FIFF

SENSOR_RADIUS = 0.125
SPHERE_CENTRE = (0.0, 0.0, 0.04)  # in the head frame: MNE's usual origin
_RING_SIZES = (1, 6, 12, 18)
_COVERED_ARC = 0.18

# Position relative to sensor 1 in millimetres, and the axis measured. The paper
# gives the first three. The rest are placed to determine all five gradients.
_REFERENCES = (
    ((0, 0, 76), "xyz"),
    ((40, 0, 50), "xz"),
    ((-40, 0, 90), "yz"),
    ((0, 40, 90), "xz"),
    ((0, -40, 50), "yz"),
)


def dros37_info(sfreq: float = 500.0) -> mne.Info:
    """Describe the DROS-37 system.

    Parameters
    ----------
    sfreq : float
        The sampling rate in hertz.

    Returns
    -------
    info : Info
        Radial magnetometers ``MEG 001`` to ``MEG 037``, and references
        ``REF 038`` to ``REF 048``, of which the first three measure x, y and z.

    Notes
    -----
    Assumed where the paper is silent: rings of 1, 6, 12 and 18 sensors, evenly
    spaced over a 180 mm arc and numbered outwards; the places of references 41
    to 48; point coils; and a sensor sphere that is centred on the device origin
    and on (0, 0, 40) mm in the head frame, with sensor 1 over the vertex.
    """
    placements = []
    for ring, size in enumerate(_RING_SIZES):
        polar = ring / (len(_RING_SIZES) - 1) * _COVERED_ARC / 2 / SENSOR_RADIUS
        for azimuth in 2 * np.pi * np.arange(size) / size:
            outwards = np.array([np.cos(azimuth), np.sin(azimuth), 0])
            normal = np.sin(polar) * outwards + [0, 0, np.cos(polar)]
            along_ring = np.cross([0, 0, 1], outwards)
            axes = [np.cross(along_ring, normal), along_ring, normal]
            placements.append(np.concatenate([SENSOR_RADIUS * normal, *axes]))
    n_signal = len(placements)
    for offset, measured in _REFERENCES:
        position = np.array(offset) / 1000 + [0, 0, SENSOR_RADIUS]
        for axis in measured:
            frame = np.roll(np.eye(3), 2 - "xyz".index(axis), axis=0)
            placements.append(np.concatenate([position, *frame]))
    types = ["mag"] * n_signal + ["ref_meg"] * (len(placements) - n_signal)
    names = [
        f"{'MEG' if kind == 'mag' else 'REF'} {number:03d}"
        for number, kind in enumerate(types, start=1)
    ]
    info = mne.create_info(names, sfreq, types)
    for channel, loc in zip(info["chs"], placements, strict=True):
        channel["loc"] = loc
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
        channel["coord_frame"] = FIFF.FIFFV_COORD_DEVICE
        channel["unit"] = FIFF.FIFF_UNIT_T
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = SPHERE_CENTRE
    info["dev_head_t"] = mne.Transform("meg", "head", device_to_head)
    info["line_freq"] = 60.0
    return info
