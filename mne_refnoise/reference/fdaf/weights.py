"""FDAF's weights: g = S^-1 u at each frequency, from chosen reference components."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.spectra import BRAIN_BAND
from ..brain import Head
from ..filtering.fir import Filters
from ..filtering.tracks import Tracks
from . import selection
from .brain_guard import BrainGuard
from .components import Components, principal_components
from .cross_spectra import AMPLE_WINDOWS, CrossSpectra, cross_spectra

FEWEST_WINDOWS = 2.5  # three that overlap by half
_N_DRIFT_BINS = 2  # those that a Hann window spreads a constant over
_EVERY_NTH_CHANNEL = 8  # is enough to tell the noise floor
# Slopes count for less than levels when components are ranked: a lag is small.
_SLOPE_SHARE = 0.3


class SpectralFit(NamedTuple):
    """Complex weights, and the bins in which brain signal was spared."""

    filters: Filters
    spared: np.ndarray


def fdaf_weights(
    S: np.ndarray,
    u: np.ndarray,
    scales: np.ndarray | None = None,
    rank: int | None = None,
    select: Callable[[np.ndarray, Components], np.ndarray] | None = None,
) -> np.ndarray:
    """Solve g = S^-1 u at each frequency, by way of S's principal components.

    Parameters
    ----------
    S : ndarray, shape (n_freqs, n_refs, n_refs)
        The cross-spectra of the references.
    u : ndarray, shape (n_freqs, n_signal, n_refs)
        Those of the signal with the references.
    scales, rank
        As for `principal_components`.
    select : callable | None
        Given the signal's regression coefficients on the components,
        (n_freqs, n_signal, rank), returns those to subtract. None subtracts all.

    Returns
    -------
    g : ndarray, shape (n_freqs, n_signal, n_refs)
    """
    components = principal_components(S, scales, rank)
    betas = u @ components.whitener
    if select is not None:
        betas = select(betas, components)
    g, used = np.zeros(u.shape, u.dtype), betas.any(axis=(1, 2))
    g[used] = betas[used] @ components.whitener[used].conj().transpose(0, 2, 1)
    return g


def fit_spectral(
    tracks: Tracks, length: int, select: str, head: Head
) -> Filters | None:
    """Fit with windows of `length` samples; None if there are too few of them."""
    spectra = cross_spectra(tracks, length)
    if spectra is None or spectra.n_windows < FEWEST_WINDOWS:
        return None
    return spectral_weights(spectra, select, tracks.sfreq, head).filters


def spectral_weights(
    spectra: CrossSpectra, select: str, sfreq: float, head: Head
) -> SpectralFit:
    """Solve for the weights, (n_signal, n_refs, n_bins), by one of FDAF's rules."""
    tilt, n_bins = spectra.tilt, len(spectra.power)
    # In units of their own noise, the leading components are the least noisy ones.
    floors = np.median(spectra.ref_power / tilt, axis=0)
    scales = np.where(floors > 0, floors, np.inf) ** -0.5
    guard = BrainGuard(
        head, floors, np.median(spectra.power[:, ::_EVERY_NTH_CHANNEL] / tilt)
    )
    in_brain_band = np.linspace(0, sfreq / 2, n_bins) < BRAIN_BAND[1]
    spared = np.zeros(n_bins, dtype=bool)

    def significant(betas: np.ndarray, components: Components) -> np.ndarray:
        components = components._replace(power=components.power / tilt)
        kept, errors = selection.significant(betas, components.power, spectra)
        kept[:_N_DRIFT_BINS] = False
        betas *= kept[:, np.newaxis]
        low = in_brain_band & kept.any(axis=1)
        betas[low], spared[low] = guard.protect(
            betas[low], components.at(low), tilt[low]
        )
        kept[low] = betas[low].any(axis=1)
        if kept.any() and spectra.n_windows > AMPLE_WINDOWS:
            bins, own = np.nonzero(kept)
            shared = selection.shared_patterns(betas[bins, :, own], errors[bins])
            betas[bins, :, own] = shared
        return betas

    def stationary(betas: np.ndarray, components: Components) -> np.ndarray:
        return betas * selection.steady_peaks(spectra)[:, np.newaxis, np.newaxis]

    rule = {"significant": significant, "stationary": stationary}.get(select)
    rank = _most_components(spectra.n_windows)
    g = fdaf_weights(spectra.references, spectra.cross, scales, rank, rule)
    g[:_N_DRIFT_BINS] = 0
    if select != "stationary":
        g[:_N_DRIFT_BINS], spared[:_N_DRIFT_BINS] = _drift_weights(
            spectra, scales, guard if select == "significant" else None
        )
    return SpectralFit(Filters(np.ascontiguousarray(g.transpose(1, 2, 0))), spared)


def _drift_weights(
    spectra: CrossSpectra, scales: np.ndarray, guard: BrainGuard | None
) -> tuple[np.ndarray, bool]:
    """Return the two lowest bins' weights, and whether brain signal was spared.

    Drift is slower than a window, so they come from a regression of the windows'
    means. Weights on the slopes give the phase that eddy currents add. Without a
    guard, no component is tested.
    """
    levels, signal = spectra.ref_levels, spectra.signal_levels
    dof = max(min(levels.shape[1], spectra.n_windows) - 1, 0)
    window_sum = len(spectra.power) - 1
    first_bin = np.pi / window_sum  # in radians per sample
    scales = window_sum * np.concatenate([scales, _SLOPE_SHARE * scales / first_bin])
    spared = np.zeros(1, dtype=bool)

    def significant(betas: np.ndarray, components: Components) -> np.ndarray:
        assert guard is not None
        courses = components.whitener[0].T @ levels
        betas *= selection.significant_drifts(courses, signal, dof)
        noise = np.array([[window_sum**-2]])
        betas, spared[:] = guard.protect(betas, components, noise)
        return betas

    S, u = (np.array([rows @ levels.T]) for rows in (levels, signal))
    g = fdaf_weights(
        S, u, scales, _most_components(dof), significant if guard else None
    )
    level, slope = np.split(g[0], 2, axis=1)
    return np.array([level, level + 1j * first_bin * slope]), bool(spared[0])


def _most_components(n_windows: float) -> int:
    """More than half as many as there are windows would fit the brain, by chance."""
    return max(int(n_windows / 2), 1)
