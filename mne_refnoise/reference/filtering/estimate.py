"""The interference that a method subtracts, computed a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core import spans
from ...core.recording import Recording
from ...core.threads import for_each, for_row_groups

# The tiles in which a product is subtracted, from timings on a helmet of 157 channels.
# Memory is read fastest along a row, but each tile reads all the time courses.
_TILE_VALUES, _ROWS_PER_COURSE = 2**18, 2
_RAMP = 0.1  # seconds; slow beside the brain's rhythms, and within most BAD spans


class Estimate(NamedTuple):
    """The interference in the signal channels: field patterns times time courses.

    ``courses(start, stop, as_recorded)`` gives an array (..., n_times), best taken
    `chunk_size` samples at a time; for `as_recorded`, see `References.read`.
    `patterns` is (n_signal, n_courses), or None if each channel has its own course.
    """

    courses: Callable[[int, int, bool], np.ndarray]
    patterns: np.ndarray | None
    chunk_size: int

    def read(self, start: int, stop: int, as_recorded: bool = False) -> np.ndarray:
        """Return it as a new array (n_signal, n_times)."""
        courses = self.courses(start, stop, as_recorded)
        if self.patterns is None:
            return courses
        result = np.empty((len(self.patterns), stop - start))
        _mix(self.patterns, courses, result)
        return result

    def subtract(self, start: int, signal: np.ndarray, out: np.ndarray) -> None:
        """Write a block of the signal, less the interference, into `out`."""
        courses = self.courses(start, start + signal.shape[1], False)
        if self.patterns is None:
            for_row_groups(
                lambda rows: np.subtract(signal[rows], courses[rows], out=out[rows]),
                *out.shape,
            )
        else:
            _mix(self.patterns, courses, out, signal)

    def projected(self, matrix: np.ndarray) -> Estimate:
        """Mix its channels."""
        patterns = matrix if self.patterns is None else matrix @ self.patterns
        return self._replace(patterns=patterns)


def _mix(
    patterns: np.ndarray,
    courses: np.ndarray,
    out: np.ndarray,
    signal: np.ndarray | None = None,
) -> None:
    """Write ``patterns @ courses``, or the signal less that, in one pass."""
    n_rows, n_courses = patterns.shape
    n_groups = max(n_rows // max(_ROWS_PER_COURSE * n_courses, 1), 1)
    height = -(-n_rows // n_groups)

    def fill(corner: tuple[int, spans.Span]) -> None:
        row, (first, last) = corner
        tile = np.s_[row : row + height, first:last]
        part = courses[..., first:last].reshape(n_courses, last - first)
        np.matmul(patterns[tile[0]], part, out=out[tile])
        if signal is not None:
            np.subtract(signal[tile], out[tile], out=out[tile])

    pieces = spans.chunked([(0, out.shape[1])], _TILE_VALUES // height)
    tiles = list(product(range(0, n_rows, height), pieces))
    # Threads that work on adjacent tiles wait for each other's new pages of memory.
    order = np.argsort(np.arange(len(tiles)) % max(len(tiles) // 2, 1), kind="stable")
    for_each(fill, (tiles[index] for index in order))


def summed(estimates: list[Estimate]) -> Estimate:
    """Add estimates up."""
    first, *others = estimates

    def courses(start: int, stop: int, as_recorded: bool) -> np.ndarray:
        total = first.read(start, stop, as_recorded)
        for other in others:
            total += other.read(start, stop, as_recorded)
        return total

    return Estimate(courses, None, first.chunk_size) if others else first


def spliced(estimate: Estimate, recording: Recording) -> Estimate:
    """Clean BAD spans from their own references, which good samples must not see.

    Where the two estimates meet, their difference is ramped out within the BAD span,
    so that continuous data get no step.
    """
    longest_ramp = max(round(_RAMP * recording.sfreq), 1)

    def courses(start: int, stop: int, as_recorded: bool) -> np.ndarray:
        if spans.clipped(recording.good, start, stop) == [(start, stop)]:
            return estimate.courses(start, stop, False)
        segment = recording.segments[spans.containing(recording.segments, start)]
        first = max(start - longest_ramp - 1, segment[0])
        last = min(stop + longest_ramp + 1, segment[1])
        if not (good := spans.clipped(recording.good, first, last)):
            return estimate.courses(start, stop, True)
        result = np.require(
            estimate.courses(first, last, False), requirements=["C", "W"]
        )
        as_is = estimate.courses(first, last, True)
        for a, b in np.array(spans.without([(first, last)], good), int) - first:
            ramp = np.linspace(1, 0, min(b - a, longest_ramp) + 2)[1:-1]
            result[..., a:b] = as_is[..., a:b]
            if a > 0:
                step = result[..., a - 1 : a] - as_is[..., a - 1 : a]
                result[..., a : a + len(ramp)] += step * ramp
            if b < last - first:
                step = result[..., b : b + 1] - as_is[..., b : b + 1]
                result[..., b - len(ramp) : b] += step * ramp[::-1]
        return result[..., start - first : stop - first]

    return estimate._replace(courses=courses)
