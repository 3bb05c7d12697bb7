"""Correcting a forward model for static reference weights."""

from __future__ import annotations

import mne
import numpy as np

from ..core import mne_private
from ..core.channels import rows_of
from ..sensors.coils import GeometryError, coils_from_info


def corrected_forward(
    forward: mne.Forward,
    info: mne.Info,
    bem: object,
    weights: np.ndarray,
    names: list[str],
    ref_names: list[str],
) -> mne.Forward:
    """Subtract the weighted lead fields of the references from a copy."""
    try:
        coils_from_info(info, ref_names)
    except GeometryError as error:
        raise GeometryError(
            f"{error} Without it the forward model cannot be corrected. Use it as it "
            "is: references that are far from the head see little of the brain."
        ) from error
    # MNE computes lead fields for signal channels only, so pose as those.
    as_signal = mne.create_info(ref_names, info["sfreq"], "mag")
    as_signal["dev_head_t"] = forward["info"]["dev_head_t"]
    for channel, row in zip(as_signal["chs"], rows_of(info, ref_names), strict=True):
        original = info["chs"][row]
        channel.update(loc=original["loc"], coil_type=original["coil_type"] & 0xFFFF)
    references = mne.make_forward_solution(
        as_signal, forward["mri_head_t"], forward["src"], bem, verbose="error"
    )
    if references["nsource"] != forward["nsource"]:
        raise ValueError(
            "Some of the forward model's sources lie outside this head model. Pass "
            "the bem that the forward model was made with."
        )
    by_name = dict(zip(names, weights, strict=True))
    untouched = np.zeros(len(ref_names))
    rows = np.array([by_name.get(n, untouched) for n in forward["sol"]["row_names"]])
    if not rows.any():
        raise ValueError("The forward model has none of the cleaned channels.")
    return mne_private.minus_lead_fields(forward, rows @ references["sol"]["data"])
