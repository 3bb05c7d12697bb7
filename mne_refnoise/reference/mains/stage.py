"""A fitted mains stage: which lines there are, and what removing them does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...core.figures import finish, subplots
from ...core.mains import Mains, aliased
from ...core.messages import counted, listed
from ...core.model_checks import check_shapes
from ...core.spectra import BRAIN_BAND, decibels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEIGHBOURS = (2.0, 6.0)  # Hz from a line
_AT_LINE = 0.5  # Hz
_CLEAN = 3.0  # dB over the neighbouring level
_MOST_PANELS = 4


@dataclass(frozen=True)
class Supply:
    """A supply and its lines."""

    mains: Mains
    frequency: float  # as measured
    orders: list[int]  # the harmonics to remove, in that order
    widths: list[float]  # the band in hertz that removing each one costs
    spared: list[float]  # the frequencies of lines that may be brain responses


@dataclass(frozen=True)
class MainsFit:
    """The lines to remove; it has the methods of `ArrayFit` that estimators call.

    `before` and `after` are the power density in a sample of the fit's data: the
    geometric mean of the channels, so that their units do not matter.
    """

    method: ClassVar[str] = "mains"

    names: list[str]
    sfreq: float
    supplies: list[Supply]
    freqs: np.ndarray
    before: np.ndarray
    after: np.ndarray

    def __post_init__(self) -> None:
        check_shapes(self, dict.fromkeys(("before", "after"), self.freqs.shape))

    @property
    def found(self) -> bool:
        """Whether there is anything to remove."""
        return bool(self.supplies)

    def lines(self) -> Iterator[tuple[float, str, float]]:
        """Yield each line's frequency in the data, its origin, and its width."""
        for supply in self.supplies:
            for order, width in sorted(zip(supply.orders, supply.widths, strict=True)):
                frequency = order * supply.frequency
                origin = f"{order} x {supply.mains.nominal:g} Hz"
                origin += ", aliased" if frequency > self.sfreq / 2 else ""
                yield aliased(frequency, self.sfreq), origin, width

    def ranges(self) -> list[tuple[float, float]]:
        """Return the band that is lost at each line."""
        return [(at - width / 2, at + width / 2) for at, _, width in self.lines()]

    def _lost(self, low: float, high: float) -> float:
        lost = sum(width for at, _, width in self.lines() if low <= at <= high)
        return min(lost / (high - low), 1.0)

    def matrix(self, low: float, high: float) -> np.ndarray:
        """Return the mean filter between two frequencies."""
        return (1 - self._lost(low, high)) * np.eye(len(self.names))

    def brain_change(self, low: float, high: float) -> float:
        """Return the relative RMS error of a flat spectrum between two frequencies."""
        return self._lost(low, high) ** 0.5

    def finding(self) -> str:
        """Say in a sentence what was found."""
        return f"{'; '.join(str(s.mains) for s in self.supplies) or 'No mains'}."

    def summary(self) -> str:
        """Say in a few words what is subtracted."""
        words = [
            f"{supply.mains.nominal:g} Hz mains ({counted(len(supply.orders), 'line')})"
            for supply in self.supplies
        ]
        return " and ".join(words) or "no mains found, so nothing is removed"

    def brain_effect(self) -> str:
        """Say how much of the brain's signal is altered."""
        if not self.found:
            return "The data are not changed."
        widest = max(width for *_, width in self.lines())
        low = [f"{at:.1f}" for at, *_ in self.lines() if at < BRAIN_BAND[1]]
        where = f"including {listed(low)} Hz" if low else "none of which is below 45 Hz"
        return (
            f"Brain activity is lost in a band of about {widest:.2g} Hz or less at "
            f"each mains line, {where}."
        )

    def remarks(self) -> list[str]:
        """Return sentences on what is left."""
        remarks = []
        if left := [
            f"{row['after (dB)']:.0f} dB at {row['line (Hz)']:g} Hz"
            for row in self.table()
            if row["after (dB)"] > _CLEAN
        ]:
            remarks.append(f"Still above the neighbouring level: {listed(left)}.")
        if spared := {round(at) for supply in self.supplies for at in supply.spared}:
            remarks.append(
                f"The line at {listed(sorted(spared))} Hz stays: it may be a harmonic "
                "of the mains, but also a steady-state response."
            )
        return remarks

    def _height(self, power: np.ndarray, frequency: float) -> float:
        distance = abs(self.freqs - frequency)
        nearest = max(_NEIGHBOURS[0], 2 * self.freqs[1])
        is_beside = (distance >= nearest) & (distance <= nearest + np.ptp(_NEIGHBOURS))
        peak = power[distance <= distance.min() + _AT_LINE].max()
        return round(float(decibels(peak, np.median(power[is_beside]))), 1)

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each line, with its height over the neighbouring level."""
        return [
            {
                "line (Hz)": round(frequency, 2),
                "origin": origin,
                "before (dB)": self._height(self.before, frequency),
                "after (dB)": self._height(self.after, frequency),
                "band lost (Hz)": round(width, 2),
            }
            for frequency, origin, width in self.lines()
        ]

    def plot(self, show: bool) -> Figure:
        """Draw the spectrum before and after, as a whole and around each line."""
        lines = sorted(self.lines(), key=lambda x: -self._height(self.before, x[0]))
        lines = sorted(lines[:_MOST_PANELS])
        figure, whole = subplots(figsize=(9, 6 if lines else 3.5))
        panels = [(whole, self.freqs > 0)]
        if lines:
            grid = figure.add_gridspec(2, len(lines))
            whole.set_subplotspec(grid[0, :])
        for column, (at, origin, _) in enumerate(lines):
            axes = figure.add_subplot(grid[1, column], title=origin)
            panels.append((axes, abs(self.freqs - at) <= _NEIGHBOURS[1]))
        before, after = decibels(np.array([self.before, self.after]), 1)
        for axes, shown in panels:
            axes.plot(self.freqs[shown], before[shown], "0.6", label="before")
            axes.plot(self.freqs[shown], after[shown], "C0", label="after")
            axes.set_xlabel("Frequency (Hz)")
        for axes, _ in panels[:2]:
            axes.set_ylabel("Power density (dB)")
        whole.set_title(self.summary())
        whole.legend()
        return finish(figure, show)
