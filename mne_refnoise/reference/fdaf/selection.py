"""Which frequencies and reference components FDAF subtracts."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
import scipy.special

from .components import ROUNDING
from .cross_spectra import CrossSpectra

_FALSE_ALARMS = 1e-3  # for each bin and component
_INDEPENDENT_CHANNELS = 3  # few: brain rhythms are shared by many sensors
_PEAK_RATIO = 4.0  # a peak stands 6 dB above the median of the bins around it
_BACKGROUND_BINS = 15  # well over the four bins of a line
# The mean F statistic at a peak. Chance gives 1, and from 2 on, subtracting gains
# more on new data than the error of the weight costs; a peak itself is evidence too.
_LEAST_F_AT_PEAK = 1.5
_STEADY = 1.4  # mean squared power over squared mean power; noise has 2, a tone 1
# A fit hides some of its residual's autocorrelation: this share for each regressor and
# three more, over the degrees of freedom. Set on unrelated random walks.
_HIDDEN, _HIDDEN_BY_MEAN = 2.0, 3
_TINY = np.finfo(float).tiny


def significant(
    betas: np.ndarray, component_power: np.ndarray, spectra: CrossSpectra
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the components, (n_bins, n), that explain the signal beyond chance.

    The standard error of their betas, (n_bins, n_signal), is returned too.
    """
    explained = np.abs(betas.transpose(0, 2, 1), order="C") ** 2
    left = np.maximum(spectra.power - explained.sum(axis=1), ROUNDING * spectra.power)
    left += _TINY
    explained /= left[:, np.newaxis]
    dof = max(spectra.n_windows - betas.shape[2], 1)
    # The F test of a complex coefficient has this closed form.
    minus_log_p = dof * np.log1p(explained)
    at_peak = component_power > _PEAK_RATIO * _background(component_power[:, :1])
    pays = minus_log_p.mean(axis=2) > _LEAST_F_AT_PEAK
    return _beyond_chance(minus_log_p) | (at_peak & pays), np.sqrt(left / dof)


def shared_patterns(betas: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Reduce betas (n, n_signal) to the field patterns that exceed their errors.

    One source gives the same pattern in many bins, but for the error of each. Without
    those errors, far fewer time courses need filtering. A channel in which more than
    chance would be lost keeps its own betas.
    """
    by_row = np.median(errors, axis=1, keepdims=True)
    by_channel = np.sqrt(np.mean((errors / by_row) ** 2, axis=0))
    scaled = betas / by_channel
    parts = np.vstack([scaled.real / by_row, scaled.imag / by_row])
    _, sizes, patterns = np.linalg.svd(parts, full_matrices=False)
    # The largest singular value that errors alone would give (Marchenko and Pastur).
    patterns = patterns[sizes > np.sqrt(parts.shape).sum() / np.sqrt(2)]
    shared = scaled @ patterns.T @ patterns * by_channel
    lost = np.abs((betas - shared) / errors).max(axis=0) ** 2
    return np.where(lost > np.log(len(lost) / _FALSE_ALARMS), betas, shared)


def significant_drifts(X: np.ndarray, y: np.ndarray, dof: float) -> np.ndarray:
    """Test components of the windows' means, X (n, n_windows), against the signal's.

    Unrelated drifts often look alike. So both sides are first whitened by the
    residual's autocorrelation (Cochrane and Orcutt), twice for smooth drifts.
    """
    inflation = 1 + _HIDDEN * (len(X) + _HIDDEN_BY_MEAN) / max(dof, 1)
    for _ in range(2):
        left, energy = _residual(y, y @ np.linalg.pinv(X) @ X)
        rho = np.median(np.sum(left[:, 1:] * left[:, :-1], axis=1) / energy)
        rho = np.clip(inflation * rho, 0, 1)
        X, y = (
            np.hstack([np.sqrt(1 - rho**2) * a[:, :1], a[:, 1:] - rho * a[:, :-1]])
            for a in (X, y)
        )
    inverse = np.linalg.pinv(X)
    betas = y @ inverse
    energy = _residual(y, betas @ X)[1]
    explained = betas.T**2 / (np.sum(inverse**2, axis=0)[:, np.newaxis] + _TINY)
    half_dof = max(dof - len(X), 0) / 2 + _TINY
    p_values = scipy.special.betainc(half_dof, 0.5, energy / (energy + explained))
    return _beyond_chance(-np.log(p_values + _TINY))


def _residual(y: np.ndarray, fit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return it, and its sums of squares, which are never zero."""
    left = y - fit
    return left, np.sum(left**2 + ROUNDING * y**2, axis=1) + _TINY


def steady_peaks(spectra: CrossSpectra) -> np.ndarray:
    """Find the bins of peaks whose size hardly changes from window to window."""
    power = spectra.ref_power
    steady = len(spectra.centres) * spectra.squared_power < _STEADY * power**2
    peaks = power > _PEAK_RATIO * _background(power)
    return scipy.ndimage.binary_dilation((steady & peaks).any(axis=1))


def _beyond_chance(minus_log_p: np.ndarray) -> np.ndarray:
    """Test (..., n_signal): all channels together (Fisher), or any one (Bonferroni)."""
    n_signal = minus_log_p.shape[-1]
    pooled = min(n_signal, _INDEPENDENT_CHANNELS)
    together = scipy.special.gammainccinv(pooled, _FALSE_ALARMS) / pooled
    alone = np.log(n_signal / _FALSE_ALARMS)
    return (minus_log_p.mean(axis=-1) > together) | (minus_log_p.max(axis=-1) > alone)


def _background(power: np.ndarray) -> np.ndarray:
    return scipy.ndimage.median_filter(power, (_BACKGROUND_BINS, 1), mode="mirror")
