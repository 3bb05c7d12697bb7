"""Stretches in which the channels stand still: lost packets, or padding with zeros."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from . import spans
from .gaps import bridged
from .spans import Span

Read: TypeAlias = Callable[[np.ndarray, int, int], np.ndarray]

# In channels that mostly change, so many equal values, in three samples or more, arise
# from rounding less than once in 1e14 samples.
_FEWEST_VALUES = 48
_FEWEST_SAMPLES = 3
_N_PROBES = 7  # the channels that are read throughout
_N_GLANCES = 16
_CONTEXT = 32  # samples
# The step and the bend at its edge, against those beside it. A computed field without
# noise starts more gently, or with a step that is negligible in the whole recording.
_ABRUPT, _NEGLIGIBLE = 0.25, 0.01
# A brief hold without such a jump, as where a peak is clipped or a lost packet is
# filled with the last value, does less harm than two joins would.
_BRIEF, _JUMP = 0.5, 3  # s; usual steps


def find_dropouts(
    read: Read, rows: np.ndarray, segments: list[Span], chunk_size: int, sfreq: float
) -> list[Span]:
    """Return the spans in which most of the rows that usually change do not."""
    if not len(rows):
        return []
    length = max(spans.total(segments) // _N_GLANCES**2, _CONTEXT)
    glances = [
        (a, min(a + _CONTEXT, b)) for a, b in spans.spread(segments, length, _N_GLANCES)
    ]
    with np.errstate(invalid="ignore"):  # between two infinite samples
        steps = np.abs(np.diff([read(rows, *span) for span in glances]))
    steps = np.nan_to_num(steps, posinf=0)
    # Flat channels, markers, and channels too coarse to change much tell nothing.
    counts = (2 * np.count_nonzero(steps, axis=2) > steps.shape[2]).sum(axis=0)
    if not (is_busy := counts > counts.max() / 2).any():
        return []
    rows, least = rows[is_busy], _NEGLIGIBLE * steps[:, is_busy].mean(axis=(0, 2))
    found = _plateaus(read, rows, segments, chunk_size)
    return [
        span
        for span in _without_square_waves(read, rows, found)
        if _is_dropout(read, rows, least, span, segments, sfreq)
    ]


def _without_square_waves(
    read: Read, rows: np.ndarray, found: list[Span]
) -> list[Span]:
    """Leave out plateaus beside one at another level; clinical files begin so."""
    square: set[Span] = set()
    for one, other in pairwise(found):
        if other[0] - one[1] <= _CONTEXT:
            levels = [read(rows, start, start + 1) for start, _ in (one, other)]
            if np.mean(levels[0] == levels[1]) < 1 / 2:
                square |= {one, other}
    return [span for span in found if span not in square]


def _plateaus(
    read: Read, rows: np.ndarray, segments: list[Span], chunk_size: int
) -> list[Span]:
    """Return where most rows repeat their value, for long enough to be no chance."""

    def held(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        # For each sample from `start`, the share of rows that equal the two before.
        block = read(rows, start - 2, stop)
        repeats = block[:, 1:] == block[:, :-1]
        still = repeats[:, 1:] & repeats[:, :-1]
        return still.mean(axis=0) if still.any() else np.zeros(1)

    probes, found = rows[:: -(-len(rows) // _N_PROBES)], []
    for first, last in segments:
        runs = []
        for start, stop in spans.chunked([(first + 2, last)], chunk_size):
            if (held(probes, start, stop) > 1 / 3).any():
                runs += spans.runs(held(rows, start, stop) > 1 / 2, start)
        found += [(start - 2, stop) for start, stop in spans.merged(runs)]
    return [(a, b) for a, b in found if (b - a) * len(rows) >= _FEWEST_VALUES]


def _is_dropout(
    read: Read,
    rows: np.ndarray,
    least: np.ndarray,
    span: Span,
    segments: list[Span],
    sfreq: float,
) -> bool:
    """Tell whether a plateau breaks into signal, in steps of at `least` some size."""
    (start, stop), (first, last) = span, segments[spans.containing(segments, span[0])]
    before = read(rows, max(start - _CONTEXT, first), start + _FEWEST_SAMPLES)
    after = read(rows, stop - 1, min(stop + _CONTEXT, last))
    level = after[:, 0]
    is_still = (before[:, -_FEWEST_SAMPLES:] == level[:, np.newaxis]).all(axis=1)
    if is_still.sum() * (stop - start) < _FEWEST_VALUES:
        return False
    if span == (first, last):  # such as an epoch of zeros
        return True

    def break_at(side: np.ndarray, order: int) -> float:
        sizes = np.abs(np.diff(side, order)).sum(axis=0)
        return sizes[0] / max(np.median(sizes), least[is_still].sum())

    outward = before[is_still, : 1 - _FEWEST_SAMPLES][:, ::-1], after[is_still]
    sides = [bridged(side) for side in outward if side.shape[1] > 2]
    if stop - start < _BRIEF * sfreq and level[is_still].any():
        return min((break_at(side, 1) for side in sides), default=0) > _JUMP
    return any(min(break_at(side, 1), break_at(side, 2)) > _ABRUPT for side in sides)
