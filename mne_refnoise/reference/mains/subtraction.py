"""Subtracting the lines, block by block."""

from __future__ import annotations

from itertools import chain, pairwise, starmap

import numpy as np

from ...core.mains import SHORTEST, aliased, find_supplies
from ...core.messages import warn
from ...core.recording import Recording
from ...core.streaming import Blocks
from ...core.threads import single_threaded_blas
from .demodulation import demodulate, end_values, hop_size, modulate
from .envelope import mains_envelope
from .stage import MainsFit
from .tracking import Track, track_supply

BLOCK = 16.0  # s; steady mains then costs a band of 0.06 Hz
_OVERLAP = 1.0  # s to each side, over which blocks fade into each other
_JUMP_BAND = 6.5  # Hz; with the reach below, 50 Hz mains leaves 40 Hz alone
_JUMP_REACH = 0.5  # s
_NEAR_NYQUIST = 0.5  # Hz; there a line and its image are one carrier's two sidebands


def clean_mains(fit: MainsFit, recording: Recording) -> Blocks:
    """Yield the first sample and the cleaned data of each block, in order.

    The fit tells which lines there are. Their phase and size are followed in the
    data at hand, within each good span and each BAD span alone.
    """
    known = [supply.mains.nominal for supply in fit.supplies]
    for mains in find_supplies(recording, fit.names, recording.good):
        if mains.is_strong and mains.nominal not in known:
            warn(
                f"These data have {mains}, which the data of the fit did not have. "
                "It stays; fit on these data to remove it."
            )
    for start, stop in pairwise(sorted({*chain(*recording.segments, *recording.good)})):
        if fit.found and stop - start >= SHORTEST * recording.sfreq:
            yield from _clean_span(fit, recording, start, stop)
        else:
            yield from recording.chunks(recording.rows(fit.names), [(start, stop)])


def _clean_span(fit: MainsFit, recording: Recording, start: int, stop: int) -> Blocks:
    sfreq, rows = recording.sfreq, recording.rows(fit.names)
    n_blocks = max(round((stop - start) / (BLOCK * sfreq)), 1)
    overlap = round(_OVERLAP * sfreq)
    # Only in the middle of the overlap: a jump at a block's very end is not seen.
    fade = (1 + np.sin(np.pi * np.linspace(-1.5, 1.5, 2 * overlap).clip(-0.5, 0.5))) / 2
    tail = None
    for first, last in pairwise(np.linspace(start, stop, n_blocks + 1).astype(int)):
        first, last = max(int(first) - overlap, start), min(int(last) + overlap, stop)
        block = np.array(recording.read(rows, first, last), order="C")
        for supply in fit.supplies:
            track = track_supply(block, sfreq, supply.mains)
            for order in supply.orders:
                subtract_line(block, sfreq, track, supply.frequency, order)
        if tail is not None:
            block[:, : len(fade)] = fade * block[:, : len(fade)] + (1 - fade) * tail
        if last < stop:
            block, tail = block[:, : -len(fade)], block[:, -len(fade) :]
        yield first, block


@single_threaded_blas()
def subtract_line(
    data: np.ndarray, sfreq: float, track: Track, frequency: float, order: int
) -> float:
    """Take a harmonic out of continuous data, in place; return the band it cost."""
    hop, phase = hop_size(sfreq), order * track.phase
    if sfreq / 2 - aliased(order * frequency, sfreq) < _NEAR_NYQUIST:
        phase = np.pi * np.arange(len(phase))
    width, removed, ends = 0.0, np.empty_like(data), []
    for span in starmap(slice, track.spans):
        amplitude = demodulate(data[:, span], phase[span], hop)
        envelope, lost = mains_envelope(amplitude, sfreq / hop)
        removed[:, span] = modulate(envelope, phase[span], hop)
        ends.append(end_values(envelope, phase[span], hop))
        width += lost * len(phase[span]) / len(phase)
    for (cut, _), (left, right) in zip(track.spans[1:], pairwise(ends), strict=True):
        step = phase[cut + 1] - phase[cut]
        _soften(removed, cut, right[0] - left[1] * np.exp(1j * step), step, sfreq)
    data -= removed
    return width


def _soften(
    line: np.ndarray, cut: int, jump: np.ndarray, step: float, sfreq: float
) -> None:
    """Confine a jump in a line to the band around it; as a click it would reach all."""
    reach = round(_JUMP_REACH * sfreq)
    lags = np.arange(-reach, reach + 1)
    pulse = np.sinc(2 * _JUMP_BAND * lags / sfreq) * np.blackman(len(lags))
    rounding = (pulse.cumsum() / pulse.sum() - (lags >= 0)) * np.exp(1j * step * lags)
    inside = (cut + lags >= 0) & (cut + lags < line.shape[1])
    line[:, cut + lags[inside]] += np.outer(jump, rounding[inside]).real
