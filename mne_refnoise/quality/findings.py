"""Naming the interference that a cleaning took out, from the spectra around it."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
import scipy.signal

from ..core import spans
from ..core.mains import harmonic_numbers
from ..core.messages import counted, listed
from ..core.spectra import decibels
from .measures import Spectra

_CLEAR_DB = 3.0  # half the power
_LINE_DB = 6.0  # above the neighbouring level; a median spectrum's ripple is less
_NEIGHBOURS = 15  # bins; a Hann window spreads a line over four
_DRIFT_TOP, _DRIFT_TAIL = 1.0, 8.0  # hertz; strong drift reaches into the theta band
_NARROWEST_BROAD_BAND = 6  # bins


def _background(values: np.ndarray) -> np.ndarray:
    return scipy.ndimage.median_filter(values, _NEIGHBOURS, mode="nearest")


def removed_interference(spectra: Spectra) -> list[str]:
    """Name what is clearly weaker afterwards, such as ``60 Hz mains (-40 dB)``."""
    # The median channel's dB, whatever each one's unit.
    levels, freqs = decibels(spectra.density[:2], 1.0), spectra.freqs
    before, after = np.median(levels - np.median(levels[0], 1, keepdims=True), axis=1)
    slow = spectra.density[:2, :, freqs < _DRIFT_TOP].sum(axis=2)
    drift = np.median(decibels(slow[1], slow[0]))
    found = [f"drift ({drift:.0f} dB)"] if drift < -_CLEAR_DB else []
    lowest = _DRIFT_TAIL if found else 0

    change, (peaks, _) = after - before, scipy.signal.find_peaks(before, distance=3)
    is_line = (before - _background(before) > _LINE_DB) & (change < -_CLEAR_DB)
    peaks = peaks[is_line[peaks]]
    found += _named_lines(spectra, freqs[peaks], change[peaks])

    floor = _background(change)
    if bands := [
        f"{freqs[a]:.0f}-{freqs[b - 1]:.0f} Hz ({np.median(floor[a:b]):.0f} dB)"
        for a, b in spans.runs((floor < -_CLEAR_DB) & (freqs >= _DRIFT_TOP))
        if b - a >= _NARROWEST_BROAD_BAND and freqs[b - 1] >= lowest
    ]:
        found.append(f"broadband noise at {listed(bands, 3)}")
    return found


def _named_lines(spectra: Spectra, lines: np.ndarray, changes: np.ndarray) -> list[str]:
    """Tell the mains from the head-position coils, and both from other lines."""
    found, info, resolution = [], spectra.info, spectra.freqs[1]
    coils = [c for measured in info["hpi_meas"][:1] for c in measured["hpi_coils"]]
    driven = np.array([float(coil.get("coil_freq") or np.inf) for coil in coils])
    is_coil = (abs(lines[:, np.newaxis] - driven) <= resolution).any(axis=1)
    mains, orders = harmonic_numbers(lines, -changes * ~is_coil, resolution, None)
    is_mains = (orders > 0) & ~is_coil & (1 in orders)
    if is_mains.any():
        count = int(np.sum(orders[is_mains] > 1))
        harmonics = f" with {counted(count, 'harmonic')}" if count else ""
        size = changes[orders == 1].min()
        found.append(f"{mains:g} Hz mains ({size:.0f} dB){harmonics}")
    others = ~is_mains & ~is_coil
    for name, own in (
        ("head-position coils", is_coil),
        ("vibration or a machine", others),
    ):
        if own.any():
            places = listed((f"{freq:.0f} Hz" for freq in lines[own]), 4)
            found.append(f"{name} at {places} (up to {changes[own].min():.0f} dB)")
    return found
