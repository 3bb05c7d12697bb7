"""Finding the harmonics of the mains, by removing them from a sample of the data."""

from __future__ import annotations

from itertools import starmap

import numpy as np
from scipy.signal import welch

from ...core.gaps import bridged
from ...core.mains import (
    Mains,
    Spectrum,
    aliased,
    find_supplies,
    ratio,
    spread_pieces,
    tapered,
)
from ...core.recording import Recording
from ...core.spans import Span
from ...core.spectra import BRAIN_BAND
from .stage import MainsFit, Supply
from .subtraction import BLOCK, subtract_line
from .tracking import track_supply

_N_BLOCKS = 8  # two minutes show every line that is worth removing
_MOST_ORDERS = 60
_MOST_ALIASED_ORDER = 9  # higher ones do not pass even a poor anti-alias filter
_LOWEST_ALIAS = 5.0  # Hz; a frame cannot tell a slower line from drift
_WANDER_MARGIN = 1.1  # more power than a steady line gains by chance from tracking
_WINDOW = 4.0  # s, of the spectra that are reported


def fit_mains(recording: Recording, names: list[str], spans: list[Span]) -> MainsFit:
    """Find the mains and its harmonics in some spans."""
    sfreq, rows = recording.sfreq, recording.rows(names)
    pieces = [
        np.array(recording.read(rows, *piece), order="C")
        for piece in spread_pieces(spans, sfreq, BLOCK, _N_BLOCKS, len(rows))
    ]
    if not pieces:
        return MainsFit(names, sfreq, [], *np.zeros((3, 0)))
    freqs, before = _density(pieces, sfreq)
    supplies = [
        _fit_supply(pieces, sfreq, mains)
        for mains in find_supplies(recording, names, spans)
    ]
    after = _density(pieces, sfreq)[1] if supplies else before
    return MainsFit(names, sfreq, supplies, freqs, before, after)


def _fit_supply(pieces: list[np.ndarray], sfreq: float, mains: Mains) -> Supply:
    """Subtract from the pieces each harmonic that keeps step with the supply.

    Each is sought in what the others leave, since aliases can fall on one place.
    """
    spectrum = Spectrum(pieces, sfreq)
    tracks = [track_supply(piece, sfreq, mains) for piece in pieces]
    pace = np.mean([np.median(np.diff(track.phase)) for track in tracks])
    frequency = float(pace * sfreq / (2 * np.pi))
    steady = 2 * np.pi * mains.nominal / sfreq * np.arange(pieces[0].shape[1])

    def parts() -> list[list[tuple[np.ndarray, slice]]]:
        return [
            [(tapered(piece[:, span]), span) for span in starmap(slice, track.spans)]
            for piece, track in zip(pieces, tracks, strict=True)
        ]

    def height(order: int, is_tracked: bool) -> np.ndarray:
        """Return each channel's power in step with a harmonic, over its level."""
        power = np.zeros(len(pieces[0]))
        for own, track, weights in zip(left, tracks, spectrum.weights, strict=True):
            phase = order * (track.phase if is_tracked else steady)
            carrier = np.array([np.cos(phase), np.sin(phase)]).T
            for part, span in own:
                power += weights * np.sum((part @ carrier[span]) ** 2, axis=1)
        return ratio(power / len(pieces), spectrum.level(order * frequency))

    left = parts()
    highest = np.clip(sfreq / 2 / mains.nominal, _MOST_ALIASED_ORDER, _MOST_ORDERS)
    orders, widths, spared = [], [], []
    for order in dict.fromkeys([mains.order, *range(1, int(highest) + 1)]):
        seen_at = aliased(order * frequency, sfreq)
        if order != mains.order:
            tracked = height(order, True)
            if seen_at < _LOWEST_ALIAS or not spectrum.stands_out(tracked):
                continue
            # A response may lie just there, but would not wander with the mains.
            if seen_at < BRAIN_BAND[1] and not spectrum.stands_out(
                tracked - _WANDER_MARGIN * height(order, False)
            ):
                spared.append(seen_at)
                continue
        costs = [
            subtract_line(piece, sfreq, track, frequency, order)
            for piece, track in zip(pieces, tracks, strict=True)
        ]
        orders.append(order)
        widths.append(float(np.mean(costs)))
        left = parts()
    return Supply(mains, frequency, orders, widths, spared)


def _density(pieces: list[np.ndarray], sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    size = min(round(_WINDOW * sfreq), pieces[0].shape[1])
    power = sum(welch(bridged(piece), sfreq, nperseg=size)[1] for piece in pieces)
    power = np.maximum(power / len(pieces), np.finfo(float).tiny)
    return np.fft.rfftfreq(size, 1 / sfreq), np.exp(np.log(power).mean(axis=0))
