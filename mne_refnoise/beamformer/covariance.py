"""The covariances that a fit rests on, from data, a Covariance or a noise level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..core import spans
from ..core.channels import channel_types, compensation_grade, projector, rows_of
from ..core.checks import check_number
from ..core.messages import listed, warn
from ..core.recording import Recording
from . import whitening
from .samples import Samples
from .selection import MIN_CHANNELS, Selection, covered, live
from .whitening import Spectrum

_EXACT = 1e12  # the sample count of a covariance that was not estimated
_FLAT = 1e-16  # of the other channels' variance: rounding
_NOISE_SHRINKAGE = 0.1  # MNE's default for regularising a noise covariance
_SURVEY = (512, 32)  # the length and number of the pieces that show the rank

Estimate = tuple[np.ndarray, float]  # a covariance, and its independent samples


@dataclass(frozen=True)
class Covariances:
    """What the data say of the named channels."""

    names: list[str]
    states: list[Estimate]  # the active and any control state
    projs: list[mne.Projection]  # beside those of the Info
    # Unfiltered pieces of the whole recording show the rank, even where the window is
    # short or the band narrow.
    survey: Estimate | None = None

    def pooled(self) -> Estimate:
        """Return the covariance of all states together, and its sample count."""
        dof = sum(count for _, count in self.states)
        return np.sum([matrix * (n / dof) for matrix, n in self.states], axis=0), dof


def gather(
    data: Any,
    control: Any,
    info: mne.Info,
    names: list[str],
    selection: Selection,
    noise: Any,
) -> Covariances:
    """Return the covariances of a Recording, a Covariance, or an Info's noise."""
    if isinstance(data, Recording):
        other = None if control is None else Recording(control, info, dropouts=True)
        return _from_data(data, other, names, selection)
    if given := selection.given():
        raise ValueError(
            f"{given[0]} needs samples, and there are none in a Covariance or an Info. "
            "Leave it out, or fit on the data."
        )
    if isinstance(data, mne.Info):
        if noise is None:
            raise ValueError(
                "An Info alone gives a noise map, and that needs a level: set "
                "noise_cov to an rms such as 5e-15 (tesla), or to a Covariance."
            )
        return Covariances(names, [(_noise_matrix(info, names, noise), _EXACT)], [])
    if control is not None and not isinstance(control, mne.Covariance):
        raise TypeError("The control of a Covariance must be a Covariance too.")
    return _from_covariances(
        info, names, [data] if control is None else [data, control]
    )


def _from_data(
    recording: Recording,
    other: Recording | None,
    names: list[str],
    selection: Selection,
) -> Covariances:
    states = selection.states(recording, other)
    if other is not None:
        _check_comparable(recording.info, other.info, names)
        names = [name for name in names if name not in other.info["bads"]]
    sources = [recording] if other is None else [recording, other]
    usable, asked = {}, names
    for source in sources:
        names, usable[source] = source.usable(names)
        names = live(names, source.live(names))
    if names != asked:  # the gaps of a channel that is left out do not count
        usable = {source: source.finite(names) for source in sources}

    # A baseline defines zero, and a short window's mean is then part of the response.
    # Two states must be treated alike, though only one may hold the baseline.
    centre = len(states) > 1 or getattr(recording.inst, "baseline", None) is None
    estimates = []
    for name, (source, chosen) in zip(("active", "control"), states, strict=False):
        samples = Samples(source, names, usable[source], chosen, selection.band)
        matrix, count = samples.covariance(centre)
        if count < 2:
            raise ValueError(
                f"The {name} data hold fewer than three usable samples. Widen the "
                "window, or remove BAD annotations from it."
            )
        estimates.append((matrix, _independent(count, source.info, samples.band)))
    survey = None
    if selection.given():
        pieces = spans.spread(usable[recording], *_SURVEY)
        matrix, count = Samples(recording, names, pieces, pieces, None).covariance()
        survey = matrix, _independent(count, recording.info)
    return Covariances(names, estimates, other.info["projs"] if other else [], survey)


def _from_covariances(
    info: mne.Info, names: list[str], covariances: Sequence[mne.Covariance]
) -> Covariances:
    """Take the active and maybe the control covariance as they are."""
    for given in covariances:
        names = covered(names, given.ch_names, given["bads"], "the covariance")
        variances = np.diag(_matrix(given, names))
        names = live(names, variances > _FLAT * np.percentile(variances, 90))
    states = []
    for given in covariances:
        matrix = _matrix(given, names)
        states.append((matrix, _independent(_sample_count(given, matrix), info)))
    projs = [proj for given in covariances for proj in given["projs"]]
    return Covariances(names, states, projs)


def _independent(
    count: float, info: mne.Info, band: tuple[float, float] | None = None
) -> float:
    """Return how many of some samples filtering has left independent."""
    nyquist = info["sfreq"] / 2
    low, high = band or (0.0, nyquist)
    shared = min(high, info["lowpass"] or nyquist) - max(low, info["highpass"] or 0.0)
    return max(count * (shared if shared > 0 else high - low) / nyquist, 1)


def to_spectrum(
    found: Covariances,
    info: mne.Info,
    noise_cov: Any,
    n_averaged: int,
    floor: str,
    mu: float | None,
    rank: int | None,
) -> tuple[Spectrum, dict[str, float]]:
    """Return SAM's basis, and the rms noise of each channel type."""
    types = _types(info, found.names)
    projection = projector([*info["projs"], *found.projs], found.names)
    covariance, dof = found.pooled()
    if noise_cov is None:
        projected = projection @ covariance @ projection
        noise = np.diag(whitening.group_scales(projected, types, dof) ** 2)
    else:
        noise = _noise_matrix(info, found.names, noise_cov)
        noise = noise / n_averaged if isinstance(noise_cov, mne.Covariance) else noise
    kinds = dict.fromkeys(types.tolist())
    rms = {kind: np.sqrt(np.diag(noise)[types == kind].mean()) for kind in kinds}
    if not all(rms.values()):
        raise ValueError("The noise is zero for a channel type. Leave it out by picks.")
    survey, survey_dof = found.survey or (0, 0)
    basis = whitening.retained_basis(
        covariance + survey,
        max(dof, survey_dof),
        projection,
        np.array([rms[kind] for kind in types]),
        rank,
    )
    if len(basis) < MIN_CHANNELS:
        raise ValueError(
            f"The projectors leave {len(basis)} dimensions, and SAM needs at least "
            f"{MIN_CHANNELS}. Use more channels or fewer projectors."
        )
    if floor == "auto":
        floor = "given" if noise_cov is not None else "bulk" if mu is None else "either"
    result, level = whitening.decompose(covariance, dof, basis, noise, floor, mu)
    return result, {kind: float(size * np.sqrt(level)) for kind, size in rms.items()}


def _types(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    return np.array(channel_types(info))[rows_of(info, names)]


def _matrix(covariance: mne.Covariance, names: Sequence[str]) -> np.ndarray:
    row = {name: index for index, name in enumerate(covariance.ch_names)}
    rows = [row[name] for name in names]
    data = np.asarray(covariance.data, dtype=float)
    matrix = np.diag(data[rows]) if data.ndim == 1 else data[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise ValueError(
            "The covariance holds NaN, infinite or negative variances. Mark those "
            "channels or spans as bad, and compute it again."
        )
    return matrix


def _sample_count(covariance: mne.Covariance, matrix: np.ndarray) -> float:
    """Return ``nfree``, unless the rank shows that the matrix was not sampled."""
    sizes = np.sqrt(np.diag(matrix))
    sizes[sizes == 0] = 1
    variances = np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[::-1]
    is_made = whitening.numerical_rank(variances) > covariance["nfree"] + 1
    return _EXACT if is_made else covariance["nfree"]


def _noise_matrix(info: mne.Info, names: Sequence[str], noise_cov: Any) -> np.ndarray:
    if isinstance(noise_cov, mne.Covariance):
        matrix = _matrix(noise_cov, names)
        if (count := _sample_count(noise_cov, matrix)) >= len(names):
            return matrix
        warn(
            f"noise_cov rests on {count} samples for {len(names)} channels, so it is "
            "shrunk towards its diagonal. Estimate it from more data."
        )
        return matrix + _NOISE_SHRINKAGE * (np.diag(np.diag(matrix)) - matrix)
    types = _types(info, names)
    if isinstance(noise_cov, Real) and len(set(types)) == 1:
        noise_cov = {types[0]: noise_cov}
    if not isinstance(noise_cov, Mapping) or not set(types) <= set(noise_cov):
        example = {str(kind): 5e-15 if kind == "mag" else 5e-13 for kind in types}
        raise ValueError(
            "noise_cov must be a Covariance, or the rms noise of each channel type, "
            f"such as {example}. One number will do for one type."
        )
    levels = [
        check_number("noise_cov", noise_cov[kind], above=0, at_most=1e30)
        for kind in types
    ]
    return np.diag(np.square(levels))


def _check_comparable(info: mne.Info, control: mne.Info, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in control["ch_names"]]:
        raise ValueError(
            f"The control data are missing {listed(missing)}. Pick the same channels "
            "in both."
        )
    for what, ours, theirs in (
        ("compensation grade", compensation_grade(info), compensation_grade(control)),
        ("sampling rate", round(info["sfreq"], 3), round(control["sfreq"], 3)),
    ):
        if ours != theirs:
            raise ValueError(
                f"The control data's {what} is {theirs:g}, but the active data's is "
                f"{ours:g}. Bring them to the same."
            )
