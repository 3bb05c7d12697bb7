"""Stretches of samples, as sorted lists of half-open (start, stop) pairs."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import TypeAlias

import numpy as np

Span: TypeAlias = tuple[int, int]


def runs(mask: np.ndarray, offset: int = 0) -> list[Span]:
    """Return the spans in which a boolean array is true."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))


def merged(spans: Iterable[Span]) -> list[Span]:
    """Sort spans, join those that touch, and drop empty ones."""
    result: list[Span] = []
    for start, stop in sorted(spans):
        if result and start <= result[-1][1]:
            result[-1] = (result[-1][0], max(stop, result[-1][1]))
        elif stop > start:
            result.append((start, stop))
    return result


def clipped(spans: Sequence[Span], start: int, stop: int) -> list[Span]:
    """Return the parts of the spans that lie between two samples."""
    result = []
    for index in range(bisect_right(spans, start, key=lambda s: s[1]), len(spans)):
        if spans[index][0] >= stop:
            break
        result.append((max(spans[index][0], start), min(spans[index][1], stop)))
    return result


def without(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    """Cut holes out of spans. Spans that touch stay apart."""
    holes = merged(holes)
    result = []
    for start, stop in spans:
        for hole_start, hole_stop in [*clipped(holes, start, stop), (stop, stop)]:
            if hole_start > start:
                result.append((start, hole_start))
            start = hole_stop
    return result


def chunked(spans: Iterable[Span], size: int) -> Iterator[Span]:
    """Cut spans into pieces of at most `size` samples."""
    for start, stop in spans:
        for first in range(start, stop, size):
            yield first, min(first + size, stop)


def slices(length: int, size: int) -> list[slice]:
    """Cut an axis into pieces of at most `size`."""
    return [slice(first, first + size) for first in range(0, length, size)]


def containing(spans: Sequence[Span], sample: int) -> int:
    """Return the index of the span that holds a sample."""
    return bisect_right(spans, sample, key=lambda span: span[0]) - 1


def total(spans: Iterable[Span]) -> int:
    """Count the samples in the spans."""
    return sum(stop - start for start, stop in spans)


def longest(spans: Iterable[Span]) -> int:
    """Count the samples in the longest span."""
    return max(stop - start for start, stop in spans)


def typical_span(spans: Iterable[Span]) -> int:
    """Return the length of the span that the median sample lies in."""
    lengths = np.sort([stop - start for start, stop in spans])
    return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])


def spread(spans: Sequence[Span], size: int, count: int) -> list[Span]:
    """Choose up to `count` pieces of `size` samples, evenly over the spans.

    Where no span is that long, the pieces are as long as the longest span.
    """
    size = min(size, longest(spans))
    firsts = [0, *accumulate((stop - start) // size for start, stop in spans)]
    count = min(count, firsts[-1])
    step, pieces = (firsts[-1] - 1) / max(count - 1, 1), []
    for chosen in (round(index * step) for index in range(count)):
        which = bisect_right(firsts, chosen) - 1
        start = spans[which][0] + size * (chosen - firsts[which])
        pieces.append((start, start + size))
    return pieces
