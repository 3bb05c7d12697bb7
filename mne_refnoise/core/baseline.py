"""Noticing, as ``ICA.apply`` does, that a baseline correction no longer holds."""

from __future__ import annotations

import numpy as np

from . import spans
from .messages import warn
from .recording import Inst, Recording
from .spans import Span

_MOST_EPOCHS = 20  # a shift that matters shows in any few of them
_CLEAR_SHIFT = 0.3  # of a channel's standard deviation: visible in a plot of a trial


def declared_baseline(inst: Inst) -> Span | None:
    """Return the samples of ``inst.baseline``, if any are left."""
    if (baseline := getattr(inst, "baseline", None)) is None:
        return None
    inside = spans.runs((inst.times >= baseline[0]) & (inst.times <= baseline[1]))
    return inside[0] if inside else None


def baseline_levels(recording: Recording, rows: np.ndarray) -> np.ndarray | None:
    """Return the first epochs' means over their baseline, if they have one."""
    if recording.data is None or not (span := declared_baseline(recording.inst)):
        return None
    epochs = recording.data[:_MOST_EPOCHS]
    return np.array([epoch[rows, slice(*span)].mean(axis=1) for epoch in epochs])


def warn_if_shifted(
    levels: np.ndarray, cleaned: Recording, rows: np.ndarray, method: str
) -> None:
    """Compare cleaned data with the `baseline_levels` that they had."""
    assert cleaned.data is not None
    with np.errstate(invalid="ignore"):
        shifts = np.abs(baseline_levels(cleaned, rows) - levels).mean(axis=0)
        sizes = np.mean([e[rows].std(axis=1) for e in cleaned.data[:_MOST_EPOCHS]], 0)
    if np.any(shifts > _CLEAR_SHIFT * sizes):
        warn(
            f"{method} has shifted the baseline. Call apply_baseline(inst.baseline) "
            "on the result, or clean the continuous data first."
        )
