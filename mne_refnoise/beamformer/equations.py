"""SAM's orientations, images and weights for one block of sources.

A block of lead fields is (rank, k, n): k orientations at n sources, in the basis of
a `Spectrum`. There Sigma is the identity and C is diagonal, so that each of the
paper's quadratic forms is a weighted sum. A form is (k, k, n).
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np

from .whitening import Spectrum

ORIENTATIONS = ("max-ratio", "max-power", "noise-subspace")
SINGLE_STATE = ("normalized", "power", "noise", "pseudo_z")
CONTRASTS = ("pseudo_t", "pseudo_f")
# Of the robust mu, for images. A peak in the right place needs far less than a true
# amplitude does, and more pulls the peaks inwards in brain noise. In simulations, 0.02
# to 0.07 placed sources of 20 to 1000 nAm best, and the most of it keeps their order.
IMAGE_SHARE = 0.07
_SILENT = 1e-13  # an orientation with this share of the strongest one's form
_LEAST_LOADING = 0.01  # of the noise; less changes no weights
_TOO_ALIKE = 1e-6  # the least singular value of unit lead fields that can be told apart


def single_state_images(
    gain: np.ndarray, spectrum: Spectrum, rule: str, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `SINGLE_STATE` images, (4, n), and pseudo-Z's orientation and mu.

    Pseudo-Z alone allows for the `error` of the lead fields. Weights take its
    orientation: a loud source elsewhere draws the normalised image's towards itself.
    """
    variances, ones = spectrum.variances, np.ones(len(gain))
    inverse = 1 / (variances + spectrum.mu)
    is_signal = np.arange(len(gain)) < spectrum.n_signal
    strength, inverse_power, in_signal, output, output_noise = forms(
        gain, ones, inverse, is_signal, variances * inverse**2, inverse**2
    )
    above, below = {
        "max-ratio": (strength, inverse_power),
        "max-power": (np.eye(len(strength))[..., np.newaxis], inverse_power),
        "noise-subspace": (in_signal, strength),
    }[rule]
    direction = _maximise(above, below)
    power = _ratio(1.0, _along(inverse_power, direction))
    noise = _ratio(1 + spectrum.mu, _along(strength, direction))

    # Most sources need no second pass, as the plain mu covers their error.
    short = _extremes(spectrum.mu**2 * output_noise - error**2 * strength)[0] < 0
    mu, some = np.full(len(error), spectrum.mu), gain.compress(short, axis=2)
    if short.any():
        mu[short] = loading(some, spectrum, error[short], IMAGE_SHARE)
        robust = filters(some, spectrum, mu[short])
        output[..., short], output_noise[..., short] = forms(robust, variances, ones)
    if rule == "max-ratio":
        direction = _maximise(output, output_noise)
    pseudo_z = _ratio(_along(output, direction), _along(output_noise, direction))
    return np.array([_ratio(power, noise), power, noise, pseudo_z]), direction, mu


def loading(
    gain: np.ndarray, spectrum: Spectrum, error: np.ndarray, share: float = 1.0
) -> np.ndarray:
    """Return each source's mu for lead fields with a relative `error`.

    The robust Capon beamformer takes, of all fields within that error of L, the one of
    most power. Its weights are (C + mu)^-1 L, with the mu at which
    ``|mu (C + mu)^-1 L| = error |L|`` (Li, Stoica and Wang, 2003). That is solved on a
    ladder of doubling values. The result is a `share` of it, or the spectrum's own mu
    where that is more, as it is for most sources.
    """
    mu = np.full(gain.shape[2], spectrum.mu)
    if not error.any():
        return mu
    variances, lowest = spectrum.variances, max(spectrum.mu, _LEAST_LOADING)
    at_least = _covered_errors(gain, variances, np.array([lowest / share]))[:, :, 0]
    if not (is_strong := _extremes(at_least)[0] < error**2).any():
        return mu
    n_rungs = 2 + max(math.ceil(math.log2(variances[0] / lowest)), 0)
    rungs, error = lowest * 2.0 ** np.arange(n_rungs), error[is_strong]
    covered = _covered_errors(gain.compress(is_strong, axis=2), variances, rungs)
    upper = np.clip(np.sum(_extremes(covered)[0] < error**2, axis=0), 1, n_rungs - 1)
    ends = [covered[:, :, rung, np.arange(len(error))] for rung in (upper - 1, upper)]
    step = np.zeros(len(error))
    for end in ends:  # the orientation that needs the most may differ between the two
        direction = _eigen(end)[1][:, 0]
        below, above = np.sqrt(np.abs([_along(form, direction) for form in ends]))
        step = np.clip(_ratio(error - below, above - below), step, 1)
    mu[is_strong] = np.maximum(share * rungs[upper - 1] * (1 + step), spectrum.mu)
    return mu


def _covered_errors(
    gain: np.ndarray, variances: np.ndarray, mus: np.ndarray
) -> np.ndarray:
    """Return the forms of ``|mu (C + mu)^-1 L|^2 / |L|^2``, (k, k, n_mus, n)."""
    passed = mus[:, np.newaxis] / (variances + mus[:, np.newaxis])
    both = forms(gain, np.ones(len(gain)), *passed**2)
    sphering = _sphering(both[0])
    half = np.einsum("mabn,bjn->majn", both[1:], sphering)
    squares = np.einsum("ain,majn->ijmn", sphering, half)
    for axis in range(len(sphering)):  # a silent orientation needs no mu
        squares[axis, axis] += ~sphering[:, axis].any(axis=0)
    return squares


def filters(gain: np.ndarray, spectrum: Spectrum, mu: np.ndarray) -> np.ndarray:
    """Return R^-1 L for each source's mu, up to a factor."""
    # The factor keeps filters of very different mu at one scale, to be mixed.
    return gain * ((1 + mu) / (spectrum.variances[:, np.newaxis] + mu))[:, np.newaxis]


def weights(lead: np.ndarray, spectrum: Spectrum, mu: np.ndarray) -> np.ndarray:
    """Return H = R^-1 L / (L' R^-1 L), (n, rank), for lead fields (rank, n)."""
    unscaled = lead / (spectrum.variances[:, np.newaxis] + mu)
    return (unscaled * _ratio(1.0, np.einsum("rn,rn->n", unscaled, lead))).T


def joint_weights(
    gain: np.ndarray, spectrum: Spectrum, error: np.ndarray
) -> np.ndarray:
    """Return H = (L' R^-1 L)^-1 L' R^-1 for lead fields (rank, m) that share one R."""
    sizes = np.linalg.norm(gain, axis=0)
    unit = _ratio(gain, sizes)
    if np.linalg.matrix_rank(unit, _TOO_ALIKE) < len(sizes):
        raise ValueError(
            "These points cannot be solved together: there are too many for the "
            "channels, one is repeated, or one has no field. Choose a few others."
        )
    as_one, largest = unit[..., np.newaxis], error.max(keepdims=True)
    unscaled = filters(as_one, spectrum, loading(as_one, spectrum, largest))[..., 0]
    return np.linalg.solve(unscaled.T @ unit, unscaled.T) / sizes[:, np.newaxis]


def joint_directions(
    gain: np.ndarray, spectrum: Spectrum, error: np.ndarray
) -> np.ndarray:
    """Return the sources' orientations, (k, n), with all of them free at once.

    Found one source at a time, they would be those that best escape cancellation.
    """
    rank, k, n = gain.shape
    free = joint_weights(gain.reshape(rank, -1), spectrum, error).T.reshape(rank, k, n)
    output, noise = forms(free, spectrum.variances, np.ones(rank))
    moment = np.einsum("abn,bn->an", output, _maximise(output, noise))
    return _ratio(moment, np.linalg.norm(moment, axis=0))


def oriented(gain: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Mix each source's orientations into one, (rank, n)."""
    return np.einsum("rkn,kn->rn", gain, direction)


def across(gain: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the lead fields at right angles to a direction, (rank, k - 1, n)."""
    return _mixed(gain, _eigen(direction[:, np.newaxis] * direction)[1][:, :-1])


def with_unit_noise(weights: np.ndarray) -> np.ndarray:
    """Scale weights, (n, rank), so that the noise comes out with an rms of 1."""
    return _ratio(weights, np.linalg.norm(weights, axis=1, keepdims=True))


def sphered(unscaled: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
    """Mix the filters so that W' covariance W is the identity; None is the noise."""
    other = unscaled if covariance is None else np.tensordot(covariance, unscaled, 1)
    return _mixed(unscaled, _sphering(inner(unscaled, other)))


def contrast(
    difference: np.ndarray, kind: str, share: np.ndarray | float
) -> np.ndarray:
    """Return pseudo-T or pseudo-F along the orientation where it is largest.

    `difference` is the form of C_active - C_control, (k, k, ...), for filters that are
    `sphered`: for pseudo-T by the noise, and for pseudo-F by the two states' mean, in
    which the active one has a `share`.
    """
    fall, rise = _extremes(difference)
    if kind == "pseudo_f":
        # The weaker state's power is what the difference leaves of the mean.
        rise = rise / np.maximum(1 - share * rise, _SILENT)
        fall = fall / np.maximum(1 + (1 - share) * fall, _SILENT)
    return np.where(rise >= -fall, rise, fall) / (2 if kind == "pseudo_t" else 1)


def without_weakest(
    gain: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep each source's two strongest orientations; MEG barely sees the third."""
    strongest = _eigen(inner(gain, gain))[1][:, 1:]
    return _mixed(gain, strongest), np.einsum("kan,kjn->jan", axes, strongest)


def forms(gain: np.ndarray, *diagonals: np.ndarray) -> np.ndarray:
    """Return L' D L for each diagonal D, in one pass over the lead fields."""
    _, k, n = gain.shape
    stacked = np.array(diagonals, dtype=float)
    result = np.empty((len(diagonals), k, k, n))
    for a, b in combinations_with_replacement(range(k), 2):
        result[:, a, b] = result[:, b, a] = stacked @ (gain[:, a] * gain[:, b])
    return result


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the form ``left' right``."""
    return np.einsum("ran,rbn->abn", left, right)


def _mixed(gain: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.einsum("rkn,kjn->rjn", gain, columns)


def _along(form: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.einsum("an,abn,bn->n", direction, form, direction)


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    shape = np.broadcast_shapes(np.shape(above), below.shape)
    return np.divide(above, below, out=np.zeros(shape), where=below > 0)


def _sphering(form: np.ndarray) -> np.ndarray:
    """Return the S with S' form S = 1; a silent orientation's column is zero."""
    sizes, vectors = _eigen(form)
    sizes = np.where(sizes > _SILENT * sizes[-1], sizes, 0)
    return vectors * _ratio(1.0, np.sqrt(sizes))


def _maximise(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return the unit u with the largest u' above u / u' below u."""
    sphering = _sphering(below)
    half = np.einsum("abn,bjn->ajn", above, sphering)
    best = _eigen(np.einsum("ain,ajn->ijn", sphering, half))[1][:, -1]
    direction = np.einsum("ajn,jn->an", sphering, best)
    return _ratio(direction, np.linalg.norm(direction, axis=0))


def _eigen(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising eigenvalues, (k, n), and eigenvectors as columns, (k, k, n)."""
    if len(form) != 2:
        values, vectors = np.linalg.eigh(form.transpose(2, 0, 1))
        return values.T, vectors.transpose(1, 2, 0)
    # The closed form is many times faster than a LAPACK call per source.
    mean, split = (form[0, 0] + form[1, 1]) / 2, (form[0, 0] - form[1, 1]) / 2
    reach, angle = np.hypot(split, form[0, 1]), np.arctan2(form[0, 1], split) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([mean - reach, mean + reach]), np.array([[-sin, cos], [cos, sin]])


def _extremes(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest eigenvalue of forms, (k, k, ...)."""
    if (k := len(form)) > 3:
        values = np.linalg.eigvalsh(np.moveaxis(form, (0, 1), (-2, -1)))
        return values[..., 0], values[..., -1]
    mean = np.trace(form) / k
    if k == 1:
        return mean, mean
    if k == 2:
        reach = np.sqrt((form[0, 0] - mean) ** 2 + form[0, 1] ** 2)
        return mean - reach, mean + reach
    # The trigonometric solution of the characteristic cubic.
    a, b, c = (form[axis, axis] - mean for axis in range(3))
    d, e, f = form[1, 2], form[0, 2], form[0, 1]
    size = np.sqrt((a * a + b * b + c * c) / 6 + (d * d + e * e + f * f) / 3)
    a, b, c, d, e, f = np.array([a, b, c, d, e, f]) / np.where(size > 0, size, 1)
    determinant = a * b * c + 2 * d * e * f - a * d * d - b * e * e - c * f * f
    angle = np.arccos(np.clip(determinant / 2, -1, 1)) / 3
    least, greatest = np.cos(angle + 2 * np.pi / 3), np.cos(angle)
    return mean + 2 * size * least, mean + 2 * size * greatest
