"""The few plain sentences with which a command and its report open."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..core.mains import find_mains
from ..core.recording import Inst
from ..core.spectra import band_name
from ..core.tables import cell_text
from .findings import removed_interference
from .measures import BandChange, Spectra

if TYPE_CHECKING:
    from ..core.model import Model

_RISE_DB = 1.0  # a quarter more power, which a spectrum shows plainly
_NO_CHANGE_DB = 0.05  # less would be printed as 0.0
_MAINS_DB = 6.0  # above the neighbouring level
_MAINS_CHANNELS = 16  # are enough for their median
_WIDTH = 88


@dataclass(frozen=True)
class Verdict:
    """What a cleaning did, in plain words; print it.

    Attributes
    ----------
    found : str
        What was taken out.
    removed : str
        How much of the power went.
    brain : str
        How much of the brain's signal was altered.
    check : list of str
        What to look at before using the result.
    """

    found: str
    removed: str
    brain: str
    check: list[str]

    def rows(self) -> list[tuple[str, str]]:
        """Return each sentence with its label.

        Returns
        -------
        rows : list of (str, str)
        """
        labelled = [("Found", self.found), ("Removed", self.removed)]
        return [*labelled, ("Brain", self.brain), *(("Check", c) for c in self.check)]

    def __str__(self) -> str:
        return "\n".join(
            textwrap.fill(
                cell_text(text),
                _WIDTH,
                initial_indent=f"{label + ':':9}",
                subsequent_indent=" " * 9,
                break_on_hyphens=False,
                break_long_words=False,
            )
            for label, text in self.rows()
        )


def _share(db: float) -> str:
    part = 100 * (1 - 10 ** (min(db, 0) / 10))
    if part < 1:
        return "under 1 %"
    text = "over 99.9" if part > 99.9 else f"{part:.{int(part > 99)}f}"
    return f"{text} % ({db:.{1 + (db > -0.1)}f} dB)"


def _removed(change: BandChange) -> str:
    if not change.db.any():
        return "Nothing: the data are as they were."
    total, where = change.median[-1], f"in the median of {len(change.db)} channels"
    where = where if len(change.db) > 1 else "in the one channel that changed"
    if total > _NO_CHANGE_DB:
        return f"The power rose by {total:.1f} dB {where}."
    # Drift that stays can dwarf, in the total, all that went.
    row, band = np.unravel_index(change.db[:, :-1].argmin(), change.db[:, :-1].shape)
    return (
        f"Of all power, {_share(total)} {where}. Most went from {change.ch_names[row]} "
        f"at {band_name(change.bands[band])}: {_share(change.db[row, band])}."
    )


def _checks(spectra: Spectra, change: BandChange, n_warnings: int) -> list[str]:
    checks = []
    if n_warnings:
        checks.append(
            f"Read the {n_warnings} warnings."
            if n_warnings > 1
            else "Read the warning."
        )
    if raised := [
        f"{band_name(band)} by {db:.1f} dB"
        for band, db in zip(change.bands[:-1], change.median, strict=False)
        if db > _RISE_DB
    ]:
        checks.append(f"The power rose at {', '.join(raised)}.")
    some = spectra.ch_names[:: -(-len(spectra.ch_names) // _MAINS_CHANNELS)]
    if (mains := find_mains(spectra.versions[1], some)) and mains.strength > _MAINS_DB:
        checks.append(f"There is still {mains}.")
    if change.db.any():
        checks.append(
            "Lost brain signal lowers the power too: compare the rhythms and events "
            "that you study with the original."
        )
    return checks


def verdict_of(spectra: Spectra, models: Sequence[Model], n_warnings: int) -> Verdict:
    """Judge by spectra that have been measured."""
    change = spectra.change()
    described = [model.describe() for model in models]
    found = [d.finding for d in described if d.finding]
    if not found:
        named = "; ".join(removed_interference(spectra))
        named = named or "no strong interference that could be removed"
        found = [f"{named[0].upper()}{named[1:]}."]
    brain = " ".join(
        f"By {type(model).__name__}: {d.brain}" if len(models) > 1 else d.brain
        for model, d in zip(models, described, strict=True)
        if d.brain
    )
    unknown = "Not known for this cleaning." if change.db.any() else "Unaltered."
    return Verdict(
        " ".join(found),
        _removed(change),
        brain or unknown,
        _checks(spectra, change, n_warnings),
    )


def as_models(model: Model | Sequence[Model] | None) -> list[Model]:
    """Take none, one or several."""
    return (
        list(model) if isinstance(model, Sequence) else [] if model is None else [model]
    )


def verdict(
    before: Inst,
    after: Inst,
    model: Model | Sequence[Model] | None = None,
    warnings: Sequence[str] = (),
) -> Verdict:
    """Say what was found, how much went, what it cost, and what to check.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        A recording and its cleaned version.
    model : transformer | list of transformer | None
        What cleaned it. Only a model knows how much it alters the brain's signal.
    warnings : sequence of str
        Those that the cleaning gave; the verdict points to them.

    Returns
    -------
    verdict : Verdict
        Print it.
    """
    return verdict_of(Spectra([before, after]), as_models(model), len(warnings))
