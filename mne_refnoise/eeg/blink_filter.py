"""Removing blinks and saccades from EEG, with no EOG channel."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..core import spans
from ..core.channels import Picks
from ..core.figures import finish
from ..core.messages import Verbose, counted, listed, warn
from ..core.recording import Inst, Recording, as_slice
from ..core.streaming import Blocks
from ..core.transformer import Transformer
from .blink_plot import plot_blink_filter
from .electrodes import eeg_names
from .eye_events import event_spans
from .eye_filter import EyeFilter, Stretch
from .eye_learning import learn_filter
from .eye_places import could_be_ocular
from .eye_sources import EyeSources, find_sources
from .octaves import Cosines
from .slow_view import SlowView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOWEST_RATE = 40.0
_EXAMPLE_SECONDS = 10.0
# A pulse under this share of a full blink is cleaned, but not reported as one.
_LEAST_BLINK = 0.25


class BlinkFilter(Transformer):
    """Remove blinks and saccades from one or more EEG channels.

    The fit finds the scalp patterns whose waveforms look like blinks or saccades.
    The filter then takes from these patterns only the times and frequencies at
    which the eyes outweigh the EEG.

    Parameters
    ----------
    picks : str | list | slice | None
        The channels to learn from and to clean. None means the good EEG channels.
    info : Info | None
        Describes the data if they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    annotations_ : Annotations
        Each ``blink`` and ``saccade`` in the good spans of the fitted data, ready
        for ``raw.set_annotations``. Epochs count as laid end to end.
    kinds_ : list of str
        For each source ``"blink"``, ``"saccade"``, or ``"companion"`` for a weaker
        pattern that comes with them. If it is empty, the filter changes nothing.
    patterns_ : ndarray, shape (n_channels, n_sources)
        Each source's size at each of ``ch_names_``; the largest is 1 or -1.

    See Also
    --------
    AdaptiveLineEnhancer : For rhythmic eye movement, and for use in real time.

    Notes
    -----
    Events are told by their shape, not by their size in volts. With few channels, a
    sharp, one-sided brain wave of 0.06 to 0.33 s, such as a vertex wave, can pass
    for a blink. Look at `plot` and ``annotations_``.
    """

    _fitted = (
        *Transformer._fitted,
        *("annotations_", "kinds_", "patterns_", "state_", "example_"),
    )
    _kinds = ("Raw", "Epochs")

    def __init__(
        self,
        *,
        picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.picks = picks
        self.info = info
        self.verbose = verbose

    def _fit(self, recording: Recording) -> None:
        if recording.sfreq < _LOWEST_RATE:
            raise ValueError(
                f"Blinks cannot be told from EEG at a sampling rate of "
                f"{recording.sfreq:g} Hz. Use data at {_LOWEST_RATE:g} Hz or more."
            )
        names, usable = recording.usable(eeg_names(recording.info, self.picks))
        view = SlowView(recording, names)
        pieces = [view.read(*span) for span in view.training_spans(usable)]
        sizes = np.max([np.ptp(piece, axis=1) for piece in pieces], axis=0)
        levels = np.max([np.abs(piece[:, 0]) for piece in pieces], axis=0)
        is_live = sizes > 1e-12 * levels
        if not is_live.any():
            raise ValueError(
                f"All channels are flat ({listed(names)}). Choose others with picks."
            )
        if not is_live.all():
            warn(f"Leaving out {listed(np.array(names)[~is_live])}: flat.")
        self.ch_names_ = np.array(names)[is_live].tolist()
        scale = float(np.median(sizes[is_live]))
        live = as_slice(np.flatnonzero(is_live))
        pieces = [piece[live] for piece in pieces]
        spectra = [Cosines.of_eeg(piece, view.sfreq) for piece in pieces]
        for spectrum in spectra:
            spectrum.values[:] /= scale

        sources = find_sources(spectra, partial(could_be_ocular, self.ch_names_))
        self.state_: dict[str, Any] = {}
        self.kinds_: list[str] = []
        self.patterns_ = np.empty((len(self.ch_names_), 0))
        if sources is None:
            warn(
                "Found no blinks or saccades, so the data will be left unchanged. If "
                "there are some, include a frontal channel and fit on a longer "
                "stretch; for rhythmic eye movement use AdaptiveLineEnhancer."
            )
        else:
            self.state_ = {
                "scale": scale,
                "sources": asdict(sources),
                "filter": asdict(learn_filter(spectra, sources)),
            }
            self.patterns_ = sources.patterns
            n_companions = self.patterns_.shape[1] - len(sources.kinds)
            self.kinds_ = sources.kinds + ["companion"] * n_companions
        self.annotations_ = self._annotations(recording)
        self.example_ = self._example(pieces, view.sfreq, scale)

    def _view(self, recording: Recording) -> tuple[SlowView, np.ndarray]:
        """Return the channels to read, and the matrix that gives all from these."""
        names = np.array(self.ch_names_)
        is_good = ~np.isin(names, recording.info["bads"])
        if not is_good.any():
            raise ValueError(
                f"All of the model's channels ({listed(names)}) are marked as bad. "
                "Fit again on good ones."
            )
        mixing = np.eye(len(names))
        if not is_good.all():
            warn(f"Leaving {listed(names[~is_good])} unchanged: marked as bad.")
            sources = EyeSources(**self.state_["sources"])
            mixing = sources.from_some_channels(is_good)
        return SlowView(recording, names[is_good].tolist()), mixing / self.state_[
            "scale"
        ]

    def _waveforms(self, data: Cosines, sfreq: float) -> np.ndarray:
        """Return the sources in the recording's unit, from data in the model's."""
        stretch = Stretch(data, EyeSources(**self.state_["sources"]))
        waves = EyeFilter(**self.state_["filter"]).waveforms(stretch)
        return waves.sampled(round(data.seconds * sfreq)) * self.state_["scale"]

    def _clean(self, recording: Recording) -> Blocks:
        rows = recording.rows(self.ch_names_)
        if not self.kinds_:
            yield from recording.chunks(rows, recording.segments)
            return
        view, mixing = self._view(recording)
        patterns = self.patterns_ * np.isin(rows, view.rows)[:, None]
        n_skipped = 0
        for window in view.windows():
            if window.context is None:
                n_skipped += spans.total([window.core])
                yield from recording.chunks(rows, [window.core])
                continue
            data = Cosines.of_eeg(view.read(*window.context), view.sfreq)
            waves = self._waveforms(data.mixed(mixing), view.sfreq)
            waves = view.at_full_rate(waves, window, window.context[0])
            for start, block in recording.chunks(rows, [window.core]):
                first = start - window.core[0]
                eyes = patterns @ waves[:, first : first + block.shape[1]]
                yield start, np.subtract(block, eyes, out=eyes)
        if n_skipped > 0.1 * recording.n_times:
            warn(
                f"{n_skipped / recording.n_times:.0%} of the samples were left "
                "unchanged: a channel is NaN there, or the stretch is under 0.25 s. "
                "Mark such channels as bad, or clean before cutting epochs."
            )

    def annotate(self, inst: Inst) -> mne.Annotations:
        """Find the blinks and saccades in other data, as ``annotations_`` does.

        Parameters
        ----------
        inst : Raw | Epochs | ndarray
            Data with the channels of the fit, not yet cleaned.

        Returns
        -------
        annotations : Annotations
            Each ``blink`` and ``saccade`` outside BAD spans.
        """
        self._check_fitted()
        recording = self._open(inst)
        self._check_compatible(recording)
        return self._annotations(recording)

    def _annotations(self, recording: Recording) -> mne.Annotations:
        events = self._events(recording) if self.kinds_ else []
        onsets = np.array([start for start, _, _ in events]) / recording.sfreq
        durations = np.array([size for _, size, _ in events]) / recording.sfreq
        date = None
        if isinstance(recording.inst, mne.io.BaseRaw):
            date = recording.info["meas_date"]
            onsets += 0 if date is None else recording.inst.first_time
        return mne.Annotations(onsets, durations, [kind for *_, kind in events], date)

    def _events(self, recording: Recording) -> list[tuple[int, int, str]]:
        """Return the first sample, the length and the kind of each event."""
        sources = EyeSources(**self.state_["sources"])
        view, mixing = self._view(recording)
        # Only the few spatial filters that find events need to be transformed.
        watched = np.vstack([sources.detectors, sources.monitors])
        rows = np.eye(len(watched))
        sources.detectors, sources.monitors = np.split(rows, [len(sources.kinds)])
        events, heights = [], []
        for core, context in view.windows():
            if context is None or not spans.clipped(recording.good, *core):
                continue
            data = Cosines.of_eeg(watched @ mixing @ view.read(*context), view.sfreq)
            outlines, presence = sources.sketch(data, sources.unrest(data))
            step = data.seconds * recording.sfreq / presence.shape[1]
            for kind, outline, row in zip(
                sources.kinds, outlines, presence, strict=True
            ):
                for first, last in event_spans(row):
                    start = context[0] + round(first * step)
                    stop = min(context[0] + round(last * step), context[1])
                    if core[0] <= start < core[1]:
                        events.append((start, stop - start, kind))
                        is_blink = kind == "blink"
                        heights.append(
                            outline[first:last].max() if is_blink else np.inf
                        )
        blinks = [height for height in heights if height < np.inf]
        least = _LEAST_BLINK * np.quantile(blinks, 0.8) if blinks else 0
        return list(compress(events, np.array(heights) >= least))

    def _example(
        self, pieces: list[np.ndarray], sfreq: float, scale: float
    ) -> dict[str, Any]:
        """Keep a few seconds of the most affected channel, for `plot`."""
        row, detector = 0, np.eye(len(self.ch_names_))[0]
        if self.kinds_:
            row = int(np.abs(self.patterns_[:, 0]).argmax())
            detector = self.state_["sources"]["detectors"][0]
        piece = max(pieces, key=lambda part: np.ptp(detector @ part))
        lag, wave = round(0.15 * sfreq), detector @ piece
        peak = lag + int((wave[lag:] - wave[:-lag]).argmax())
        size = round(_EXAMPLE_SECONDS * sfreq)
        first = max(min(peak - size // 2, piece.shape[1] - size), 0)
        lead_in = min(first, size // 2)
        piece = piece[:, first - lead_in : first + size + size // 2]
        before = after = piece[row]
        if self.kinds_:
            waves = self._waveforms(Cosines.of_eeg(piece / scale, sfreq), sfreq)
            after = before - self.patterns_[row] @ waves[:, : len(before)]
        traces = np.array([before, after])[:, lead_in : lead_in + size]
        traces -= np.median(traces[1])
        return {"channel": self.ch_names_[row], "sfreq": sfreq, "traces": traces}

    def _summary(self) -> str:
        channels = counted(len(self.ch_names_), "channel")
        if not self.kinds_:
            return f"no eye activity found in {channels}, nothing removed"
        counts = Counter(self.annotations_.description)
        found = [counted(counts[k], k) for k in self.kinds_ if k != "companion"]
        return f"{' and '.join(found)} in {channels}"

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
        """Plot a stretch before and after, the sources' patterns and their events.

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
        return finish(plot_blink_filter(self, self._summary()), show)
