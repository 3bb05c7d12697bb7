"""What SAM looks at: the channels, and the time windows or conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..core import spans
from ..core.channels import (
    Picks,
    compensation_grade,
    good_names,
    picked_names,
    without_flat,
)
from ..core.checks import check_number
from ..core.messages import listed, warn
from ..core.recording import Inst, Recording
from ..core.spans import Span
from ..sensors.lead_fields import meg_names
from .samples import Samples, time_axis

MIN_CHANNELS = 4


@dataclass(frozen=True)
class Selection:
    """SAM's parameters that choose among the samples."""

    band: Any
    tmin: float | None
    tmax: float | None
    active: Any
    control: Any

    def given(self) -> list[str]:
        """Return the names of those that are set."""
        return [name for name, value in vars(self).items() if value is not None]

    def states(
        self, recording: Recording, other: Recording | None
    ) -> list[tuple[Recording, list[Span]]]:
        """Return the active spans and any control spans, each with their recording."""
        window = (self.tmin, self.tmax)
        active = _select(recording, "active", self.active, window)
        if other is None and self.control is None:
            return [(recording, active)]
        control = _select(other or recording, "control", self.control, window)
        if other is None and self.active is None:
            active = spans.without(active, control)
        return [(recording, active), (other or recording, control)]


@dataclass(frozen=True)
class Reader:
    """Reads data for a fitted model, and refuses what its weights do not hold for."""

    names: list[str]
    grade: int
    selection: Selection
    info: mne.Info | None  # describes an array

    def whole(self, inst: Inst, with_bad: bool = False) -> Samples:
        """Return all of the data. Each BAD span is filtered alone, or left out."""
        recording = self._open(inst)
        usable = recording.finite(self.names)
        if with_bad:
            usable = sorted(usable + spans.without(recording.segments, recording.good))
        return self._samples(recording, usable, recording.segments)

    def states(self, inst: Inst, control: Inst) -> list[Samples]:
        """Return the active and any control state, as the fit chose them."""
        if inst is None:
            raise ValueError(
                "This needs samples, which a covariance or a model file does not hold. "
                "Give the data as inst."
            )
        other = None if control is None else self._open(control)
        states = self.selection.states(self._open(inst), other)
        usable = {recording: recording.finite(self.names) for recording in dict(states)}
        return [self._samples(own, usable[own], chosen) for own, chosen in states]

    def _open(self, inst: Inst) -> Recording:
        recording = Recording(inst, self.info, dropouts=True)
        recording.rows(self.names)
        if (grade := compensation_grade(recording.info)) != self.grade:
            raise ValueError(
                f"SAM's lead fields are for compensation grade {self.grade}, but the "
                f"data are at grade {grade}. Bring them to the same, or fit again."
            )
        if bad := [name for name in self.names if name in recording.info["bads"]]:
            warn(
                f"The weights use {listed(bad)}, bad in these data. Fit again without."
            )
        return recording

    def _samples(
        self, recording: Recording, usable: list[Span], chosen: list[Span]
    ) -> Samples:
        samples = Samples(recording, self.names, usable, chosen, self.selection.band)
        if not samples.spans:
            raise ValueError(
                "Every sample is annotated BAD, or NaN in a channel that the weights "
                "use. Remove the annotations, or fit again without that channel."
            )
        return samples


def _select(recording: Recording, name: str, part: Any, window: Any) -> list[Span]:
    """Return the spans of a time window, a condition, or with None of `window`."""
    if part is not None and not isinstance(part, str):
        return _window_spans(recording, name, part)
    chosen = _window_spans(recording, "(tmin, tmax)", window)
    if part is None:
        return chosen
    return [
        piece
        for span in _condition_spans(recording, name, part)
        for piece in spans.clipped(chosen, *span)
    ]


def _window_spans(recording: Recording, name: str, window: Any) -> list[Span]:
    """Cut a window from every epoch, with both ends included as in MNE's ``crop``."""
    if not isinstance(window, Sequence | np.ndarray) or len(window) != 2:
        raise ValueError(
            f"{name} must be (start, end) in seconds or a condition, not {window!r}."
        )
    first_time, length = time_axis(recording)
    first_sample = round(first_time * recording.sfreq)
    start, end = (
        default
        if time is None
        else round(check_number(name, time) * recording.sfreq) - first_sample
        for time, default in zip(window, (0, length - 1), strict=True)
    )
    if not -1 <= start < end <= length:
        last_time = first_time + (length - 1) / recording.sfreq
        raise ValueError(
            f"{name} must be a rising pair of times within the data, which run from "
            f"{first_time:g} to {last_time:g} s, not {tuple(window)}."
        )
    return [
        (epoch + max(start, 0), epoch + min(end + 1, length))
        for epoch in range(0, recording.n_times, length)
    ]


def _condition_spans(recording: Recording, name: str, condition: str) -> list[Span]:
    inst = recording.inst
    found, known = [], []
    if isinstance(inst, mne.BaseEpochs):
        known = list(inst.event_id)
        keys = mne.event.match_event_names(known, [condition], on_missing="ignore")
        is_meant = np.isin(inst.events[:, 2], [inst.event_id[key] for key in keys])
        found = [recording.segments[epoch] for epoch in np.flatnonzero(is_meant)]
    elif isinstance(inst, mne.io.BaseRaw):
        lasting = inst.annotations[inst.annotations.duration > 0]
        known = sorted(set(lasting.description))
        marks = lasting[lasting.description == condition]
        starts = np.round((marks.onset - inst.first_time) * recording.sfreq)
        stops = starts + np.round(marks.duration * recording.sfreq)
        found = spans.merged(zip(map(int, starts), map(int, stops), strict=True))
    if not found:
        raise ValueError(
            f"{name}: the data have no condition {condition!r}. Name an event of "
            "Epochs, or annotations of a Raw that have a duration (here: "
            f"{listed(known) or 'none'}), or give (start, end) in seconds."
        )
    return found


def choose_channels(
    info: mne.Info, picks: Picks, sources: Any, noise_cov: Any
) -> list[str]:
    """Return the good MEG channels that are picked, and in any Forward or noise_cov."""
    if not (names := meg_names(info)):
        types = ", ".join(info.get_channel_types(unique=True))
        raise ValueError(
            f"SAM needs MEG channels, and this recording has only {types}. For "
            "EEG, use mne.beamformer.make_lcmv."
        )
    if picks is not None:
        picked = picked_names(info, picks)
        names = [name for name in names if name in picked]
    if len(names := good_names(info, names)) < MIN_CHANNELS:
        raise ValueError(
            f"SAM needs at least {MIN_CHANNELS} good MEG channels, and has "
            f"{len(names)}. Check picks and info['bads']."
        )
    if isinstance(sources, mne.Forward):
        names = covered(names, sources.ch_names, sources["info"]["bads"], "the Forward")
        ours, theirs = compensation_grade(info), compensation_grade(sources["info"])
        if ours != theirs:
            raise ValueError(
                f"The Forward is for compensation grade {theirs}, but the data are at "
                f"grade {ours}. Compute it from this recording's Info."
            )
    if isinstance(noise_cov, mne.Covariance):
        names = covered(names, noise_cov.ch_names, noise_cov["bads"], "noise_cov")
    return names


def covered(names: list[str], held: list[str], bads: list[str], what: str) -> list[str]:
    """Return the channels that a Forward or a Covariance holds and calls good."""
    good = set(held) - set(bads)
    if not good.intersection(names):
        raise ValueError(
            f"None of the MEG channels ({listed(names, 3)}) is in {what}. Compute it "
            "from a recording with the same channel names."
        )
    if left_out := [name for name in names if name not in good]:
        warn(f"Leaving out {listed(left_out)}: missing or bad in {what}.")
    return [name for name in names if name in good]


def live(names: list[str], is_live: np.ndarray) -> list[str]:
    """Leave out the channels that never move, which would pass for noiseless."""
    if is_live.sum() < MIN_CHANNELS:
        raise ValueError(
            f"Only {is_live.sum()} MEG channels are usable and not flat, and SAM needs "
            f"at least {MIN_CHANNELS}. Check the recording, the window and the bads."
        )
    return without_flat(names, is_live)
