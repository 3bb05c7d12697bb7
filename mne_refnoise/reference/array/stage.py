"""A fitted array stage: a low-rank spatial filter for each band, and what it does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...core import spans
from ...core.figures import finish, subplots
from ...core.messages import counted, listed, warn
from ...core.model_checks import check_shapes
from ...core.spectra import band_name
from ..filtering.fir import Filters
from .wiener import BandModel, wiener_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BRAIN_CHECK_BAND = (2.0, 40.0)
# Relative errors of the brain's field, in that band as a whole and in a part of it.
_MUCH, _MUCH_IN_A_BAND = 0.25, 0.4
_WORTH_TELLING = 3.0  # ambiguous power over all else in a band
_ADVICE = (
    "For source estimates, use correct_forward or SAM(cleaning=model). References, "
    "or sensors with more than one axis, would lower the cost."
)


@dataclass(frozen=True)
class ArrayFit:
    """What was learnt of the room."""

    method: ClassVar[str] = "array"

    names: list[str]  # the signal channels, and then the references
    n_signal: int
    inputs: np.ndarray  # the rows from which the interference is estimated
    scales: np.ndarray  # each channel's own noise, which is the unit of the models
    brain: np.ndarray  # the covariance of dipoles all over the head, at the inputs
    bands: list[BandModel]
    change: np.ndarray  # what each band's filter does to the fit's data, in dB
    freqs: np.ndarray
    predictor: np.ndarray  # continues the data past the ends of a segment

    def __post_init__(self) -> None:
        n, n_inputs = len(self.names), len(self.inputs)
        check_shapes(self, {"scales": (n,), "brain": (n_inputs, n_inputs)})
        check_shapes(self, {"change": (len(self.bands),), "predictor": (1, None)})
        for band in self.bands:
            check_shapes(band, {"sources": (n_inputs, None), "interference": (n, None)})

    @property
    def active(self) -> list[BandModel]:
        """The bands in which something is subtracted."""
        return [band for band in self.bands if band.interference.size]

    @property
    def found(self) -> bool:
        """Whether there is anything to remove."""
        return bool(self.active)

    def patterns(self, band: BandModel) -> np.ndarray:
        """Return the interference at the signal channels, in the data's units."""
        return (self.scales[:, np.newaxis] * band.interference)[: self.n_signal]

    def weights(self, band: BandModel, sound: np.ndarray | None = None) -> np.ndarray:
        """Return the virtual references, (n_components, n_channels).

        They draw only on the channels that `sound` marks, by default on all.
        """
        used = np.ones(len(self.inputs), bool) if sound is None else sound[self.inputs]
        rows, sources = self.inputs[used], band.sources[used]
        weights = np.zeros(band.interference.shape)
        if weights.size and len(rows):
            model = band.level * self.brain[np.ix_(used, used)] + sources @ sources.T
            model += band.noise * np.eye(len(rows))
            weights[rows] = wiener_weights(model, band.interference[rows])
        return weights.T / self.scales

    def response(self, band: BandModel) -> np.ndarray:
        """Return a band's gain in each bin. Those of all bands add up to one."""
        return np.isin(np.arange(len(self.freqs)), band.bins).astype(complex)

    def matrix(self, low: float, high: float) -> np.ndarray:
        """Return the mean filter between two frequencies, (n_signal, n_channels)."""
        matrix, sfreq = np.eye(self.n_signal, len(self.names)), 2 * self.freqs[-1]
        for band, weights in zip(self.bands, self._all_weights, strict=True):
            response = Filters(np.array([[self.response(band)]]))
            share = response.in_band(low / sfreq, high / sfreq).item()
            matrix -= share * self.patterns(band) @ weights
        return matrix

    @cached_property
    def _all_weights(self) -> list[np.ndarray]:
        return [self.weights(band) for band in self.bands]

    @cached_property
    def altered(self) -> np.ndarray:
        """The relative RMS error of a dipole's field after each band's filter."""
        is_signal, errors = self.inputs < self.n_signal, []
        for band, weights in zip(self.bands, self._all_weights, strict=True):
            seen = (weights * self.scales)[:, self.inputs]
            patterns = band.interference[self.inputs[is_signal]]
            errors.append(np.vdot(patterns.T @ patterns, seen @ self.brain @ seen.T))
        return np.sqrt(errors / np.diag(self.brain)[is_signal].sum())

    def projected(self, projector: np.ndarray) -> ArrayFit:
        """Return the fit for data that a projector has acted on since."""
        whole = projector * self.scales / self.scales[:, np.newaxis]
        inner = whole[np.ix_(self.inputs, self.inputs)]
        bands = [
            replace(b, sources=inner @ b.sources, interference=whole @ b.interference)
            for b in self.bands
        ]
        return replace(self, brain=inner @ self.brain @ inner.T, bands=bands)

    def only(self, chosen: np.ndarray) -> ArrayFit:
        """Return the fit with some bands left as they are."""
        bands = [
            band if keep else replace(band, interference=band.interference[:, :0])
            for band, keep in zip(self.bands, chosen, strict=True)
        ]
        return replace(self, bands=bands, change=np.where(chosen, self.change, 0.0))

    def limits(self, band: BandModel) -> tuple[float, float]:
        """Return a band's edges in hertz. A broad band spans the lines within it."""
        half = self.freqs[1] / 2
        low, high = self.freqs[band.bins[[0, -1]]]
        return float(max(low - half, 0)), float(min(high + half, self.freqs[-1]))

    def _by_bin(self, values: Any) -> np.ndarray:
        spectrum = np.zeros(len(self.freqs))
        for band, value in zip(self.bands, values, strict=True):
            spectrum[band.bins] = value
        return spectrum

    def ranges(self, chosen: Any = None) -> list[tuple[float, float]]:
        """Return the frequencies of some bands, or of the active ones, joined up."""
        if chosen is None:
            chosen = [band.interference.size for band in self.bands]
        covered = np.zeros(len(self.freqs), dtype=bool)
        for band, is_chosen in zip(self.bands, chosen, strict=True):
            covered[band.bins[0] : band.bins[-1] + 1] |= bool(is_chosen)
        freqs = self.freqs.tolist()
        return [(freqs[a], freqs[b - 1]) for a, b in spans.runs(covered)]

    def mean(self, values: np.ndarray, low: float, high: float) -> float:
        """Average a value of each band over the bins between two frequencies."""
        half = self.freqs[1] / 2
        widths = np.clip(self.freqs + half, low, high)
        widths -= np.clip(self.freqs - half, low, high)
        return float(widths @ self._by_bin(values) / (widths.sum() or 1))

    def brain_change(self, low: float, high: float) -> float:
        """Return the relative RMS error of a dipole's field between two frequencies."""
        return self.mean(self.altered**2, low, high) ** 0.5

    def finding(self) -> None:
        """Leave it to the spectrum to show what was found."""

    def summary(self) -> str:
        """Say in a few words what is subtracted."""
        if not self.active:
            return "no interference that the array can tell from the brain"
        most = max(band.interference.shape[1] for band in self.active)
        n_lines = sum(band.kind != "broad" for band in self.active)
        places = [(len(self.active) - n_lines, "band"), (n_lines, "line")]
        where = " and ".join(counted(*place) for place in places if place[0])
        return f"up to {counted(most, 'spatial component')} removed in {where}"

    def brain_effect(self) -> str:
        """Say how much of the brain's field is altered."""
        if not self.active:
            return "The array stage changes nothing."
        worst = self.limits(self.bands[int(self.altered.argmax())])
        return (
            f"The array stage alters a dipole's field by {self._overall()}. Its "
            f"largest effect is {_per_cent(self.altered.max())}, at {band_name(worst)}."
        )

    def _overall(self) -> str:
        change = self.brain_change(*BRAIN_CHECK_BAND)
        return f"{_per_cent(change)} over {band_name(BRAIN_CHECK_BAND)}"

    def warn_if_costly(self) -> None:
        """Warn if much of the brain's field is altered where the brain is strong."""
        low, high = BRAIN_CHECK_BAND
        costly = [
            band.kind != "mains"
            and low < np.mean(self.limits(band)) < high
            and altered > _MUCH_IN_A_BAND
            for band, altered in zip(self.bands, self.altered, strict=True)
        ]
        where = listed(map(band_name, self.ranges(costly)))
        worst = f", and by over {_per_cent(_MUCH_IN_A_BAND)} at {where}"
        if self.brain_change(low, high) > _MUCH or any(costly):
            warn(
                "This array cannot remove the interference without altering the "
                f"brain's field: by {self._overall()}{worst * any(costly)}. {_ADVICE}"
            )

    def remarks(self) -> list[str]:
        """Return sentences on what was left, and on channels without a position."""
        found = []
        is_left = [band.ambiguous > _WORTH_TELLING for band in self.bands]
        if where := listed(map(band_name, self.ranges(is_left))):
            found.append(
                f"At {where} there are strong fields that this array cannot tell from "
                "the brain's, so they stay."
            )
        unplaced = np.delete(self.names, self.inputs)
        if len(unplaced) and self.active:
            found.append(
                f"{listed(unplaced)}: no position, so cleaned by the other channels "
                "but not used to clean them."
            )
        return found

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each band, in ascending order."""
        rows = zip(self.bands, self.change, self.altered, strict=True)
        return [
            {
                "Band": band_name(self.limits(band)),
                "Kind": band.kind,
                "Components": band.interference.shape[1],
                "Change (dB)": round(float(change), 1) + 0,
                "Brain altered (%)": round(100 * float(altered), 1),
            }
            for band, change, altered in sorted(rows, key=lambda row: row[0].bins[0])
        ]

    def plot(self, show: bool) -> Figure:
        """Draw the change in power and in the brain's field, against frequency."""
        figure, (removed, altered) = subplots(2, sharex=True, figsize=(8, 5))
        errors = 100 * self.altered
        removed.fill_between(self.freqs, self._by_bin(self.change), step="mid")
        altered.fill_between(self.freqs, self._by_bin(errors), step="mid", color="C3")
        for axes in (removed, altered):
            axes.set_xscale("symlog", linthresh=2, linscale=0.5)
            ticks = [0, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
            axes.set_xticks(ticks, map(str, ticks))
            axes.set_xlim(0, self.freqs[-1])
            axes.grid(alpha=0.3)
        removed.set(ylabel="Change in power (dB)", title="What the array stage does")
        removed.set_ylim(min(1.05 * self.change.min(), -3), 0)
        altered.set(xlabel="Frequency (Hz)", ylabel="Brain's field altered (%)")
        altered.set_ylim(0, max(1.05 * max(errors), 10))
        return finish(figure, show)


def _per_cent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"
