"""A whole-head array to simulate with."""

from __future__ import annotations

import mne
import numpy as np
from mne.io.constants import FIFF

from ..sensors.dipoles import spiral
from ..sensors.placement import axis_loc, radial_loc, sensor_info

_RADIUS = 0.12
_REFERENCE_POSITION = np.array([0.0, 0.0, 0.25])


def helmet_info(
    n_channels: int = 157, sfreq: float = 1000.0, *, magnetometers: bool = False
) -> mne.Info:
    """Describe a KIT-like helmet of axial gradiometers with three references.

    Parameters
    ----------
    n_channels : int
        The number of gradiometers, spread evenly over a 120 mm sphere.
    sfreq : float
        The sampling rate in hertz.
    magnetometers : bool
        Whether to have point magnetometers instead, as in an OPM array.

    Returns
    -------
    info : Info
        The gradiometers, then an orthogonal triplet of magnetometers above them.
    """
    signal = [radial_loc(normal, _RADIUS) for normal in spiral(n_channels, -0.3)]
    references = [axis_loc(_REFERENCE_POSITION, axis) for axis in "xyz"]
    coil = (
        FIFF.FIFFV_COIL_POINT_MAGNETOMETER
        if magnetometers
        else FIFF.FIFFV_COIL_KIT_GRAD
    )
    return sensor_info(signal, references, coil, sfreq)
