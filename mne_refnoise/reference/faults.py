"""Finding references that are flat, duplicated, saturated or jumping."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core import spans
from ..core.spans import Span
from .prediction import continuation, error_filters, fit_predictor
from .tracks import Reader, bridged

_JUMP_RATIO = 15  # times the step that 95 % of samples stay under
_JUMP_SETTLING = 4  # samples for which the anti-alias filter rings on either side
_LONGEST_JUMP = 24
_JUMP_CONTEXT = 400
_SAME_WAVEFORM = 1 - 1e-12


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

    @property
    def flat(self) -> np.ndarray:
        """Whether each reference never changes, or never has a value."""
        return ~(self.highest > self.lowest) | (np.diag(self.step_products) == 0)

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
    for first, last in within:
        # Chunks share a sample, so that no step between two of them is missed.
        for start, stop in spans.chunked([(first, last - 1)], chunk_size):
            raw_block = read(start, stop + 1)
            block = bridged(raw_block)
            found.has_gaps |= block is not raw_block
            steps = np.diff(block, axis=1)
            found.step_products += steps @ steps.T
            low, high = block.min(axis=1), block.max(axis=1)
            found.lowest = np.minimum(found.lowest, low)
            found.highest = np.maximum(found.highest, high)
            for row in np.flatnonzero(~steps.all(axis=1)):
                for end in {low[row], high[row]}:
                    resting = spans.runs(raw_block[row] == end, start)
                    held = [span for span in resting if span[1] - span[0] >= 4]
                    found.plateaus[row].setdefault(end, []).extend(held)
            found.steps += _sudden_steps(steps, start, (first, last))
    return found


def _sudden_steps(steps: np.ndarray, start: int, limit: Span) -> list[tuple[int, Span]]:
    """Find brief, huge changes after which a reference stays at another level."""
    sizes = np.abs(steps)
    sample = sizes[:, :: max(sizes.shape[1] // 500, 1)]
    rank = int(0.95 * (sample.shape[1] - 1))
    thresholds = _JUMP_RATIO * np.partition(sample, rank, axis=1)[:, rank]
    found: list[tuple[int, Span]] = []
    for row in np.flatnonzero((sizes.max(axis=1) > thresholds) & (thresholds > 0)):
        for first, last in spans.merged(
            (max(a - _JUMP_SETTLING, 0), b + _JUMP_SETTLING)
            for a, b in spans.runs(sizes[row] > thresholds[row])
        ):
            change = abs(steps[row, first:last].sum())
            lasting = change > max(thresholds[row], sizes[row, first:last].max() / 2)
            if lasting and last - first <= _LONGEST_JUMP:
                found.append(
                    (int(row), (start + first, min(start + last + 1, limit[1])))
                )
    return found


def measure_jumps(
    steps: list[tuple[int, Span]], read: Reader, signal: Reader, limits: list[Span]
) -> list[Jump]:
    """Size up the steps that are a reference's own fault: the signal has none there."""
    jumps = []
    for row, (start, stop) in steps:
        limit = limits[spans.containing(limits, start)]
        first = max(start - _JUMP_CONTEXT, limit[0])
        last = min(stop + _JUMP_CONTEXT, limit[1])
        sizes = np.abs(np.diff(bridged(signal(first, last)), axis=1))
        largest = sizes[:, start - first : stop - first].max(axis=1)
        if np.median(largest > 3 * np.quantile(sizes, 0.95, axis=1)):
            continue
        trace = bridged(read(first, stop)[[row]])
        history, actual = np.split(trace, [start - first + 1], axis=1)
        filters = error_filters(fit_predictor(history[:, np.newaxis], 40))
        expected = continuation(history, filters, actual.shape[1])
        jumps.append(Jump(row, start + 1, (actual - expected)[0]))
    return jumps


def mended(read: Reader, jumps: list[Jump]) -> Reader:
    """Take jumps out of what a reader gives."""
    if not jumps:
        return read

    def read_mended(start: int, stop: int) -> np.ndarray:
        block = np.array(read(start, stop))
        for row, first, excess in jumps:
            if first + len(excess) <= start:
                block[row] -= excess[-1]
            elif first < stop:
                since = np.arange(max(first, start), stop) - first
                block[row, -len(since) :] -= excess.take(since, mode="clip")
        return block

    return read_mended
