"""The channels that SAM can use."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np

from ..core.channels import (
    Picks,
    compensation_grade,
    good_names,
    picked_names,
    without_flat,
)
from ..core.messages import listed, warn
from ..sensors.lead_fields import meg_names

MIN_CHANNELS = 4


def choose(info: mne.Info, picks: Picks, sources: Any, noise_cov: Any) -> list[str]:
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
