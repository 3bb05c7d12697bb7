"""What labels and positions say of the eyes, and whether a field could be theirs.

Eye activity is largest beside the eyes and falls steeply behind them. A blink shows on
both sides at once, and a horizontal saccade with opposite signs. A brain wave's field
is smeared by the skull, so it falls gently even where it is largest at the forehead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from scipy.sparse import csgraph

from ...core.channels import rows_of
from ...core.electrodes import derivations, standard_montage

# On a head of radius 1: (right, front, up). Upright dipoles here give a blink's usual
# sizes: 1 at Fp1, 0.3 at F3 and 0.1 at C3.
_EYES = np.array([(-0.33, 0.85, -0.6), (0.33, 0.85, -0.6)])
_FP1 = np.array([[-0.3, 0.95, -0.05]])
_HEAD_CENTRE = (0.0, 0.01, 0.04)  # metres, in MNE's head frame
_EARS = ("A1", "A2", "M1", "M2")
# The dipoles' field is above these at the rows AF, F and FC.
_FOREHEAD, _FRONTAL, _CENTRAL = 0.45, 0.22, 0.15

# Steepness is 1 for a field that falls as the dipoles' does, and 0 for a flat one.
# With Fp, F and the back of the head, these are F = 0.42 and 0.56 Fp. Recorded
# blinks have 0.3 to 0.4.
VERY_STEEP, STEEP = 0.62, 0.42
# Where a blink has fallen further than this, a frontal brain wave may have gone too.
_LEAST_FALL = 0.05
# The weaker side over the stronger. One eye's lid may move less than the other's.
_LEAST_SYMMETRY, _USUAL_SYMMETRY = 0.35, 0.7
# A field whose level at the back is this many times its fall comes from the reference.
_MOST_COMMON = 3.0
# In an EOG, eye activity stands out this much more than in the EEG. A brain wave
# stands out about as much in both.
_EOG_LEAD = 2.0
# At the centre of the head a blink is under this share of its size in the EOG.
_FAINT = 0.3


@dataclass(frozen=True)
class Regions:
    """Means over parts of the scalp, less the level at the back of the head.

    Each is a row of weights for the channels, so they hold for any reference and for
    bipolar chains. A part that the montage lacks has no row.

    Attributes
    ----------
    front : ndarray, shape (0 to 2, n_channels)
        Nearest above the left and the right eye.
    middle : ndarray, shape (0 or 1, n_channels)
        Behind these, where a blink has fallen to about a third.
    fall : float
        The middle over the front, for the eyes' dipoles.
    sides, temples : ndarray, shape (0 or 2, n_channels)
        Beside the eyes, as F7 and F8 are, and behind that, as T7 and T8 are.
    back : ndarray, shape (0 or 1, n_channels)
        The level itself.
    """

    front: np.ndarray
    middle: np.ndarray
    fall: float
    sides: np.ndarray
    temples: np.ndarray
    back: np.ndarray

    def blink_steepness(self, fields: np.ndarray) -> np.ndarray:
        """Rate fields, (n_channels, n_events); 0 if one-sided or common to all."""
        if not len(self.front):
            return np.ones(fields.shape[1])
        front = self.front @ fields
        size = np.abs(front.mean(axis=0)) + 1e-300
        is_possible = _are_alike(front[0], front[-1])
        if not len(self.middle):
            return is_possible * 1.0
        is_possible &= np.all(np.abs(self.back @ fields) < _MOST_COMMON * size, axis=0)
        ratio = np.abs(self.middle[0] @ fields) / size
        return is_possible * np.log(ratio.clip(1e-6, 1)) / np.log(self.fall)

    def saccade_steepness(self, fields: np.ndarray) -> np.ndarray:
        """Rate fields as 1 if they are opposite beside the eyes and smaller behind."""
        if not len(self.sides):
            return np.ones(fields.shape[1])
        left, right = self.sides @ fields
        is_possible = _are_alike(left, -right)
        if len(self.temples):
            behind = np.abs(self.temples @ fields).sum(axis=0)
            is_possible &= behind < 0.8 * np.abs(left - right)
        return is_possible * 1.0


def _are_alike(
    one: np.ndarray, other: np.ndarray, least: float = _LEAST_SYMMETRY
) -> np.ndarray:
    return one * other >= least * np.maximum(one**2, other**2)


@dataclass(frozen=True)
class Scalp:
    """The evidence that some EEG channels, followed by some EOG channels, can give.

    Attributes
    ----------
    regions : Regions
    is_placed : ndarray of bool, shape (n_eeg,)
        The EEG channels whose place is known.
    is_near : ndarray of bool, shape (n_eeg,)
        Those that touch an electrode near the eyes.
    places : ndarray, shape (n_eeg, 2)
        For a map of the head; NaN where unknown.
    n_eog : int
    shows_fall : bool
        Whether the electrodes reach from the forehead to the centre of the head.
    """

    regions: Regions
    is_placed: np.ndarray
    is_near: np.ndarray
    places: np.ndarray
    n_eog: int
    shows_fall: bool

    @classmethod
    def unknown(cls, n_eeg: int, n_eog: int) -> Scalp:
        """Stand for channels of which nothing is known."""
        none, nowhere = np.empty((0, n_eeg + n_eog)), np.zeros(n_eeg, bool)
        regions = Regions(none, none, 0.5, none, none, none)
        return cls(regions, nowhere, nowhere, np.full((n_eeg, 2), np.nan), n_eog, False)

    @classmethod
    def of(
        cls, info: mne.Info, names: Sequence[str], n_eog: int, noisy: Sequence[str] = ()
    ) -> Scalp:
        """Read the labels of some EEG channels, or else their positions.

        The `noisy` ones give no evidence, as if their place were unknown.
        """
        derivation, places = _electrodes(info, names, noisy)
        if not len(places):
            return cls.unknown(len(names), n_eog)
        right, front, up = places.T
        # On the face the eyes' field changes sign within centimetres.
        on_face = (up < -0.2) & (front > 0.3)
        sizes = _dipole_field(places) / _dipole_field(_FP1)
        sizes = np.where(on_face, np.nan, sizes.clip(0, 1))
        is_beside = (np.abs(right) > 0.6) & (front > 0.5) & (up < 0.15)
        is_near = (sizes > _FOREHEAD) | is_beside | (on_face & (front > 0.5))
        padded = np.pad(derivation, [(0, n_eog), (0, 0)])
        regions = _regions(padded, places, sizes, is_beside & ~on_face)
        shows_fall = bool(len(regions.middle) and len(regions.back))
        return cls(
            regions,
            np.abs(derivation).sum(axis=1) > 0,
            np.abs(derivation[:, :-1]) @ is_near > 0,
            _on_map(np.abs(derivation[:, :-1]) @ places),
            n_eog,
            shows_fall and bool(np.any(sizes > _FOREHEAD)),
        )

    @property
    def is_far_from_eyes(self) -> bool:
        """Whether most channels are placed, and none can witness eye activity."""
        return self.is_placed.mean() > 0.5 and not (self.is_near.any() or self.n_eog)

    @property
    def has_only_eog(self) -> bool:
        """Whether EOG channels alone are near the eyes, as in a sleep study."""
        return bool(self.n_eog and self.is_placed.any() and not self.is_near.any())

    def forehead(self, pattern: np.ndarray) -> np.ndarray:
        """Return a filter for the fall behind the eyes, or else a pattern's peak."""
        if len(self.regions.front) and self.is_near.any():
            return self.regions.front.mean(axis=0) - self.regions.middle.sum(axis=0)
        return np.eye(len(pattern))[np.abs(pattern[: len(self.is_near)]).argmax()]

    def detectors(self) -> np.ndarray:
        """Return spatial filters in which blinks or saccades should stand out."""
        regions, n_eeg = self.regions, len(self.is_placed)
        eog = np.eye(n_eeg + self.n_eog)[n_eeg:]
        rows = [*eog, *(eog[:-1] - eog[1:])]
        if len(regions.front) and self.is_near.any():
            rows.append(regions.front.mean(axis=0) - regions.middle.sum(axis=0))
        if len(regions.sides):
            rows.append(regions.sides[1] - regions.sides[0])
        return np.reshape(rows, (-1, eog.shape[1]))

    def steepness(self, kind: str, fields: np.ndarray) -> np.ndarray:
        """Rate fields, (n_channels, n_events), as those of blinks or saccades."""
        regions = self.regions
        rate = regions.blink_steepness if kind == "blink" else regions.saccade_steepness
        if self.shows_fall and (kind == "blink" or len(regions.sides)):
            return rate(fields)
        if self.has_only_eog:
            return self._steepness_by_eog(kind, fields)
        if kind == "saccade" and self.is_placed.any():  # with no place to compare
            is_clear = self._eog_lead(fields) > _EOG_LEAD
            return rate(fields) * (is_clear | (not self.shows_fall))
        # A few frontal channels may have their reference among them.
        return np.sqrt(rate(fields))

    def could_be(self, kind: str, pattern: np.ndarray) -> bool:
        """Tell whether a source has the eyes' field.

        Blinks are positive on the scalp and alike on both sides, and sharp waves and
        K-complexes mostly are not. But amplifiers may invert, and lids differ, so a
        very steep fall makes up for one of the two.
        """
        steepness = self.steepness(kind, pattern[:, None])[0]
        front = self.regions.front @ pattern
        if kind != "blink" or not (len(front) and self.is_near.any()):
            return bool(steepness > STEEP)
        is_even = _are_alike(front[0], front[-1], _USUAL_SYMMETRY)
        if front.sum() > 0:
            return bool(steepness > (STEEP if is_even else VERY_STEEP))
        if self.shows_fall:
            is_possible = is_even and self.confirms(pattern)
        else:  # a sharp wave at one temple is largest in the EOG beside it
            is_possible = self._eog_lead(pattern[:, None])[0] < _EOG_LEAD
        return bool(is_possible and steepness > VERY_STEEP)

    def _steepness_by_eog(self, kind: str, fields: np.ndarray) -> np.ndarray:
        """Rate fields where the EEG is far from the eyes, and so shows them faintly."""
        regions, lead = self.regions, self._eog_lead(fields)
        is_possible, is_clear = lead > 1, self._is_reversed(fields)
        front = regions.front @ fields
        if len(front) == 2 and kind == "blink":
            is_possible &= _are_alike(*front)
        elif len(front) == 2:  # a saccade may be too faint there to show its signs
            is_faint = is_clear & (lead > _EOG_LEAD)
            is_possible &= is_faint | _are_alike(front[0], -front[1])
        if kind != "blink" or not len(front):  # then the EEG shows little of the eyes
            return 1.0 * (is_possible & (is_clear | (lead > 1 / _FAINT)))
        is_clear |= lead > _EOG_LEAD
        # A wave at one temple reaches that side's EOG, and all EEG through the ear.
        common = np.abs(regions.back @ fields)
        is_possible &= np.all(common < _MOST_COMMON / 2 * np.abs(front[0]), axis=0)
        # A blink is positive on the scalp, unlike the main wave of a K-complex.
        is_positive = front.sum(axis=0) > 0
        steepness = regions.blink_steepness(fields) * is_positive
        return is_possible * np.maximum(steepness, is_clear)

    def confirms(self, pattern: np.ndarray) -> bool:
        """Tell whether there is evidence, beside its shape, that a source is ocular."""
        if self.shows_fall and self.regions.fall > _LEAST_FALL:
            return True
        if not self.n_eog:
            return False
        fields = pattern[:, None]
        is_clear = self._is_reversed(fields) | (self._eog_lead(fields) > _EOG_LEAD)
        return bool(is_clear[0] or self.has_only_eog)  # `steepness` tests that case

    def _is_reversed(self, fields: np.ndarray) -> np.ndarray:
        """Tell whether channels around the eyes disagree in sign."""
        # Where channels are chained, their signs follow the wiring.
        is_near = self.is_near & (not self.shows_fall)
        around = fields[np.r_[is_near, np.ones(self.n_eog, bool)]]
        return _are_alike(around.max(axis=0), -around.min(axis=0))

    def _eog_lead(self, fields: np.ndarray) -> np.ndarray:
        """Return the EOG over the EEG, for equal backgrounds."""
        eeg, eog = np.split(np.abs(fields), [len(self.is_near)])
        return eog.max(axis=0, initial=0) / (eeg.max(axis=0) + 1e-300)

    def controls(self, kinds: Sequence[str], patterns: np.ndarray) -> np.ndarray:
        """Return the regions in which a brain wave would differ from these sources.

        Without places, the sources' own sizes tell which channels are behind.
        """
        regions = self.regions
        rows = [*regions.front / 2, *regions.back / 2]  # the eyes too vary there
        if len(regions.middle):
            front = regions.front.mean(axis=0)
            rows.append(regions.middle[0] - regions.fall * front)
        if set(kinds) != {"blink"}:
            rows += [*regions.temples, *regions.sides * 0.7]
        elif len(regions.sides) and regions.fall <= _LEAST_FALL:
            rows.append(regions.sides.mean(axis=0))  # a transverse chain shows no more
        if not len(regions.middle):
            pattern = patterns[: len(self.is_placed), 0]
            is_behind = np.abs(pattern) < 0.6 * np.abs(pattern).max()
            if weights := np.abs(pattern[is_behind]).sum():
                rows.append(np.pad(pattern * is_behind / weights, (0, self.n_eog)))
        if self.is_placed.any() and not (self.is_near.any() or len(regions.front)):
            # Channels as far back as C3 and C4 see little of the eyes.
            rows.append(np.pad(self.is_placed / self.is_placed.sum(), (0, self.n_eog)))
        for row in np.eye(len(patterns))[len(self.is_placed) :]:
            # Eye movements differ most in the EOG, so it serves only where it must.
            if (size := np.abs(row @ patterns).max()) > _FAINT and not self.shows_fall:
                rows.append(row / max(size, 1) / 2)
        controls = np.reshape(rows, (-1, len(patterns)))
        return controls / np.abs(regions.front @ patterns).max(initial=1)


def _dipole_field(places: np.ndarray) -> np.ndarray:
    offsets = places[:, None] - _EYES
    return np.sum(offsets[..., 2] / np.linalg.norm(offsets, axis=2) ** 3, axis=1)


def _on_map(directions: np.ndarray) -> np.ndarray:
    """Flatten the head so that its equator has the radius 1; NaN for no direction."""
    right, front, up = directions.T
    radii = np.arctan2(np.hypot(right, front), up) / (np.pi / 2)
    flat = radii * np.exp(1j * np.arctan2(front, right))
    return np.where(
        directions.any(axis=1, keepdims=True), np.c_[flat.real, flat.imag], np.nan
    )


def _directions(positions: np.ndarray) -> np.ndarray:
    """Return unit vectors from the centre of the sphere that fits the positions."""
    offsets = positions - _HEAD_CENTRE
    design = np.c_[2 * offsets, np.ones(len(offsets))]
    fit, *_, scales = np.linalg.lstsq(
        design * [1, 1, 1, offsets.std()], np.sum(offsets**2, axis=1), rcond=None
    )
    if len(offsets) >= 8 and scales[-1] > 0.03 * scales[0]:  # not in one patch or plane
        offsets = offsets - fit[:3]
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


@cache
def _standard_places() -> dict[str, np.ndarray]:
    positions = standard_montage("1005").get_positions()["ch_pos"]
    directions = _directions(np.array(list(positions.values())))
    return dict(zip(positions, directions, strict=True))


def _electrodes(
    info: mne.Info, names: Sequence[str], noisy: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from electrodes to channels, and the electrodes' directions.

    The matrix has one more column, for the reference. Either ear counts as that.
    """
    rows = rows_of(info, names)
    on_scalp = np.array(info.get_channel_types(rows)) == "eeg"
    positions = np.array([info["chs"][row]["loc"][:3] for row in rows])
    has_position = on_scalp & np.isfinite(positions).all(axis=1) & positions.any(axis=1)
    places = _standard_places()
    pairs: list[tuple[str | None, str | None]] = [
        (first, second) if is_eeg and first in places else (None, None)
        for (first, second), is_eeg in zip(derivations(names), on_scalp, strict=True)
    ]
    n_labelled = sum(first is not None for first, _ in pairs)
    if len(np.unique(positions[has_position], axis=0)) > 1.5 * n_labelled:
        located = np.array(names)[has_position].tolist()
        places = dict(zip(located, _directions(positions[has_position]), strict=True))
        pairs = [(name if name in places else None, None) for name in names]
    pairs = [(a, b if b in places and b not in _EARS else None) for a, b in pairs]
    for name in noisy:
        pairs[names.index(name)] = None, None
    used = sorted({name for pair in pairs for name in pair if name})
    column = {name: index for index, name in enumerate(used)}
    derivation = np.zeros((len(names), len(used) + 1))
    for row, (first, second) in zip(derivation, pairs, strict=True):
        if first:
            row[column[first]] += 1
            row[column[second] if second else -1] -= 1
    return derivation, np.reshape([places[name] for name in used], (-1, 3))


def _regions(
    derivation: np.ndarray, places: np.ndarray, sizes: np.ndarray, is_beside: np.ndarray
) -> Regions:
    """Choose the regions, by the `sizes` that a blink should have at the electrodes."""
    # Potentials can be compared only among electrodes that channels link.
    n_groups, group = csgraph.connected_components(derivation.T @ derivation != 0)
    potentials = np.linalg.pinv(derivation)
    potentials, reference = potentials[:-1], potentials[-1]
    right, front, up = places.T
    largest = np.max(sizes, initial=0, where=~np.isnan(sizes))
    is_front = (sizes >= 0.75 * largest) & (largest > _FRONTAL)
    if np.any(is_front & ~is_beside):
        is_front &= ~is_beside
    is_middle, is_levelled = np.zeros((2, len(sizes)), bool)
    heights, back = sizes.copy(), []
    for index in range(n_groups):
        members = group[:-1] == index
        rest = members & (sizes <= 0.65 * largest) & ~is_front
        lowest = sizes[rest].min(initial=1)
        is_referential = group[-1] == index
        if is_referential and lowest > _CENTRAL:
            level, lowest = reference, 0.0
        elif rest.any():
            is_back = rest & (sizes <= lowest + 0.15 * np.ptp(sizes[rest]) + 0.01)
            level, lowest = potentials[is_back].mean(axis=0), sizes[is_back].mean()
            rest &= ~is_back
            if lowest < _CENTRAL or np.any(is_beside & is_back):
                back.append((level - reference) * is_referential)
        else:
            continue
        potentials[members] -= level
        heights[members] -= lowest
        is_levelled |= members
        # The top of the head shows brain waves better than its rim does.
        misfit = np.abs(sizes / (largest or 1) - 0.33) + 0.15 * (up < 0.15)
        is_middle |= rest & (misfit <= misfit[rest].min(initial=1) + 0.06)

    def means(*parts: np.ndarray) -> np.ndarray:
        rows = [potentials[part].mean(axis=0) for part in parts if part.any()]
        return np.reshape(rows, (-1, len(derivation)))

    def pair(part: np.ndarray) -> np.ndarray:
        rows = means(part & is_levelled & (right < 0), part & is_levelled & (right > 0))
        return rows if len(rows) == 2 else rows[:0]

    is_front &= is_levelled
    is_middle &= is_front.any()
    fall = heights[is_middle].mean() / heights[is_front].mean() if any(is_middle) else 1
    return Regions(
        front=means(is_front & (right < 0.1), is_front & (right > -0.1)),
        middle=means(is_middle),
        fall=float(np.clip(fall, _LEAST_FALL, 0.6)),
        sides=pair(is_beside),
        temples=pair((np.abs(right) > 0.85) & (np.abs(front) < 0.25) & (up > -0.35)),
        back=np.mean(back, axis=0)[None] if back else means(),
    )
