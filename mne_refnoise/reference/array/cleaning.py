"""Subtracting what an array stage estimates, a chunk at a time."""

from __future__ import annotations

from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
import scipy.fft

from ...core import spans
from ...core.projection import Projection
from ...core.recording import Recording
from ...core.spans import Span
from ...core.streaming import Blocks
from ...core.threads import for_each
from ..filtering.fir import taps_of_bins
from ..filtering.padding import continuation, error_filters
from ..filtering.references import runs_across_dropouts, segment_mean
from ..harm import HarmCheck
from ..mains.stage import MainsFit
from ..mains.subtraction import clean_mains
from .covariances import Reader
from .stage import ArrayFit

_MARGINS_PER_CHUNK = 4  # fewer waste time on the overlap; more take memory


def clean_stage(
    stage: ArrayFit | MainsFit, recording: Recording, earlier: Blocks | None = None
) -> Blocks:
    """Yield the cleaned signal channels.

    An array stage takes `earlier`, if given, for the samples of its channels.
    """
    # What has been projected out of the data must not come back.
    projection, projector = Projection.of(recording.info, stage.names), None
    if stage.found and set() < set(projection.ch_names) <= set(stage.names):
        projector = projection.matrix(stage.names)
    if isinstance(stage, MainsFit):
        for start, block in clean_mains(stage, recording):
            if projector is not None:
                finite = np.isfinite(block).all(axis=0)
                block = np.where(finite, projector @ np.where(finite, block, 0), block)
            yield start, block
    elif stage.found:
        stage = stage if projector is None else stage.projected(projector)
        yield from _clean_array(stage, recording, earlier)
    else:
        rows = recording.rows(stage.names[: stage.n_signal])
        yield from recording.chunks(rows, recording.segments)


def _clean_array(fit: ArrayFit, recording: Recording, earlier: Blocks | None) -> Blocks:
    """Filter without drawing on channels that are bad, flat or NaN here."""
    is_live = recording.live(fit.names)
    is_sound = is_live & ~np.isin(fit.names, recording.info["bads"])
    bank = _FilterBank(fit, is_sound)
    bank.patterns[~is_live[: fit.n_signal]] = 0
    recorded = partial(recording.read, recording.rows(fit.names))
    good, segments = recording.good, recording.segments
    read: Reader = recorded if earlier is None else _Buffer(earlier, bank.margin)

    def complete(start: int, stop: int) -> np.ndarray:
        """Skip any channel's gaps: means over different times are no one field."""
        finite = np.isfinite(block := recorded(start, stop))
        return block if finite.all() else block[:, finite[is_sound].all(axis=0)]

    # Continuous data keep their means, as under the reference methods. An epoch's mean
    # is mostly drift and is filtered, unless references have left it: that mean field
    # is unlike anything that this stage was fitted on.
    keeps_means = recording.kind == "Raw" or earlier is not None
    runs = runs_across_dropouts(recording)  # a dropout's two sides share their mean
    mean = lru_cache(1)(lambda run: segment_mean(complete, run, good, recording))
    harm = HarmCheck(recording.sfreq, fit.n_signal, good)
    size = max(recording.chunk_size, _MARGINS_PER_CHUNK * bank.margin)
    bad = set(spans.without(segments, good))
    for span in sorted([*good, *bad]):
        segment = segments[spans.containing(segments, span[0])]
        # Good spans draw on nothing outside themselves; BAD ones on their segment.
        first, last = segment if span in bad else span
        level = np.zeros(len(is_sound))
        if keeps_means and segment not in recording.dropouts:
            level = mean(runs[spans.containing(runs, span[0])])
        for start, stop in spans.chunked([span], size):
            offset = max(start - bank.margin, first)
            block = read(offset, min(stop + bank.margin, last))
            cleaned = bank.cleaned(block, level, start - offset, stop - offset)
            harm.add(
                start, block[: fit.n_signal, start - offset : stop - offset], cleaned
            )
            yield start, cleaned
    if earlier is not None:
        next(earlier, None)  # lets that stage give its closing warnings
    harm.warn("ArrayDenoiser" if earlier is None else "AutoDenoiser", recording.info)


class _Buffer:
    """Reads overlapping spans of blocks that are computed once, in order."""

    def __init__(self, blocks: Blocks, reach: int) -> None:
        self._blocks, self._reach = blocks, reach
        self._held: list[tuple[int, int, np.ndarray]] = []

    def __call__(self, start: int, stop: int) -> np.ndarray:
        while not self._held or self._held[-1][1] < stop:
            first, block = next(self._blocks)
            self._held.append((first, first + block.shape[1], block))
        self._held = [held for held in self._held if held[1] > start - self._reach]
        return np.hstack(
            [x[:, max(start - a, 0) : stop - a] for a, _, x in self._held if a < stop]
        )


class _FilterBank:
    """Forms each band's virtual references, band-passes them and subtracts them."""

    def __init__(self, fit: ArrayFit, sound: np.ndarray) -> None:
        self._fit, self._sound = fit, sound
        self.patterns = np.hstack([fit.patterns(band) for band in fit.active])
        self._taps = taps_of_bins(np.array([fit.response(b) for b in fit.active]))
        self.margin = self._taps.shape[1] // 2
        counts = [band.interference.shape[1] for band in fit.active]
        self._rows = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))]
        self._weights = lru_cache(8)(self._weights_without)
        self._future = lru_cache(2)(self._future_of_order)
        self._responses = lru_cache(2)(partial(scipy.fft.rfft, self._taps))

    def _weights_without(self, rows: tuple[int, ...]) -> np.ndarray:
        sound = self._sound.copy()
        sound[list(rows)] = False
        return np.vstack([self._fit.weights(band, sound) for band in self._fit.active])

    def _future_of_order(self, order: int) -> np.ndarray:
        """Return the matrix that takes the last samples to those that follow."""
        filters = error_filters(self._fit.predictor[:, :order]).repeat(order + 1, 0)
        return continuation(np.eye(order + 1), filters, self.margin)

    def cleaned(
        self, block: np.ndarray, level: np.ndarray, start: int, stop: int
    ) -> np.ndarray:
        """Clean some of a block's samples; the others are their context.

        `level` holds each channel's offset, which passes unchanged.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            has_gaps = not np.isfinite(block.sum())
        if has_gaps:
            estimate = self._around_gaps(block - level[:, np.newaxis], start, stop)
        else:
            references = self._weights(()) @ block
            references -= (self._weights(()) @ level)[:, np.newaxis]
            estimate = self._interference(references, (start, stop))
        return np.subtract(block[: len(estimate), start:stop], estimate, out=estimate)

    def _around_gaps(self, block: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Estimate each stretch from the channels that are finite throughout it."""
        finite = np.isfinite(block)
        block = np.where(finite, block, 0)
        finite[~self._sound] = True
        changes = np.diff(finite[:, start:stop]).any(axis=0)
        pieces = []
        for a, b in pairwise([start, *(start + 1 + np.flatnonzero(changes)), stop]):
            runs = spans.runs(finite[finite[:, a]].all(axis=0))
            first, last = runs[spans.containing(runs, a)]
            first, last = max(first, a - self.margin), min(last, b + self.margin)
            weights = self._weights(tuple(np.flatnonzero(~finite[:, a])))
            references = weights @ block[:, first:last]
            pieces.append(self._interference(references, (a - first, b - first)))
        return np.hstack(pieces)

    def _interference(self, references: np.ndarray, span: Span) -> np.ndarray:
        """Estimate it over a span, predicting what the margins lack."""
        (start, stop), length = span, references.shape[1]
        n_fft = scipy.fft.next_fast_len(stop - start + 2 * self.margin, real=True)
        responses = self._responses(n_fft)
        before, after = self.margin - start, stop + self.margin - length
        order = min(self._fit.predictor.shape[1], length - 1)
        future = self._future(order) if before or after else np.empty((order + 1, 0))
        passed = np.empty((len(references), stop - start))

        def band_pass(band: int) -> None:
            known = references[self._rows[band]]
            head = known[:, order::-1] @ future[:, :before]
            tail = known[:, -order - 1 :] @ future[:, :after]
            spectra = scipy.fft.rfft(np.hstack([head[:, ::-1], known, tail]), n_fft)
            spectra *= responses[band]
            wide = scipy.fft.irfft(spectra, n_fft, overwrite_x=True)
            passed[self._rows[band]] = wide[:, 2 * self.margin :][:, : stop - start]

        for_each(band_pass, range(len(self._rows)))
        return self.patterns @ passed
