"""Filters that are fitted again as the recording goes on."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from ...core import spans
from ...core.threads import for_row_groups
from .estimate import Estimate
from .fir import Filters
from .references import segment_mean
from .tracks import Tracks

_LEAST_GOOD = 0.25  # of a window; a fit to less would take much of the brain's signal


def sliding(
    tracks: Tracks,
    n_samples: float,
    refit: Callable[[Tracks], Filters | None],
    overall: Filters,
    band: np.ndarray | None = None,
) -> Estimate:
    """Refit in windows that overlap by half, and fade from each fit to the next.

    A window has `n_samples`, and `refit` fits the spans of the tracks that it is
    given. `overall` stands in where too little of a window is good, or `refit` gives
    None. `band` holds the taps of a filter that limits what is subtracted.
    """
    # Any longer window would have too little in it as well.
    length = round(min(n_samples, 2 * tracks.recording.n_times / _LEAST_GOOD))
    source = tracks.filtered(band)
    band_at_dc = 1.0 if band is None else band.sum()
    prefilter_at_dc = 1.0 if tracks.prefilter is None else tracks.prefilter.sum()

    @cache
    def signal_mean(segment: spans.Span) -> np.ndarray:
        return segment_mean(tracks.signal, segment, tracks.spans, tracks.recording)

    @lru_cache(maxsize=2)  # filter banks are large
    def fit(start: int, stop: int) -> tuple[Estimate, np.ndarray]:
        window = tracks.within(spans.clipped(tracks.spans, start, stop))
        has_enough = spans.total(window.spans) >= _LEAST_GOOD * length
        if not has_enough or (filters := refit(window)) is None:
            return overall.estimate(source), np.zeros((tracks.n_signal, 1))
        segment = tracks.segments[spans.containing(tracks.segments, start)]
        ref_level = prefilter_at_dc * tracks.refs.level(segment)
        usual = signal_mean(segment), ref_level
        offset = band_at_dc * _level_correction(window, usual, filters, overall)
        return filters.estimate(source), offset[:, np.newaxis]

    def courses(start: int, stop: int, as_recorded: bool) -> np.ndarray:
        first, last = tracks.segments[spans.containing(tracks.segments, start)]
        n_hops = max(round(2 * (last - first) / length), 1)
        hop = -(-(last - first) // n_hops)
        estimate = np.zeros((tracks.n_signal, stop - start))

        def add(knot: int) -> None:
            window_start = max(min(knot - length // 2, last - length), first)
            fitted, offset = fit(window_start, min(window_start + length, last))
            a, b = max(knot - hop + 1, start), min(knot + hop, stop)
            fade = np.cos(np.pi / 2 * (np.arange(a, b) - knot) / hop) ** 2
            own, total = (
                fitted.read(a, b, as_recorded),
                estimate[:, a - start : b - start],
            )

            def fade_in(rows: slice) -> None:
                total[rows] += fade * (own[rows] + offset[rows])

            for_row_groups(fade_in, tracks.n_signal, b - a)

        for knot in range(start - (start - first) % hop, stop + hop - 1, hop):
            add(knot)
        return estimate

    return Estimate(courses, None, tracks.chunk_size)


def _level_correction(
    window: Tracks,
    usual: tuple[np.ndarray, np.ndarray],
    local: Filters,
    overall: Filters,
) -> np.ndarray:
    """Return the offset that lets a window's own weights act on its mean or not.

    They are fitted to changes within the window. Drift from before it can be far
    larger, and would magnify their errors, so they take that over from the overall
    weights only as far as it brings the signal nearer to its usual level. `usual`
    holds the segment's means of the signal and of the references.
    """
    count = spans.total(window.spans)
    signal, references = np.zeros(window.n_signal), np.zeros(window.n_refs)
    for start, stop in spans.chunked(window.spans, window.chunk_size):
        signal += window.signal(start, stop).sum(axis=1) / count
        references += window.references(start, stop).sum(axis=1) / count
    references -= usual[1]
    difference = local.at_dc() - overall.at_dc()
    left = signal - usual[0] - overall.at_dc() @ references
    extra = difference @ references
    share = np.clip(left @ extra / (extra @ extra), 0, 1) if extra.any() else 0.0
    return (share - 1) * extra - difference @ usual[1]
