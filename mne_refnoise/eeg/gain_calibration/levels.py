"""Measuring how strongly, and how late, each channel carries a common signal."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.signal.windows import hann

from .faults import find_dead
from .frequency import LOUD, NoCommonSignal
from .plausibility import check_topography

_TINY = np.finfo(float).tiny
_MOST_HARMONICS = 9
_NOISE_BINS = 8  # beside the fundamental; more would feel the slope of the noise
_LEVEL_TOLERANCE = 0.03  # of a block, beyond its noise
_SCATTERS = 5.0  # standard errors of a block's level, which noise does not reach
_FITTED_BINS = 0.75  # this near the fundamental, the fit has taken the noise too
_FEWEST_ESTIMATES = 8  # independent ones, of a band's cross-spectrum
_FACTOR_ROUNDS = 30  # of principal-axis factoring
# The coherency that amplifiers' noise may show, and how many standard errors more.
_CROSSTALK, _BY_CHANCE = 0.05, 1.5
_LAG_FINENESS = 16  # steps per sample
# The least share of a band's power that must be common. Few channels leave no rest
# to judge, and brain activity can be 90 % common.
_COMMON_IN_FEW, _COMMON_IN_NOISE, _COMMON_IN_EEG = 0.9, 0.5, 0.99


class Signal(NamedTuple):
    """A common signal, with an entry for each channel in the arrays."""

    freq: float
    amplitudes: np.ndarray
    errors: np.ndarray  # standard errors of these
    delays: np.ndarray  # s
    inverted: np.ndarray
    dead: np.ndarray
    # Of a periodic signal, over its fundamental: the size of the second harmonic, the
    # third with its phase, and their error in one channel.
    harmonics: tuple[float, complex, float] | None = None
    share_used: float = 1.0  # of the samples; the rest had another level


def measure_tone(
    blocks: Iterable[np.ndarray], freq: float, sfreq: float, units: np.ndarray
) -> Signal:
    """Fit a periodic signal to blocks (n_channels, n_times) of a few cycles each.

    Every block has a phase of its own, common to the channels, so neither gaps nor
    a generator that drifts do harm.
    """
    fits = [_fit_block(block, freq / sfreq) for block in blocks]
    phasors, tapered, noise, lengths = map(np.array, zip(*fits, strict=True))
    phases, is_steady = _common_phases(tapered, noise, lengths)
    # Leave out each channel's own transients too.
    power = noise.mean(axis=1)
    is_calm = power <= LOUD * np.median(power[is_steady], axis=0)
    counts = (lengths * is_steady)[:, np.newaxis] * is_calm
    weights = counts / counts.sum(axis=0)
    turns = np.exp(-1j * np.outer(phases, (1, 2, 3)))
    means = np.einsum("bc,bh,bhc->hc", weights, turns, phasors)
    amplitudes = np.abs(means[0])
    errors = np.sqrt(2 * np.sum(weights * power, axis=0) / counts.sum(axis=0))

    dead = find_dead(amplitudes, errors, units)
    if np.mean(dead[amplitudes > 0]) > 0.5 or len(dead) - 1 == dead.sum() > 1:
        raise NoCommonSignal(f"the line at {freq:.4g} Hz is in too few channels")
    first, second, third = means[:, ~dead] / amplitudes[~dead]
    third *= first.conj() ** 3  # frees it from the channel's delay
    harmonics = (
        float(np.median(np.abs(second))),
        complex(np.median(third.real), np.median(third.imag)),
        float(np.median(errors[~dead] / amplitudes[~dead])),
    )
    lags, inverted = _phase_lags(means[0], ~dead)
    share_used = lengths @ is_steady / lengths.sum()
    return Signal(
        freq, amplitudes, errors, lags / freq, inverted, dead, harmonics, share_used
    )


def _common_phases(
    phasors: np.ndarray, noise: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's phase, and whether the generator was steady in it."""
    # A transient, such as that of a plug, must not set the common phase and level.
    power = noise.mean(axis=1)
    loud = np.mean(power > LOUD * np.median(power, axis=0), axis=1)
    phasors[loud > max(0.5, loud.min())] = 0
    sizes = np.sqrt(np.mean(np.abs(phasors) ** 2, axis=0)) + _TINY
    scaled = phasors / sizes
    pattern = np.linalg.svd(scaled * np.sqrt(lengths)[:, None], full_matrices=False)[2]
    common = scaled @ pattern[0].conj()
    level = np.abs(common)
    usual = np.quantile(level[level >= level.max() / 2], 0.5, method="higher")
    variances = np.median(noise, axis=(0, 1)) / np.log(2) / sizes / sizes
    scatter = np.sqrt(3 * variances @ np.abs(pattern[0]) ** 2 / lengths)
    tolerance = np.maximum(_LEVEL_TOLERANCE * usual, _SCATTERS * scatter)
    return np.angle(common), np.abs(level - usual) <= tolerance


def _fit_block(
    block: np.ndarray, cycles_per_sample: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return three harmonics, a tapered fundamental, the noise nearby, the length.

    The taper keeps out hum, which cancels over many blocks but not in one. It also
    costs precision, so it serves only to compare the blocks.
    """
    n_times = block.shape[1]
    orders = np.arange(1, _MOST_HARMONICS + 1)
    orders = orders[(orders * cycles_per_sample < 0.5 - 1 / n_times) | (orders == 1)]
    phases = 2 * np.pi * cycles_per_sample * np.outer(orders, np.arange(n_times))
    trend = [np.ones(n_times), np.linspace(-1, 1, n_times)]
    design = np.vstack([np.cos(phases), np.sin(phases), trend])
    centred = block - block[:, :1]
    weights = np.linalg.pinv(design @ design.T) @ (design @ centred.T)
    found = weights[: len(orders)] - 1j * weights[len(orders) : -2]

    rest = centred - weights.T @ design
    probe = 4 / n_times * hann(n_times, sym=False) * design[[0, len(orders)]]
    tapered = found[0] + rest @ probe.T @ (1, -1j)

    spectrum = rfft(rest)
    bins = np.arange(2, spectrum.shape[1])  # the trend has taken the first two
    distances = np.abs(bins - cycles_per_sample * n_times)
    nearest = bins[distances.argsort()][np.sum(distances < _FITTED_BINS) :]
    nearby = np.resize(nearest, _NOISE_BINS)
    noise = np.abs(spectrum[:, nearby].T) ** 2 / n_times
    return np.pad(found, ((0, 2), (0, 0)))[:3], tapered, noise, n_times


def _phase_lags(
    phasors: np.ndarray, alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split phases into lags, in cycles after the typical channel, and polarities.

    Half a period of delay looks like an inversion. A channel counts as inverted
    when it lies near there, and well outside the others' delays.
    """
    units = np.exp(1j * np.angle(phasors))
    apart = np.abs(np.angle(units[alive, None] / units[alive]))
    phases = np.angle(units / units[alive][apart.sum(axis=1).argmin()])
    spread = np.median(np.abs(np.angle(np.exp(2j * phases[alive])))) / 2
    if spread > np.pi / 6:  # no two opposite clusters
        spread = np.median(np.abs(phases[alive]))
    inverted = np.abs(phases) > max(2 * np.pi / 3, 3 * spread)
    return inverted * np.sign(phases) / 2 - phases / (2 * np.pi), inverted


def measure_band(
    pieces: np.ndarray, band: tuple[float, float], sfreq: float, units: np.ndarray
) -> Signal:
    """Measure a common signal of any kind, such as noise or a sweep, in a band.

    The amplitudes (rms times the root of 2) come from the products of different
    channels, to which the channels' own noise adds nothing on average.
    """
    varies = np.ptp(pieces, axis=2).any(axis=0)
    pieces = pieces[:, varies]
    n_channels, n_times = pieces.shape[1:]
    size = min(n_times, round(max(4 * sfreq, 8 * sfreq / (band[1] - band[0]))))
    freqs = rfftfreq(size, 1 / sfreq)
    bins = np.flatnonzero((freqs >= max(band[0], 2 * freqs[1])) & (freqs <= band[1]))
    taper = hann(size, sym=False)
    spectra = np.array(
        [
            rfft(piece[:, start : start + size] * taper)[:, bins]
            for piece in pieces
            for start in range(0, n_times - size + 1, size // 2)
        ]
    )
    n_independent = len(spectra) * len(bins) / 2  # neighbouring bins share the taper
    if n_channels < 2 or n_independent < _FEWEST_ESTIMATES:
        raise NoCommonSignal("the band holds no line, and too little else to compare")
    sizes = np.sqrt(np.mean(np.abs(spectra) ** 2, axis=(0, 2))) + _TINY
    spectra /= sizes[:, np.newaxis]

    lags, inverted = _lags(spectra, bins, size)
    spectra *= np.exp(2j * np.pi * np.outer(lags, bins) / size)
    flat = spectra.transpose(1, 0, 2).reshape(n_channels, -1)
    coherency = flat @ flat.conj().T / flat.shape[1]
    loadings, is_noise = _common_factor(coherency, n_independent)
    scale = sizes * np.sqrt(4 * len(bins) / (size * taper @ taper))
    shares = np.sqrt((1 - loadings**2) / (2 * n_independent))
    centre = np.average(freqs[bins], weights=np.sum(np.abs(spectra) ** 2, axis=(0, 1)))
    found = np.zeros((4, len(varies)))
    found[:, varies] = scale * loadings, scale * shares, lags / sfreq, inverted
    amplitudes, errors, delays, inverted = found
    dead = find_dead(amplitudes, errors, units)
    if not is_noise:
        check_topography(amplitudes[~dead], units[~dead])
    return Signal(centre, amplitudes, errors, delays, inverted > 0, dead)


def _lags(
    spectra: np.ndarray, bins: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lag in samples, and the polarity, of the best cross-correlation."""
    magnitudes = np.abs(spectra).transpose(1, 0, 2).reshape(spectra.shape[1], -1)
    lead = np.argmax(magnitudes @ np.median(magnitudes, axis=0))
    padded = np.zeros(bins[-1] + 1, dtype=complex)
    lags, peaks = [], []
    for cross in np.einsum("scf,sf->cf", spectra, spectra[:, lead].conj()):
        padded[bins] = cross
        correlation = np.fft.fftshift(irfft(padded, _LAG_FINENESS * size))
        best = np.abs(correlation).argmax()
        lags.append(best / _LAG_FINENESS - size / 2)
        peaks.append(correlation[best])
    inverted = np.array(peaks) < 0
    return np.array(lags), ~inverted if inverted.mean() > 0.5 else inverted


def _common_factor(
    coherency: np.ndarray, n_independent: float
) -> tuple[np.ndarray, bool]:
    """Return the common rms in each unit-power channel, and if the rest is noise."""
    shared = coherency.copy()
    for _ in range(_FACTOR_ROUNDS):
        powers, axes = np.linalg.eigh(shared)
        factor = axes[:, -1] * np.sqrt(powers[-1])
        np.fill_diagonal(shared, np.abs(factor) ** 2)
    loadings = np.abs(factor).clip(max=1)
    own = np.sqrt(1 - loadings**2 + 1e-9)
    rest = np.abs(shared - np.outer(factor, factor.conj())) / np.outer(own, own)
    # Brain activity is partly common too, but what remains of it is still shared,
    # unlike the noise of amplifiers.
    is_noise = rest.mean() < _CROSSTALK + _BY_CHANCE / np.sqrt(n_independent)
    least = _COMMON_IN_NOISE if is_noise else _COMMON_IN_EEG
    if len(rest) < 4:
        least = _COMMON_IN_FEW
    if (share := np.median(loadings) ** 2) < least:
        raise NoCommonSignal(f"only {share:.0%} of the power in the band is common")
    return loadings, is_noise
