"""Jumps and spikes in a reference: finding them, and taking them out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core import spans
from ...core.gaps import bridged
from ...core.spans import Span
from .padding import continuation, error_filters, fit_predictor

# Gives rows of samples from start to stop.
Reader: TypeAlias = Callable[[int, int], np.ndarray]

# A jump is an outlier among a reference's prediction errors. The limits were set on
# simulated SQUID jumps and spikes, and so that real recordings raise no false alarm.
_USUAL_QUANTILE = 0.95
_JUMP_RATIO = 8  # times the usual prediction error
_LEAST_JUMP = 0.01  # of the usual step; less is rounding in noise-free data
WHITENING_ORDER = 16  # enough for the mains and a few harmonics
_JUMP_SETTLING = 4  # samples for which the anti-alias filter rings beforehand
_LONGEST_JUMP = 48  # samples; a longer disturbance is a field
_CONTEXT = 400  # samples from which a prediction is learnt
_MENDING_ORDER = 40
_LASTING = 0.5  # of its peak: with less left at the end, it is a spike
_MOST_SPIKING = 2  # references at once; in more it is a field, such as a stimulator's
_QUANTILE_SAMPLES = 500
# A change is in the signal too if two of a dozen channels show it.
_N_WITNESSES, _N_ASKED = 2, 12
_SIGNAL_QUANTILE, _SIGNAL_RATIO = 0.9, 3.5


class Jump(NamedTuple):
    """From `start` on, one reference is off by `excess`, whose last value stays."""

    row: int
    start: int
    excess: np.ndarray


def whitening_filters(block: np.ndarray) -> np.ndarray:
    """Return filters for the steps that take out the mains, which would hide a jump."""
    return error_filters(fit_predictor(block[:, None, :_CONTEXT], WHITENING_ORDER))


def outliers(steps: np.ndarray, filters: np.ndarray) -> list[tuple[int, Span]]:
    """Find the brief changes in each row that are far beyond prediction."""
    found = []
    lead_in = filters.shape[1] - 1
    for row, (trace, taps) in enumerate(zip(steps, filters, strict=True)):
        # In two halves, because NumPy is much faster with up to 11 taps.
        half = len(taps) // 2
        sizes = np.convolve(trace[len(taps) - half :], taps[:half], "valid")
        sizes += np.convolve(trace[:-half], taps[half:], "valid")
        np.abs(sizes, out=sizes)
        every = slice(None, None, max(len(sizes) // _QUANTILE_SAMPLES, 1))
        usual = np.sort([sizes[every], np.abs(trace[lead_in:][every])])
        noise, step = usual[:, int(_USUAL_QUANTILE * (usual.shape[1] - 1))]
        # A coarse or square wave is predicted exactly, until it slips by one level.
        gaps = np.diff(usual[1])
        resolution = gaps[gaps > 0].min() if gaps.any() else 0
        threshold = max(_JUMP_RATIO * max(noise, resolution), _LEAST_JUMP * step)
        if not 0 < threshold < sizes.max():
            continue
        beyond = spans.runs(sizes > threshold, lead_in)
        found += [
            (row, (first - _JUMP_SETTLING, last - lead_in + _JUMP_SETTLING))
            for first, last in spans.merged((a, b + lead_in) for a, b in beyond)
            # One at the very start is the echo of an earlier one, such as a join.
            if first > lead_in and last - lead_in - first <= _LONGEST_JUMP
        ]
    return found


def measure_jumps(
    steps: list[tuple[int, Span]], read: Reader, signal: Reader, limits: list[Span]
) -> list[Jump]:
    """Size up the jumps and spikes that are a reference's own: the signal has none."""
    jumps = []
    for row in sorted({row for row, _ in steps}):
        for start, stop in spans.merged(span for r, span in steps if r == row):
            limit = limits[spans.containing(limits, start)]
            first, stop = max(start - _CONTEXT, limit[0]), min(stop, limit[1])
            context = signal(first, min(stop + _CONTEXT, limit[1]))
            if _is_shared(context, start - first, stop - first):
                continue
            trace = bridged(read(first, stop)[[row]])
            history, actual = np.split(trace, [start - first + 1], axis=1)
            predictor = fit_predictor(history[:, np.newaxis], _MENDING_ORDER)
            expected = continuation(history, error_filters(predictor), actual.shape[1])
            excess = (actual - expected)[0]
            if abs(excess[-1]) < _LASTING * np.abs(excess).max():
                if sum(a < stop and start < b for _, (a, b) in steps) > _MOST_SPIKING:
                    continue
                excess[-1] = 0  # a spike, after which the level is as before
            jumps.append(Jump(row, start + 1, excess))
    return jumps


def _is_shared(signal: np.ndarray, start: int, stop: int) -> bool:
    """Tell whether several signal channels change abruptly at the same time."""
    signal = bridged(signal[:: -(-len(signal) // _N_ASKED)])
    steps = np.diff(signal, axis=1)
    pairs = zip(steps, whitening_filters(signal), strict=True)
    sizes = np.abs([np.convolve(trace, taps)[: len(trace)] for trace, taps in pairs])
    usual = np.quantile(sizes, _SIGNAL_QUANTILE, axis=1)
    abrupt = sizes[:, start:stop].max(axis=1) > _SIGNAL_RATIO * usual
    return bool(abrupt.sum() >= min(_N_WITNESSES, len(abrupt)))


def without_jumps(block: np.ndarray, start: int, jumps: Sequence[Jump]) -> np.ndarray:
    """Take jumps out of the references, from sample `start` on."""
    if not jumps:
        return block
    block, stop = np.array(block), start + block.shape[1]
    for row, first, excess in jumps:
        if first + len(excess) <= start:
            block[row] -= excess[-1]
        elif first < stop:
            since = np.arange(max(first, start), stop) - first
            block[row, -len(since) :] -= excess.take(since, mode="clip")
    return block
