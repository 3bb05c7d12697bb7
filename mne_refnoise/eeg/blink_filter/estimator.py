"""Removing blinks and saccades from EEG, and leaving brain waves that resemble them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import mne
import numpy as np

from ...core import spans
from ...core.channels import Picks, good_names, picked_names, without_flat
from ...core.electrodes import eeg_names, eog_names
from ...core.figures import finish
from ...core.messages import Verbose, counted, listed, log, warn
from ...core.model_checks import Shape
from ...core.recording import Inst, Recording
from ...core.streaming import Blocks
from ...core.transformer import Transformer
from . import format_1
from .eye_model import Event, EyeModel, learn_eyes
from .gross_artefacts import foreign_channels, noisy_channels
from .outcome import Excerpts, Outcome
from .plot import plot_removed
from .scalp import Scalp
from .slow_view import SlowView, Window
from .sources import EyeSources
from .wiener import EyeFilter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOWEST_RATE = 40.0
_OVERRULE = "assume_frontal=True (--assume-frontal)"
_RESTLESS = 2.0  # s between events; the tails of a blink reach a second each way
# What the user must know, for each value of `evidence_`.
_CAVEATS = {
    "shape": (
        "These channels do not show how a wave falls off behind the eyes, so sharp "
        "brain waves cannot be told from blinks here, and may be removed with them. "
        "Only rhythmic runs are sure to stay. Check against the original, or give "
        "10-20 labels, positions or an EOG channel."
    ),
    "no channel": (
        "No channel is near the eyes and there is no EOG, so nothing is removed: what "
        "looks like a blink here may be a brain wave. Name an EOG channel with eog "
        f"(--eog), or overrule this with {_OVERRULE}."
    ),
    "none": (
        "Found no blinks or saccades, so the data will be left unchanged. Waves "
        "without the eyes' field do not count. If there are some, mark broken frontal "
        "channels as bad and fit on a longer stretch, or, if the labels are wrong, use "
        f"{_OVERRULE}. For rhythmic eye movement use AdaptiveLineEnhancer."
    ),
    "against": (
        "This model of release 0.1 removes a source that does not have the eyes' "
        "field, and may be brain activity. Fit again."
    ),
}
# What the fit found, for the cleaning that follows it in `fit_transform`. A Recording
# lasts for one call, so nothing here can be stale.
_ALREADY_CLEANED: WeakKeyDictionary[Recording, tuple[dict, Outcome]]
_ALREADY_CLEANED = WeakKeyDictionary()
_LONGEST_KEPT = 1200.0  # s, whose sources take about 10 MB


class BlinkFilter(Transformer):
    """Remove blinks and saccades from one or more EEG channels.

    The fit learns scalp patterns from events that have both the shape and the field
    of eye activity. The filter tests each wave against these patterns, and takes from
    those that pass only the times and frequencies at which the eyes outweigh the EEG.
    Waves that fail, such as spike-and-wave or K-complexes, stay and are listed.

    Parameters
    ----------
    picks : str | list | slice | None
        The channels to learn from and to clean. None means the good EEG channels.
    eog : "auto" | str | list | None
        The EOG channels, in any unit. They are read but not changed. ``"auto"`` finds
        them by type or by label, and None uses none.
    assume_frontal : bool
        Whether to ignore labels and positions, and tell events by shape alone. By
        default nothing is removed if no channel is near the eyes and there is no EOG.
    info : Info | None
        Describes the data if they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    annotations_ : Annotations
        Each ``blink`` and ``saccade`` in the good spans of the fitted data. Epochs
        count as laid end to end.
    spared_ : Annotations
        Likewise the large waves that failed the test and stay, as ``spared``.
    kinds_ : list of str
        For each source ``"blink"``, ``"saccade"``, ``"gaze"`` for smooth movement that
        only an EOG shows, or ``"companion"`` for a weak pattern that follows every
        blink. If it is empty, the filter changes nothing.
    patterns_ : ndarray, shape (n_channels, n_sources)
        Each source's size at each of ``ch_names_``; the largest is 1 or -1.
    eog_names_ : list of str
        The EOG channels that are read.
    evidence_ : str
        ``"field"`` if the field or the EOG shows the sources to be ocular, and
        ``"shape"`` if only their waveform does. With no source it is ``"none"``, or
        ``"no channel"`` if none is near the eyes. ``"against"`` marks a model of
        release 0.1 whose source fails today's test.
    n_left_ : int
        How many pulses in the fitted data still look like blinks after cleaning.

    See Also
    --------
    AdaptiveLineEnhancer : For rhythmic eye movement, and for use in real time.
    mne.preprocessing.EOGRegression : Subtracts the EOG, with the brain signal in it.

    Notes
    -----
    This is a research tool: check its result against the original. With unlabelled
    channels, or only frontal ones, a one-sided brain wave that is 0.06 to 0.38 s wide
    at half height can pass for a blink, and the fit warns of that.

    References
    ----------
    .. [1] Ahn, Cho and Kim. Multi-Channel EEG Adaptive Filter for EOG Removal on the
           Frontal Lobe. Its method needs rhythmic eye movement; this filter serves the
           same purpose for irregular events.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> from mne_refnoise.simulation.eyes import simulate_eyes
    >>> raw = simulate_eyes(duration=30).raw
    >>> model = rn.BlinkFilter(verbose=False).fit(raw)
    >>> model.kinds_, model.evidence_
    (['blink'], 'field')
    >>> clean = model.transform(raw)
    """

    _fitted = (
        *Transformer._fitted,
        *("annotations_", "spared_", "kinds_", "patterns_", "eog_names_", "evidence_"),
        *("n_left_", "places_", "excerpts_", "eyes_"),
    )
    _records = (*Transformer._records, EyeModel, EyeSources, EyeFilter, Excerpts)
    _may_be_nonfinite = ("places_",)
    _kinds = ("Raw", "Epochs")

    def __init__(
        self,
        *,
        picks: Picks = None,
        eog: Picks = "auto",
        assume_frontal: bool = False,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.picks = picks
        self.eog = eog
        self.assume_frontal = assume_frontal
        self.info = info
        self.verbose = verbose

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        super()._from_format_1(params, fitted)
        format_1.convert(fitted)

    def _shapes(self) -> dict[str, Shape]:
        n_channels = len(self.ch_names_)
        return {"patterns_": (n_channels, len(self.kinds_)), "places_": (n_channels, 2)}

    def _input_names(self) -> list[str]:
        return self.ch_names_ + self.eog_names_

    def _scalp(self, info: mne.Info, noisy: Sequence[str] = ()) -> Scalp:
        if self.assume_frontal:
            return Scalp.unknown(len(self.ch_names_), len(self.eog_names_))
        return Scalp.of(info, self.ch_names_, len(self.eog_names_), noisy)

    def _fit(self, recording: Recording) -> None:
        if recording.sfreq < _LOWEST_RATE:
            raise ValueError(
                f"Blinks cannot be told from EEG at a sampling rate of "
                f"{recording.sfreq:g} Hz. Use data at {_LOWEST_RATE:g} Hz or more."
            )
        pieces, sfreq = self._training_data(recording)
        scalp = self._scalp(recording.info)
        self.places_ = scalp.places
        self.eyes_ = self._learn(pieces, sfreq, scalp, recording.info)
        self.kinds_: list[str] = []
        self.patterns_ = np.empty((len(self.ch_names_), 0))
        self.annotations_, self.spared_ = (
            _annotations([], recording) for _ in range(2)
        )
        self.excerpts_: list[Excerpts] = []
        self.n_left_ = 0
        if self.eyes_ is None:
            self.evidence_ = "no channel" if scalp.is_far_from_eyes else "none"
            self.eog_names_: list[str] = []
        else:
            sources = self.eyes_.sources
            self.evidence_ = "field" if sources.is_confirmed else "shape"
            self.patterns_ = self.eyes_.patterns[: len(self.ch_names_)]
            n_companions = self.patterns_.shape[1] - len(sources.kinds)
            self.kinds_ = sources.kinds + ["companion"] * n_companions
            outcome = self._outcome(recording)
            self.annotations_ = _annotations(outcome.removed(), recording)
            self.spared_ = _annotations(outcome.spared(), recording)
            self.excerpts_, self.n_left_ = outcome.excerpts(), outcome.n_left()
        if self.evidence_ in _CAVEATS:
            warn(_CAVEATS[self.evidence_])

    def _learn(
        self, pieces: list[np.ndarray], sfreq: float, scalp: Scalp, info: mne.Info
    ) -> EyeModel | None:
        """Learn the eyes; if noisy electrodes hide the blinks, from the other ones."""
        if scalp.is_far_from_eyes:
            return None
        eyes = learn_eyes(pieces, sfreq, scalp)
        if _has_blinks(eyes):
            return eyes
        eeg = [piece[: len(self.ch_names_)] for piece in pieces]
        is_noisy = noisy_channels(eeg, sfreq) & scalp.is_placed
        noisy = np.array(self.ch_names_)[is_noisy].tolist()
        if not noisy or not (others := self._scalp(info, noisy)).shows_fall:
            return eyes
        if not _has_blinks(without := learn_eyes(pieces, sfreq, others)):
            return eyes
        warn(f"Judging the blinks' field without {listed(noisy)}: too noisy.")
        return without

    def _chosen(self, info: mne.Info) -> tuple[list[str], list[str]]:
        """Return the EEG and the EOG channels that the arguments ask for."""
        if isinstance(self.eog, str) and self.eog == "auto":
            named = np.array(self.picks, dtype=object).ravel().tolist()
            eog = [name for name in eog_names(info) if name not in named]
            if not (eeg := [x for x in eeg_names(info, self.picks) if x not in eog]):
                return eeg_names(info, self.picks), []
            return eeg, eog
        eog = [] if self.eog is None else picked_names(info, self.eog, "eog")
        if self.eog is not None and not (eog := good_names(info, eog)):
            raise ValueError(
                f"eog={self.eog!r} names no good channel. Name others, or use eog=None."
            )
        if not (eeg := [x for x in eeg_names(info, self.picks) if x not in eog]):
            raise ValueError(
                f"eog={self.eog!r} leaves no channel to clean. Name fewer."
            )
        return eeg, eog

    def _training_data(self, recording: Recording) -> tuple[list[np.ndarray], float]:
        """Settle the channels, and return stretches of them and their rate."""
        eeg, eog = self._chosen(recording.info)
        names, usable = recording.usable(eeg + eog)
        names = without_flat(names, recording.live(names))
        self.ch_names_ = [name for name in names if name in eeg]
        self.eog_names_ = [name for name in names if name in eog]
        if not self.ch_names_:
            raise ValueError(
                f"All EEG channels are flat or NaN ({listed(eeg)}). Choose others."
            )
        view = SlowView(recording, names)
        pieces = [view.read(*span) for span in view.training_spans(usable)]
        is_foreign = foreign_channels(pieces, self._scalp(recording.info).is_placed)
        if is_foreign.any():
            warn(
                f"Leaving {listed(np.array(self.ch_names_)[is_foreign])} unchanged: "
                "it shares no signal with the EEG."
            )
            self.ch_names_ = np.array(self.ch_names_)[~is_foreign].tolist()
            pieces = [np.delete(p, np.flatnonzero(is_foreign), axis=0) for p in pieces]
        if self.eog_names_:
            log(f"Reading the eyes at {listed(self.eog_names_)}")
        return pieces, view.sfreq

    def _view(self, recording: Recording) -> tuple[SlowView, Outcome]:
        """Return the good channels of the fit, and a record to fill."""
        assert self.eyes_ is not None
        if not good_names(recording.info, self.ch_names_):
            raise ValueError(
                f"All of the model's channels ({listed(self.ch_names_)}) are marked as "
                "bad. Fit again on good ones."
            )
        names = good_names(recording.info, self._input_names())
        if bads := [name for name in self._input_names() if name not in names]:
            warn(f"Leaving {listed(bads)} unchanged and unread: marked as bad.")
        view = SlowView(recording, names)
        return view, Outcome(self.eyes_, view.sfreq)

    def _activity(
        self, view: SlowView, window: Window, outcome: Outcome
    ) -> np.ndarray | None:
        """Return the sources' waveforms in a window, and record what they hold."""
        assert self.eyes_ is not None
        recording, (core, context) = view.recording, window
        if context is None:
            return None
        is_read = np.isin(recording.rows(self._input_names()), view.rows)
        data = self.eyes_.completed(view.read(*context), is_read)
        waves, events = self.eyes_.activity(data, view.sfreq)
        if spans.clipped(recording.good, *core):
            start, low, high = np.divide([context[0], *core], recording.sfreq)
            outcome.add(data, waves, events, start, (low, high))
        return waves

    def _outcome(self, recording: Recording) -> Outcome:
        """Clean the good spans only to see what that does."""
        view, outcome = self._view(recording)
        windows = [w for w in view.windows() if spans.clipped(recording.good, *w.core)]
        known = {}
        for window in windows:
            known[window] = self._activity(view, window, outcome)
            if recording.n_times > _LONGEST_KEPT * recording.sfreq:
                known.clear()
        if known:
            _ALREADY_CLEANED[recording] = known, outcome
        return outcome

    def _clean(self, recording: Recording) -> Blocks:
        rows = recording.rows(self.ch_names_)
        if self.eyes_ is None:
            yield from recording.chunks(rows, recording.segments)
            return
        view, outcome = self._view(recording)
        patterns = self.patterns_ * np.isin(rows, view.rows)[:, None]
        windows = view.windows()
        known, outcome = _ALREADY_CLEANED.pop(recording, ({}, outcome))
        for window in windows:
            if (waves := known.get(window)) is None:
                waves = self._activity(view, window, outcome)
            if window is windows[-1]:  # a reader need not come back after the last
                self._warn_of(outcome, windows, recording.n_times)
            if waves is None:
                yield from recording.chunks(rows, [window.core])
                continue
            waves = view.at_full_rate(waves, window)
            for start, block in recording.chunks(rows, [window.core]):
                first = start - window.core[0]
                eyes = patterns @ waves[:, first : first + block.shape[1]]
                yield start, np.subtract(block, eyes, out=eyes)

    def _warn_of(self, outcome: Outcome, windows: list[Window], n_times: int) -> None:
        """Tell what a cleaning has left."""
        skipped = spans.total(w.core for w in windows if w.context is None) / n_times
        if skipped > 0.1:
            warn(
                f"{skipped:.0%} of the samples were left unchanged: a channel is NaN "
                "there, or the stretch is under 0.25 s. Mark such channels as bad, or "
                "clean before cutting epochs."
            )
        if self.evidence_ == "against":
            warn(_CAVEATS["against"])
        spared = outcome.spared()
        onsets, durations = [e.onset for e in spared], [e.duration for e in spared]
        for sentence in _what_is_left(onsets, durations, outcome.n_left()):
            warn(sentence)

    def annotate(self, inst: Inst, *, spared: bool = False) -> mne.Annotations:
        """Find the events in other data, as ``annotations_`` lists those of the fit.

        Parameters
        ----------
        inst : Raw | Epochs | ndarray
            Data with the channels of the fit, not yet cleaned.
        spared : bool
            If True, list the waves that stay instead, as ``spared_`` does.

        Returns
        -------
        annotations : Annotations
            Each ``blink`` and ``saccade``, or each ``spared``, outside BAD spans.
        """
        self._check_fitted()
        recording = self._open(inst)
        self._check_compatible(recording)
        if self.eyes_ is None:
            return _annotations([], recording)
        outcome = self._outcome(recording)
        return _annotations(
            outcome.spared() if spared else outcome.removed(), recording
        )

    def _counts(self) -> str:
        counts = Counter(self.annotations_.description)
        found = [
            counted(counts[k], k) for k in ("blink", "saccade") if k in self.kinds_
        ]
        return " and ".join(found + ["smooth eye movement"] * ("gaze" in self.kinds_))

    def _summary(self) -> str:
        channels = counted(len(self.ch_names_), "channel")
        if self.evidence_ == "no channel":
            return f"none of {channels} is near the eyes, nothing removed"
        if not self.kinds_:
            return f"no eye activity found in {channels}, nothing removed"
        return f"{self._counts()} in {channels}"

    def _finding(self) -> str:
        if not self.kinds_:
            return "Nothing that could be shown to come from the eyes."
        counts = self._counts()
        return f"{counts[0].upper()}{counts[1:]}."

    def _brain_effect(self) -> str:
        if not self.kinds_:
            return "The blink filter alters nothing."
        if self.evidence_ != "field":
            return "Sharp brain waves may have been taken for blinks, and removed."
        onsets = self.annotations_.onset
        if len(onsets) > 1 and np.median(np.diff(onsets)) < _RESTLESS:
            return (
                "The eyes hardly rest, so frontal brain waves that are much smaller "
                "than their activity can lose half their size, without being listed."
            )
        return (
            "Only waves with the eyes' field are removed, along with the slow EEG that "
            "has the same field at those moments."
        )

    def _remarks(self) -> list[str]:
        remarks = [_CAVEATS[self.evidence_]] if self.evidence_ in _CAVEATS else []
        if self.eog_names_:
            remarks.append(f"EOG, read and left unchanged: {listed(self.eog_names_)}.")
        onsets, durations = self.spared_.onset, self.spared_.duration
        return remarks + _what_is_left(list(onsets), list(durations), self.n_left_)

    def _table(self) -> list[dict[str, Any]]:
        counts = Counter(self.annotations_.description)
        return [
            {
                "source": kind,
                "events": counts.get(kind, ""),
                "largest at": self.ch_names_[np.abs(pattern).argmax()],
            }
            for kind, pattern in zip(self.kinds_, self.patterns_.T, strict=True)
        ]

    def plot(self, *, show: bool = True) -> Figure:
        """Plot each source's pattern, and its average and largest events.

        The events are shown before and after cleaning. Below them is a time line of
        what was removed and what was spared.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            The figure.
        """
        self._check_fitted()
        figure = plot_removed(
            f"Blink filter: {self._summary()}",
            self.ch_names_,
            self.places_,
            self.patterns_,
            self.excerpts_,
            self.kinds_,
            [self.annotations_, self.spared_],
        )
        return finish(figure, show)


def _has_blinks(eyes: EyeModel | None) -> bool:
    return eyes is not None and "blink" in eyes.sources.kinds


def _annotations(events: list[Event], recording: Recording) -> mne.Annotations:
    onsets = np.array([event.onset for event in events])
    date = None
    if isinstance(recording.inst, mne.io.BaseRaw):
        date = recording.info["meas_date"]
        onsets += 0 if date is None else recording.inst.first_time
    durations, kinds = [e.duration for e in events], [e.kind for e in events]
    return mne.Annotations(onsets, durations, kinds, date)


def _what_is_left(
    onsets: list[float], durations: list[float], n_left: int
) -> list[str]:
    """Put the spared waves and the remaining blinks into sentences."""
    sentences = []
    if onsets:
        times = [
            f"{a:.1f}-{a + d:.1f} s" for a, d in zip(onsets, durations, strict=True)
        ]
        sentences.append(
            f"Spared {counted(len(times), 'episode')} of waves that could not be shown "
            f"to come from the eyes, and may be brain activity: {listed(times, 12)}. "
            "Some blinks within them may stay too."
        )
    if n_left:
        sentences.append(
            f"Blinks may still be there: {counted(n_left, 'pulse')} of their shape "
            "remain near the eyes. Mark broken channels as bad, and fit on these data."
        )
    return sentences
