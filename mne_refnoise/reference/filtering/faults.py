"""Finding references that are flat, duplicated, saturated or jumping."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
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
_WHITENING_ORDER = 16  # enough for the mains and a few harmonics
_JUMP_SETTLING = 4  # samples for which the anti-alias filter rings beforehand
_LONGEST_JUMP = 48  # samples; a longer disturbance is a field
_CONTEXT = 400  # samples from which a prediction is learnt
_MENDING_ORDER = 40
_MOST_SPIKING = 2  # references at once; in more it is a field, such as a stimulator's
_QUANTILE_SAMPLES = 500
# A change is in the signal too if two of a dozen channels show it.
_N_WITNESSES, _N_ASKED = 2, 12
_SIGNAL_QUANTILE, _SIGNAL_RATIO = 0.9, 3.5

_SHORTEST_PLATEAU = 4  # samples at an end of the range; fewer can be a peak
_REVISITS = 5  # times as often as any other value: the peaks are clipped
_SAME_WAVEFORM = 1 - 1e-12  # a correlation, to within rounding


class Jump(NamedTuple):
    """From `start` on, one reference is off by `excess`, whose last value stays."""

    row: int
    start: int
    excess: np.ndarray


@dataclass
class Survey:
    """What one pass over the references found; the arrays have a row for each."""

    lowest: np.ndarray
    highest: np.ndarray
    step_products: np.ndarray
    plateaus: list[dict[float, list[Span]]]
    steps: list[tuple[int, Span]] = field(default_factory=list)
    has_gaps: bool = False

    def duplicates(self) -> np.ndarray:
        """Tell for each reference whether it is a multiple of an earlier one."""
        sizes = np.sqrt(np.diag(self.step_products))
        same = np.abs(self.step_products) > _SAME_WAVEFORM * np.outer(sizes, sizes)
        return np.tril(same, -1).any(axis=1)

    def saturated(self, row: int, margin: int) -> list[Span]:
        """Return where a reference rests at an end of its range, with a margin."""
        ends = (self.lowest[row], self.highest[row])
        found = [span for end in ends for span in self.plateaus[row].get(end, [])]
        return spans.merged((start - margin, stop + margin) for start, stop in found)


def survey(read: Reader, n_refs: int, within: list[Span], chunk_size: int) -> Survey:
    """Read the references once."""
    found = Survey(
        np.full(n_refs, np.inf),
        np.full(n_refs, -np.inf),
        np.zeros((n_refs, n_refs)),
        [{} for _ in range(n_refs)],
    )
    filters = None
    for first, last in within:
        for start, stop in spans.chunked([(first, last)], chunk_size):
            start = max(start - _WHITENING_ORDER - 1, first)  # no step is missed
            raw_block = read(start, stop)
            block = bridged(raw_block)
            found.has_gaps |= block is not raw_block
            steps = np.diff(block, axis=1)
            found.step_products += steps @ steps.T
            low, high = block.min(axis=1), block.max(axis=1)
            found.lowest = np.minimum(found.lowest, low)
            found.highest = np.maximum(found.highest, high)
            for row, samples in enumerate(raw_block):
                for end in {low[row], high[row]}:
                    if held := _held_at(end, samples, start):
                        found.plateaus[row].setdefault(end, []).extend(held)
            if steps.shape[1] >= 4 * _WHITENING_ORDER:
                filters = _whitening(block) if filters is None else filters
                for row, (a, b) in _outliers(steps, filters):
                    found.steps.append((row, (start + a, min(start + b, last))))
    return found


def _held_at(end: float, samples: np.ndarray, start: int) -> list[Span]:
    """Return where samples rest at an extreme, or keep returning to exactly it."""
    is_end = samples == end
    if (count := np.count_nonzero(is_end)) < _SHORTEST_PLATEAU:
        return []
    visits = spans.runs(is_end, start)
    # Coarse or periodic data repeat their other values just as often.
    others = np.unique(samples[~is_end], return_counts=True)[1]
    if count > _REVISITS * others.max(initial=0):
        return visits
    return [
        (first, last) for first, last in visits if last - first >= _SHORTEST_PLATEAU
    ]


def _whitening(block: np.ndarray) -> np.ndarray:
    """Return filters for the steps that take out the mains, which would hide a jump."""
    return error_filters(
        fit_predictor(block[:, np.newaxis, :_CONTEXT], _WHITENING_ORDER)
    )


def _outliers(steps: np.ndarray, filters: np.ndarray) -> list[tuple[int, Span]]:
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
        threshold = max(_JUMP_RATIO * noise, _LEAST_JUMP * step)
        if not 0 < threshold < sizes.max():
            continue
        beyond = spans.runs(sizes > threshold, lead_in)
        for first, last in spans.merged((a, b + lead_in) for a, b in beyond):
            # At the very start it is the echo of an earlier one, such as a join.
            if first > lead_in and (last := last - lead_in) - first <= _LONGEST_JUMP:
                found.append(
                    (row, (max(first - _JUMP_SETTLING, 0), last + _JUMP_SETTLING))
                )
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
            filters = error_filters(
                fit_predictor(history[:, np.newaxis], _MENDING_ORDER)
            )
            excess = (actual - continuation(history, filters, actual.shape[1]))[0]
            if abs(excess[-1]) < 0.5 * np.abs(excess).max():
                if sum(a < stop and start < b for _, (a, b) in steps) > _MOST_SPIKING:
                    continue
                excess[-1] = 0  # a spike, after which the level is as before
            jumps.append(Jump(row, start + 1, excess))
    return jumps


def _is_shared(signal: np.ndarray, start: int, stop: int) -> bool:
    """Tell whether several signal channels change abruptly at the same time."""
    signal = bridged(signal[:: -(-len(signal) // _N_ASKED)])
    steps = np.diff(signal, axis=1)
    pairs = zip(steps, _whitening(signal), strict=True)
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
