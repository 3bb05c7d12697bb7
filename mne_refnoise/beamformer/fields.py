"""SAM's lead fields, from a Forward or a head model, as a cleaning has left them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from ..core.channels import channel_types, compensation_grade, rows_of
from ..core.checks import check_band
from ..core.messages import listed, warn
from ..core.provenance import history
from ..core.spectra import BRAIN_BAND
from ..core.transformer import Transformer
from ..sensors.coils import placed_names
from ..sensors.lead_fields import FieldModel, device_to_head, field_model
from .head import Head


@dataclass(frozen=True)
class GivenFields:
    """The lead fields of a Forward."""

    gain: np.ndarray  # (n_channels, k, n_sources)
    axes: np.ndarray  # (k, 3, n_sources)


def given_fields(
    forward: mne.Forward, info: mne.Info, names: list[str], cleaning: Cleaning | None
) -> GivenFields:
    """Take a Forward's lead fields at some channels."""
    row = {name: i for i, name in enumerate(forward["sol"]["row_names"])}
    if cleaning:
        remedy = "give the cleaning's correct_forward() as sources instead"
        mixing, names = cleaning.rows(names, info, list(row), remedy)
    gain = forward["sol"]["data"][[row[name] for name in names]]
    if not np.isfinite(gain).all():
        raise ValueError(
            "The Forward holds NaN, as when references have no position. Compute it "
            "again with ignore_ref=True."
        )
    gain, n_sources = mixing @ gain if cleaning else gain, forward["nsource"]
    return GivenFields(
        gain=gain.reshape(len(gain), n_sources, -1).transpose(0, 2, 1),
        axes=forward["source_nn"].reshape(n_sources, -1, 3).transpose(1, 2, 0).copy(),
    )


def modelled_fields(
    head: Head, info: mne.Info, names: list[str], cleaning: Cleaning | None
) -> FieldModel:
    """Gather what it takes to compute the lead fields at some channels."""
    if cleaning:
        remedy = "keep them in the data, with their positions"
        mixing, names = cleaning.rows(names, info, placed_names(info), remedy)
    fields = field_model(info, names, head.model, head.origin, head.skull)
    return replace(fields, mixing=mixing @ fields.mixing) if cleaning else fields


def sensor_positions(info: mne.Info, names: list[str]) -> np.ndarray:
    """Return where the channels are in the head frame, as far as that is known."""
    places = np.array([info["chs"][row]["loc"][:3] for row in rows_of(info, names)])
    is_known = np.isfinite(places).all(axis=1) & places.any(axis=1)
    return apply_trans(device_to_head(info), places[is_known])


@dataclass(frozen=True)
class Cleaning:
    """One or more cleanings as a single matrix, which is what a saved SAM holds."""

    methods: list[str]  # the class of each step
    band: tuple[float, float]  # in hertz, over which the steps were averaged
    ch_names: list[str]  # all that they read or change
    matrix: np.ndarray

    def rows(
        self, names: list[str], info: mne.Info, known: Sequence[str], remedy: str
    ) -> tuple[np.ndarray, list[str]]:
        """Return the matrix that gives some channels from `known` ones, and these."""
        inputs = list(dict.fromkeys([*names, *self.ch_names]))
        matrix = _embedded(self.matrix, self.ch_names, self.ch_names, inputs)
        matrix = matrix[: len(names)]
        is_read, is_known = matrix.any(axis=0), np.isin(inputs, known)
        types = dict(zip(info["ch_names"], channel_types(info), strict=True))
        # Other references, such as an accelerometer, have no lead field to miss.
        if unknown := [
            name
            for name in np.array(inputs)[is_read & ~is_known]
            if types.get(name, "ref_meg") in ("mag", "grad", "ref_meg")
        ]:
            warn(
                f"The cleaning draws on {listed(unknown, 3)}, whose lead fields are "
                "unknown and taken as zero. That suits references far from the head. "
                f"Otherwise {remedy}."
            )
        kept = is_read & is_known
        return matrix[:, kept], np.array(inputs)[kept].tolist()


def as_cleaning(cleaning: Any, info: mne.Info, band: Any) -> Cleaning | None:
    """Resolve SAM's ``cleaning`` for some data, and for the band that SAM sees."""
    if cleaning is None:
        return None
    band = _seen_band(info, band)
    if isinstance(cleaning, Cleaning):
        if not np.allclose(cleaning.band, band):
            raise ValueError(
                "This saved SAM holds its cleaning for {:g} to {:g} Hz only. Set "
                "cleaning to the cleaning's own model.".format(*cleaning.band)
            )
        return cleaning
    steps = list(cleaning) if isinstance(cleaning, list | tuple) else [cleaning]
    if not steps or not all(isinstance(step, Transformer) for step in steps):
        raise TypeError(
            "cleaning must be the fitted model that cleaned the data, or a list of "
            "them in order. Open a saved one with read_model."
        )
    stages = [stage for step in steps for stage in _stages(step, info, band)]
    names = list(dict.fromkeys(n for _, rows, read in stages for n in (*rows, *read)))
    matrix = np.eye(len(names))
    for stage in stages:
        matrix = _embedded(*stage, names) @ matrix
    return Cleaning([type(step).__name__ for step in steps], band, names, matrix)


def warn_if_uncleaned(cleaning: Cleaning, info: mne.Info) -> None:
    """Catch the slip of fitting the recording from before the cleaning."""
    notes = " ".join(history(info))
    if unseen := [name for name in cleaning.methods if name not in notes]:
        warn(
            f"The data carry no note of {listed(unseen)}. cleaning= corrects the lead "
            "fields and does not clean: be sure to fit SAM on the cleaned data."
        )


def _seen_band(info: mne.Info, band: Any) -> tuple[float, float]:
    """Return the part of SAM's band, or else of the brain's, that the data hold."""
    low, high = info["highpass"] or 0.0, info["lowpass"] or info["sfreq"] / 2
    wanted = BRAIN_BAND if band is None else check_band("band", band, info["sfreq"])
    shared = float(max(low, wanted[0])), float(min(high, wanted[1]))
    return shared if shared[0] < shared[1] else (low, high)


def _stages(
    step: Transformer, info: mne.Info, band: tuple[float, float]
) -> list[tuple[np.ndarray, list[str], list[str]]]:
    """Return (matrix, outputs, inputs) of the projectors before a step, and of it."""
    if not hasattr(step, "ch_names_"):
        raise ValueError(
            f"cleaning: this {type(step).__name__} is not fitted. Give the model that "
            "cleaned the data."
        )
    if step.grade_ != compensation_grade(info):
        raise ValueError(
            f"The cleaning was fitted at compensation grade {step.grade_}, but the "
            f"data are at grade {compensation_grade(info)}. Keep the cleaning's grade."
        )
    if step._restores_fields:  # it brings the data to the lead fields
        return []
    matrix, inputs = step.spatial_filter((band[0], min(band[1], step.sfreq_ / 2)))
    stages = [(matrix, step.ch_names_, inputs)]
    before = step.fit_conditions_.projection
    if before is not None and before.vectors is not None and before.ch_names:
        names = before.ch_names
        stages.insert(0, (before.matrix(names), names, names))
    return stages


def _embedded(
    matrix: np.ndarray, outputs: Sequence[str], inputs: Sequence[str], names: list[str]
) -> np.ndarray:
    """Extend a matrix to more channels, which it leaves as they are."""
    index = {name: row for row, name in enumerate(names)}
    rows, columns = ([index[name] for name in some] for some in (outputs, inputs))
    result = np.eye(len(names))
    result[rows] = 0
    result[np.ix_(rows, columns)] = matrix
    return result
