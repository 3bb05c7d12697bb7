"""SAM's lead fields, from a Forward or a head model, as a cleaning has left them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import mne
import numpy as np
from mne.transforms import apply_trans

from ..core.channels import rows_of
from ..sensors.coils import placed_names
from ..sensors.lead_fields import FieldModel, device_to_head, field_model
from .cleaning import Cleaning
from .heads import Head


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
