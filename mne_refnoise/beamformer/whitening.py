"""From a covariance to the basis in which SAM works: rank, noise floor and mu."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-13  # eigenvalues below this share of the largest are zero
_NOISELESS_FLOOR = 1e-5  # the share that stands in where data have no noise at all
_NOISE_RANK = 1e-10  # a noise covariance's eigenvalues below this share are projected
_SIGNAL_MARGIN = 1.5  # times the largest eigenvalue that white noise gives
_MOST_MU = 10  # times the same; tuned on the phantom with loud mains
_NEARLY_ALL = 0.9  # of the samples: a rank above this is theirs, and was not lost
# Rank lost in single precision shows as a step of this size, to below this share.
_CLIFF, _CLIFF_FOOT = 1e-3, 1e-9


@dataclass(frozen=True)
class Spectrum:
    """A basis in which the noise is the identity and the data are diagonal."""

    whitener: np.ndarray  # (rank, n_channels), projectors included
    variances: np.ndarray  # of the data along each row, falling
    mu: float
    n_signal: int  # the rows that stand out of the noise


def decompose(
    covariance: np.ndarray,
    dof: float,
    basis: np.ndarray,
    noise: np.ndarray,
    floor: str,
    mu: float | None,
) -> tuple[Spectrum, float]:
    """Diagonalise the data's and the noise's covariance together, within a `basis`.

    `dof` counts the data's independent samples, and a `mu` of None is chosen here. The
    noise is scaled to the `floor`: ``"bulk"``, ``"smallest"``, ``"either"`` (the
    smallest if there are enough samples) or ``"given"``. That factor is returned too.
    """
    sizes, directions = _eigen(basis @ noise @ basis.T)
    kept = sizes > _NOISE_RANK * sizes[0]
    whitener = (directions[kept] @ basis) / np.sqrt(sizes[kept, np.newaxis])
    variances, directions = _eigen(whitener @ covariance @ whitener.T)
    rank = len(variances)
    if not variances[0] > 0:
        raise ValueError("The data are flat in the chosen window. Choose another.")
    is_singular = variances[-1] < _ROUNDING * variances[0]
    if is_singular and (mu == 0 or floor == "smallest"):
        setting = "mu=0" if mu == 0 else "noise_floor='smallest'"
        raise ValueError(
            f"{setting} needs an invertible covariance, and this one is singular: "
            f"too few samples for {rank} dimensions, or no noise. Leave it at 'auto', "
            "or use more data."
        )
    if floor == "either":
        trusted = mu == 0 or (dof >= 2 * rank and not is_singular)
        floor = "smallest" if trusted else "bulk"
    bulk = bulk_variance(variances, dof)
    level = {"bulk": bulk, "smallest": variances[-1], "given": 1.0}[floor]
    # Sampling spreads the eigenvalues of white noise up to here.
    edge = bulk * (1 + math.sqrt(rank / dof)) ** 2
    if mu is None:
        # By chance, every time course shares 1 / dof of the strongest one's power.
        # Where that outweighs the noise, go half-way to it on a logarithmic scale,
        # but not so far that loud interference would drown every source.
        mu = edge * np.clip(math.sqrt(variances[0] / dof / edge), 1, _MOST_MU) / level
    spectrum = Spectrum(
        whitener=directions @ whitener / math.sqrt(level),
        variances=variances / level,
        mu=float(mu),
        n_signal=max(int(np.sum(variances > _SIGNAL_MARGIN * edge)), 1),
    )
    return spectrum, float(level)


def bulk_variance(variances: np.ndarray, dof: float) -> float:
    """Estimate the white noise under falling eigenvalues, from their median.

    The median ignores the few that sources raise, and its bias at a given number
    of samples is known from the Marchenko-Pastur law.
    """
    size = numerical_rank(variances)
    if size <= _few(len(variances)) and size < dof / 2:
        return float(_NOISELESS_FLOOR * variances[0])
    if size >= dof - 1:  # the zeros come from a lack of samples, not of dimensions
        size, live = len(variances), min(size, max(round(dof), 3))
    else:
        live = size
    aspect = min(size / dof, dof / size)
    return float(np.median(variances[:live]) / (max(size / dof, 1) * (1 - aspect / 3)))


def numerical_rank(variances: np.ndarray) -> int:
    """Count the falling eigenvalues that are not the rounding of stored data."""
    floored = np.maximum(variances, _ROUNDING * variances[0] / 100)
    cliffs = floored[1:] < np.minimum(_CLIFF * floored[:-1], _CLIFF_FOOT * floored[0])
    cliffs[: _few(len(variances))] = False  # so early, it is loud interference
    above_zero = int(np.sum(variances > _ROUNDING * variances[0]))
    return min(above_zero, 1 + int(np.argmax(np.append(cliffs, True))))


def group_scales(covariance: np.ndarray, groups: np.ndarray, dof: float) -> np.ndarray:
    """Return each channel's noise rms, taken to be equal within a group."""
    scales = np.empty(len(groups))
    for group in np.unique(groups):
        rows = groups == group
        variances = np.linalg.eigvalsh(covariance[np.ix_(rows, rows)])[::-1]
        scales[rows] = math.sqrt(bulk_variance(variances, dof))
    return scales


def retained_basis(
    covariance: np.ndarray,
    dof: float,
    projection: np.ndarray,
    scales: np.ndarray,
    rank: int | None,
) -> np.ndarray:
    """Span what projectors, SSS and ICA have left of the channels' space.

    Directions that are empty for want of samples or of noise stay: a source could
    show there, and that it does not is evidence of where it is.
    """
    sizes, directions = _eigen(projection)
    kept = directions[sizes > 0.5]
    basis = np.linalg.qr((kept / scales).T)[0].T @ (projection / scales[:, np.newaxis])
    variances, directions = _eigen(basis @ covariance @ basis.T)
    if rank is None:
        rank = numerical_rank(variances)
        if not _few(len(basis)) < rank < _NEARLY_ALL * dof:
            return basis
    return directions[:rank] @ basis


def _few(n_dimensions: int) -> int:
    """Return the rank up to which data are noiseless sources; SSS keeps far more."""
    return max(n_dimensions // 8, 3)


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return falling eigenvalues, none negative, and eigenvectors as rows."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values[::-1], 0), vectors.T[::-1]
