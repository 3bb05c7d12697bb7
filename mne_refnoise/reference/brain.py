"""Telling the brain's field from the room's, by the sensors' geometry.

References see the brain too, if faintly, and a fit that only lowers the variance
would use that to subtract it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from ..core.channels import rows_of
from ..sensors.coils import Coils, GeometryError, coils_from_info
from ..sensors.dipoles import helmet_sphere, sphere_dipoles, spiral
from ..sensors.harmonics import external_fields

_MEG_KINDS = (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
_FEWEST_SENSORS = 24  # with fewer, dipoles in a head explain any pattern
_HELMET_RADII = (0.06, 0.2)  # metres; outside these, the positions are not a helmet's
_N_SOURCES = 160
_SOURCE_RADII = (0.68, 0.5, 0.6)  # of the helmet's: the cortex, a few centimetres in
_LOWEST_SOURCE = -0.3  # the sine of its elevation
_MOST_INSIDE_PATTERNS = 80  # as in Maxwell filtering
_REGULARISATION = 0.1  # of the mean eigenvalue; a hundredth of it does as well
_MOST_OUTSIDE_ORDER = 4
_SENSORS_PER_OUTSIDE_PATTERN = 2.4**2
# Set on the simulated rooms and on the alpha rhythm of a CTF recording.
_UNEXPLAINED = 0.06  # of a pattern's power: more than gain errors leave
_BARELY_UNEXPLAINED = 0.004  # about what they do leave
_NEAR_RATIO, _FAR_RATIO = 2.0, 0.3  # of a field at the signal sensors to the references
_BETTER_FROM_INSIDE = 4.0


class _Helmet(NamedTuple):
    coils: Coils
    centre: np.ndarray
    radius: float
    fields: np.ndarray


def _lead_fields(coils: Coils, centre: np.ndarray, radius: float) -> np.ndarray:
    """Return (n_channels, n_dipoles) for dipoles spread through the head."""
    outwards = spiral(_N_SOURCES, _LOWEST_SOURCE)
    depths = np.resize(_SOURCE_RADII, (_N_SOURCES, 1))
    moments = np.cross(outwards, np.roll(outwards[::-1], 1, axis=1))
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    return sphere_dipoles(coils, centre, centre + radius * depths * outwards, moments)


class Head:
    """Dipoles spread through a head in the middle of the helmet."""

    def __init__(
        self, info: mne.Info, names: Sequence[str], ref_names: Sequence[str]
    ) -> None:
        self._info, self._names, self._ref_names = info, names, ref_names

    @classmethod
    def of_geometry(
        cls, geometry: np.ndarray, names: list[str], ref_names: list[str]
    ) -> Head:
        """Make one from what `geometry_of` gave for the channels and references."""
        info = mne.create_info(names + ref_names, 1.0, "mag")
        for channel, row in zip(info["chs"], geometry, strict=True):
            channel.update(loc=row[:-1], coil_type=int(row[-1]))
        return cls(info, names, ref_names)

    def of_channels(self, indices: np.ndarray) -> Head:
        """Return the same for some of the signal channels."""
        if len(indices) == len(self._names):
            return self
        return Head(self._info, [self._names[i] for i in indices], self._ref_names)

    def _coils(self, names: Sequence[str]) -> Coils | None:
        try:
            return coils_from_info(self._info, names, rough=True) if names else None
        except GeometryError:
            return None

    @cached_property
    def _helmet(self) -> _Helmet | None:
        if len(self._names) < _FEWEST_SENSORS or not (
            coils := self._coils(self._names)
        ):
            return None
        centre, radius = helmet_sphere(coils)
        if not _HELMET_RADII[0] < radius < _HELMET_RADII[1]:
            return None
        return _Helmet(coils, centre, radius, _lead_fields(coils, centre, radius))

    @cached_property
    def _at_references(self) -> np.ndarray | None:
        """The lead fields there, for dipoles of unit power at the signal sensors."""
        if not (helmet := self._helmet) or not (coils := self._coils(self._ref_names)):
            return None
        fields = _lead_fields(coils, helmet.centre, helmet.radius)
        return fields / np.linalg.norm(helmet.fields, axis=0)

    @cached_property
    def seen_by_references(self) -> tuple[np.ndarray, np.ndarray] | None:
        """How the brain shows at references that are of one kind and have places.

        The first matrix is its covariance there, with a trace of 1. The second takes
        its field at the signal sensors to the most likely one at the references.
        """
        channels = [self._info["chs"][r] for r in rows_of(self._info, self._ref_names)]
        alike = len({channel["coil_type"] for channel in channels}) == 1
        if not alike or not self._helmet or (at_refs := self._at_references) is None:
            return None
        at_signal = self._helmet.fields / np.linalg.norm(self._helmet.fields, axis=0)
        cov = at_signal @ at_signal.T
        cov += _REGULARISATION * np.trace(cov) / len(cov) * np.eye(len(cov))
        extrapolation = np.linalg.solve(cov, at_signal @ at_refs.T).T
        return at_refs @ at_refs.T / np.sum(at_refs**2), extrapolation

    def pickup(self) -> float | None:
        """Return the median dipole's RMS field at the references over the signal's."""
        if self._at_references is None:
            return None
        ratios = np.mean(self._at_references**2, axis=0) * len(self._names)
        return float(np.sqrt(np.median(ratios)))

    def subtracted(self, weights: np.ndarray) -> np.ndarray | None:
        """Return the part of the median dipole's field that weights subtract.

        They have the shape (n_signal, n_refs, n_bins), and the result (n_bins,).
        """
        if (fields := self._at_references) is None:
            return None
        by_bin = weights.transpose(2, 0, 1)
        used = by_bin.any(axis=(1, 2))
        grams = (by_bin[used].conj().transpose(0, 2, 1) @ by_bin[used]).real
        power = np.zeros(len(by_bin))
        power[used] = np.median(np.sum(fields * (grams @ fields), axis=1), axis=1)
        return np.sqrt(power.clip(0))

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._helmet is None:
            return None
        coils, centre, _, fields = self._helmet
        order = int(np.sqrt(len(fields) / _SENSORS_PER_OUTSIDE_PATTERN))
        order = min(order, _MOST_OUTSIDE_ORDER)
        distant = coils.measure(external_fields(coils.points - centre, order))
        outside, sizes, _ = np.linalg.svd(distant, full_matrices=False)
        n_inside = min(len(fields) // 2, _MOST_INSIDE_PATTERNS)
        inside = np.linalg.eigh(fields @ fields.T)[1][:, -n_inside:]
        return inside, outside[:, sizes > 1e-6 * sizes[0]]

    def looks_cerebral(self, patterns: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Tell which fields come from inside the head; without geometry, none does.

        Dipoles in the head must explain the pattern. Beside that, either distant
        sources clearly do not, or they do not quite and it is much weaker at the
        references. The second test serves small arrays, on which all smooth
        patterns look alike.

        Parameters
        ----------
        patterns : ndarray, shape (n_signal, n)
            The fields at the signal sensors.
        ratios : ndarray, shape (n,)
            How many times larger they are there than at the references.
        """
        if self._bases is None:
            return np.zeros(len(ratios), dtype=bool)
        total = np.sum(np.abs(patterns) ** 2, axis=0)
        inside, outside = (
            1 - np.sum(np.abs(basis.T @ patterns) ** 2, axis=0) / total
            for basis in self._bases
        )
        not_distant = outside > np.maximum(_UNEXPLAINED, _BETTER_FROM_INSIDE * inside)
        not_distant &= ratios > _FAR_RATIO
        is_close = (ratios > _NEAR_RATIO) & (outside > _BARELY_UNEXPLAINED)
        return not_distant | (is_close & (inside < 2 * _UNEXPLAINED))


def geometry_of(info: mne.Info | None, names: list[str]) -> np.ndarray:
    """Return each sensor's ``loc`` and coil type as a row; zeros if it has no place."""
    geometry = np.zeros((len(names), 13))
    if info is not None:
        channels = [info["chs"][row] for row in rows_of(info, names)]
        geometry[:, :-1] = [channel["loc"] for channel in channels]
        geometry[:, -1] = [channel["coil_type"] for channel in channels]
        is_meg = np.isin([channel["kind"] for channel in channels], _MEG_KINDS)
        geometry[~(is_meg & np.isfinite(geometry).all(axis=1))] = 0
    return geometry


def brain_sentence(altered: float | None, refits: bool, worst: str = "") -> str:
    """Say how much of the median dipole's field is subtracted, if that is known."""
    if altered is None:
        text = (
            "Unknown, since the references or the sensors lack positions; references "
            "that are far from the head see little of the brain"
        )
    elif not altered and not refits:
        return "Nothing of the brain's field is subtracted at 1-45 Hz."
    else:
        size = f"about {100 * altered:.2g}" if altered >= 0.001 else "under 0.1"
        text = f"A typical source's field is altered by {size} % at 1-45 Hz{worst}"
    return text + ("; sliding fits also remove a little by chance." if refits else ".")
