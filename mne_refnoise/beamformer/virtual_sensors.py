"""Weights applied to data: the sources' time courses."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist

from ..core import mne_private
from ..core.checks import check_memory, check_option
from ..core.provenance import add_note
from ..core.recording import Inst
from ..sensors.lead_fields import FieldModel, checked_positions, warn_if_outside
from . import equations
from .samples import Samples
from .scan import Block, Scanner
from .sources import Sources

_KEPT_INFO = (
    *("meas_date", "description", "subject_info", "experimenter"),
    *("highpass", "lowpass", "line_freq"),
)


def at_points(scanner: Scanner, sources: Sources, points: Any) -> Scanner:
    """Narrow a scanner to the ``points`` of `SAM.transform`."""
    points = [points] if isinstance(points, dict) else points
    if isinstance(points, list):
        points = [p["index"] if isinstance(p, dict) else p for p in points]
    numbers = np.atleast_1d(points)
    if numbers.ndim == 1 and numbers.dtype.kind in "iu":
        try:
            rows = sources.by_vertex(np.arange(len(sources.positions)))[numbers]
        except IndexError:
            raise ValueError(
                "points as whole numbers are rows of positions_, which has "
                f"{len(sources.positions)}. Give positions as floats, in metres."
            ) from None
        return scanner.subset(rows)
    places = checked_positions("points", points)
    if isinstance(scanner.fields, FieldModel):
        warn_if_outside(scanner.fields, places)
        return replace(scanner, positions=places)
    return scanner.subset(cdist(places, sources.positions).argmin(axis=1))


def channel_weights(
    scanner: Scanner, weight_norm: str | None, joint: bool = False
) -> np.ndarray:
    """Return (n_sources, n_channels), to apply to the channels as recorded."""
    if weight_norm is not None:
        check_option("weight_norm", weight_norm, ["unit-noise-gain"])
    whitener = scanner.spectrum.whitener
    check_memory(
        24 * len(scanner.positions) * whitener.shape[1],
        f"The weights of {len(scanner.positions):,} sources",
        "Use a wider spacing.",
    )
    if joint:
        weights = scanner.block(slice(None)).joint_weights()
    else:
        weights = scanner.map(Block.weights, len(whitener))
    return (equations.with_unit_noise(weights) if weight_norm else weights) @ whitener


def time_courses(
    scanner: Scanner, samples: Samples, weight_norm: str | None, joint: bool
) -> np.ndarray:
    """Return (n_epochs, n_sources, n_times), with NaN where nothing is usable."""
    n_sources, n_times = len(scanner.positions), samples.recording.n_times
    check_memory(
        8 * n_sources * n_times,
        f"The time courses of {n_sources:,} sources",
        "Choose some with points=, such as the peaks, or crop the data.",
    )
    weights, length = channel_weights(scanner, weight_norm, joint), len(samples.window)
    result = np.full((n_times // length, n_sources, length), np.nan)
    for epoch, times, block in samples.by_epoch():
        np.matmul(weights, block, out=result[epoch, :, times])
    return result


def as_channels(
    samples: Samples, data: np.ndarray, positions: np.ndarray, in_am: bool, note: str
) -> Inst:
    """Put virtual sensors in a container like the recording's, with its events."""
    recording, band, inst = samples.recording, samples.band, samples.recording.inst
    unit = FIFF.FIFF_UNIT_AM if in_am else FIFF.FIFF_UNIT_NONE  # FIF has no A m²
    names = [f"SAM {number:03d}" for number in range(1, len(positions) + 1)]
    info = mne.create_info(names, recording.sfreq, "misc")
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:3] = position
        channel["coord_frame"], channel["unit"] = FIFF.FIFFV_COORD_HEAD, unit
    kept = {name: deepcopy(recording.info[name]) for name in _KEPT_INFO}
    if band is not None:
        kept["highpass"] = max(kept["highpass"] or 0.0, band[0])
        kept["lowpass"] = min(kept["lowpass"] or np.inf, band[1])
    info = mne.Info({**info, **kept})  # a finished Info refuses the filter settings
    add_note(info, note)
    if isinstance(inst, mne.Evoked):
        return mne.EvokedArray(data[0], info, inst.tmin, inst.comment, inst.nave)
    if isinstance(inst, mne.BaseEpochs):
        epochs = mne.EpochsArray(
            data,
            info,
            inst.events,
            inst.tmin,
            inst.event_id,
            on_missing="ignore",
            metadata=inst.metadata,
            selection=inst.selection,
            drop_log=inst.drop_log,
            raw_sfreq=mne_private.event_rate(inst),
            verbose="error",
        )
        marks = inst.annotations
        return epochs.set_annotations(marks and _unbound(marks, 0), verbose="error")
    raw = mne.io.RawArray(data[0], info, inst.first_samp, verbose="error")
    # Without a date, MNE counts the onsets it is given from the first sample.
    shift = inst.first_time if inst.annotations.orig_time is None else 0
    return raw.set_annotations(_unbound(inst.annotations, shift), verbose="error")


def _unbound(marks: mne.Annotations, shift: float) -> mne.Annotations:
    """Copy annotations without their channels, which every virtual sensor mixes."""
    return mne.Annotations(
        marks.onset - shift,
        marks.duration,
        marks.description,
        marks.orig_time,
        extras=marks.extras,
    )
