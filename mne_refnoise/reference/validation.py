"""Scoring methods on blocks of time that their fit did not see, band by band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core import spans
from ..core.spans import Span
from ..core.spectra import block_power, decibels, standard_bands
from .brain import BRAIN_BAND_TOP, Head
from .candidates import NOTHING, Candidate, as_bins
from .cross_spectra import SHORTEST_WINDOW
from .tracks import Tracks, require_finite

_LONGEST_EXCERPT = 64.0  # seconds that are validated on, in four pieces
_LONGEST_BLOCK = 1.0  # seconds
_HELD_OUT = 8  # one block in so many
_MOST_FOLDS = 4
_LINE_HALF_WIDTH = 2  # bins
_MOST_LINES = 6
_LEAST_GAIN = 0.1  # dB
_LEAST_UNGUARDED_GAIN = 0.5  # dB, where it could be brain signal that goes
MOST_BRAIN_LOSS = 0.25
_WORTH_NO_GUARD = 3.0  # dB: what FDAF may pay to keep the brain's field unaltered
_WORTH_BRAIN_LOSS = 10.0  # dB: more than subtracting the brain could bring
_MOST_FLOOR_RISE = 0.2  # dB
_PRICE_OF_SLIDING = 0.4  # dB: it is slower, and overfits the data that it cleans
_CHANGING = 3.0  # dB by which sliding FDAF beats fixed FDAF in a changing room
_TIE = 0.15  # dB
_LUCK = 6.0  # dB times the number of spectral values, that chance alone can gain


@dataclass
class Scores:
    """The power that each method leaves in the held-out blocks.

    Attributes
    ----------
    power : dict of ndarray, shape (n_signal, n_bins)
        By method, in units of each channel's noise floor.
    brain_loss : dict of ndarray, shape (n_bins,)
        The part of the brain's field that each subtracts, where that is known.
    """

    power: dict[str, np.ndarray]
    brain_loss: dict[str, np.ndarray]
    freqs: np.ndarray
    n_blocks: int

    def change(self, method: str, bins: slice) -> float:
        """Return the change in dB within some bins, over all channels."""
        after, before = (self.power[name][:, bins].sum() for name in (method, NOTHING))
        return float(decibels(after, before))

    def total_change(self, methods: list[str], bands: list[slice]) -> float:
        """Return the change in dB with one method for each band."""
        pairs = zip(methods, bands, strict=True)
        left = sum(self.power[method][:, bins].sum() for method, bins in pairs)
        return float(decibels(left, self.power[NOTHING].sum()))

    def worst_rise(self, method: str, bins: slice) -> float:
        """Return how far the typical channel rises, or the floor in part of a band."""
        after, before = (self.power[name][:, bins] for name in (method, NOTHING))
        rises = [np.median(decibels(after.sum(axis=1), before.sum(axis=1)))]
        by_bin = decibels(after.sum(axis=0), before.sum(axis=0))
        parts = np.array_split(by_bin, max(len(by_bin) // 4, 1))
        rises += [np.median(part) for part in parts]
        return float(max(rises))


def excerpt(tracks: Tracks) -> Tracks:
    """Limit a long recording to pieces from all over it, to bound the work."""
    most = round(_LONGEST_EXCERPT * tracks.sfreq)
    if spans.total(tracks.spans) <= most:
        return tracks
    pieces = list(spans.chunked(tracks.spans, most // 4))
    count = round(len(pieces) * most / spans.total(tracks.spans))
    chosen = np.unique(np.linspace(0, len(pieces) - 1, count).round().astype(int))
    return tracks.within([pieces[index] for index in chosen])


def _folds(within: list[Span], size: int) -> list[list[Span]]:
    blocks = [(a, b) for a, b in spans.chunked(within, size) if b - a == size]
    # A long recording has blocks enough in every other fold.
    stride = 1 if len(blocks) < 4 * _HELD_OUT else _HELD_OUT // _MOST_FOLDS
    return [blocks[i::_HELD_OUT] for i in range(0, min(_HELD_OUT, len(blocks)), stride)]


def held_out_scores(
    tracks: Tracks, candidates: dict[str, Candidate], head: Head, window: int
) -> Scores:
    """Fit each candidate without some blocks, of a window or less, and score those."""
    size = min(
        window, _LONGEST_BLOCK * tracks.sfreq, spans.total(tracks.spans) / _HELD_OUT
    )
    size = max(int(size), SHORTEST_WINDOW)
    brain_loss = {}
    freqs = np.fft.rfftfreq(size, 1 / tracks.sfreq)
    names = [NOTHING, *candidates]
    power = {name: np.zeros((tracks.n_signal, len(freqs))) for name in names}
    folds = _folds(tracks.spans, size)
    for held_out in folds:
        training = tracks.within(spans.without(tracks.spans, held_out))
        blocks = [
            tracks.signal(start, stop) - tracks.signal_level(start)[:, np.newaxis]
            for start, stop in held_out
        ]
        untouched = block_power(np.array(blocks)).sum(axis=0)
        require_finite(untouched)
        power[NOTHING] += untouched
        for name, candidate in candidates.items():
            filters = candidate.fit(training) if training.spans else None
            if filters is None:
                power[name] += untouched
                continue
            if name not in brain_loss and not candidate.spares_brain:
                loss = head.subtracted(as_bins(filters, window))
                if loss is not None:
                    known = np.fft.rfftfreq(window, 1 / tracks.sfreq)
                    brain_loss[name] = np.interp(freqs, known, loss)
            read = candidate.estimate(training, filters).read
            for block, span in zip(blocks, held_out, strict=True):
                power[name] += block_power(block - read(*span))
            del read  # its filter bank would stay while the next is made
    floors = np.median(power[NOTHING], axis=1, keepdims=True)
    floors[floors == 0] = np.inf
    scaled = {name: values / floors for name, values in power.items()}
    return Scores(scaled, brain_loss, freqs, sum(map(len, folds)))


def bands_with_lines(scores: Scores, sfreq: float) -> list[slice]:
    """Return the standard bands as bins, with the strongest lines set apart.

    A method that wins on a line must not thereby take over the floor around it.
    """
    n_bins = len(scores.freqs)
    before = scores.power[NOTHING].sum(axis=0)
    best = np.min([power.sum(axis=0) for power in scores.power.values()], axis=0)
    gains = decibels(before, best)
    line_edges: list[int] = []
    reach = 2 * _LINE_HALF_WIDTH
    for peak in np.argsort(-gains):
        if gains[peak] < 3 or len(line_edges) == 2 * _MOST_LINES:
            break
        around = before[max(peak - reach, 0) : peak + reach + 1]
        if peak > reach and before[peak] == around.max() > 3 * max(around[[0, -1]]):
            line_edges += [peak - _LINE_HALF_WIDTH, peak + _LINE_HALF_WIDTH + 1]
    lines = list(zip(line_edges[::2], line_edges[1::2], strict=True))
    usual = np.searchsorted(scores.freqs, [low for low, _ in standard_bands(sfreq)])
    wanted = [e for e in usual if not any(a - 2 < e < b + 2 for a, b in lines)]
    edges = [0]
    for edge in sorted([2, *wanted, *line_edges]):
        if edges[-1] + 2 <= edge <= n_bins - 2:
            edges.append(int(edge))
    return list(map(slice, edges, [*edges[1:], n_bins]))


def with_one_window_each(
    scores: Scores, candidates: dict[str, Candidate], bands: list[slice]
) -> dict[str, Candidate]:
    """Keep the best window of each sliding method; each more would be a full pass."""

    def total(name: str) -> float:
        return sum(min(scores.change(name, bins), 0) for bins in bands)

    kept = dict(candidates)
    for guarded in (True, False):
        alike = [n for n, c in kept.items() if c.window and c.spares_brain == guarded]
        for name in sorted(alike, key=total)[1:]:
            del kept[name]
    return kept


def _is_changing(scores: Scores, candidates: dict[str, Candidate]) -> bool:
    """Tell whether refitting clearly pays somewhere: fixed weights will not last."""
    bands = [slice(first, first + 4) for first in range(2, len(scores.freqs) - 4, 4)]
    return any(
        scores.change(name, bins) < min(scores.change("FDAF", bins), 0) - _CHANGING
        for name, candidate in candidates.items()
        if candidate.window and candidate.spares_brain
        for bins in bands
    )


def choose(
    scores: Scores, candidates: dict[str, Candidate], bins: slice, has_brain: bool
) -> str:
    """Name the most trusted of the methods that do best in a band, and no harm.

    `has_brain` says that the references were found to see the brain in this band.
    """
    luck = _LUCK / scores.n_blocks / (bins.stop - bins.start)
    price = _PRICE_OF_SLIDING * (-1 if _is_changing(scores, candidates) else 1)
    changes = {
        name: change + price * bool(candidates[name].window)
        for name in candidates
        if (change := scores.change(name, bins)) < -max(_LEAST_GAIN, luck)
        and scores.worst_rise(name, bins) < _MOST_FLOOR_RISE + luck
    }
    if scores.freqs[bins.start] < BRAIN_BAND_TOP:
        # Lower power is no gain where it is the brain that goes.
        safe = min([0, *(c for n, c in changes.items() if candidates[n].spares_brain)])
        for name in [name for name in changes if not candidates[name].spares_brain]:
            loss = scores.brain_loss[name][bins] if name in scores.brain_loss else 0
            risky = has_brain or np.mean(loss) > MOST_BRAIN_LOSS
            margin = _WORTH_BRAIN_LOSS if risky else _WORTH_NO_GUARD * (safe < 0)
            if changes[name] > safe - max(margin, _LEAST_UNGUARDED_GAIN):
                del changes[name]
    good_enough = min(min(changes.values(), default=0) + _TIE + luck, 0)
    return next((name for name in changes if changes[name] <= good_enough), NOTHING)
