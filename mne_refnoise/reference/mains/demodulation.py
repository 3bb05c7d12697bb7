"""Between a line's samples and its complex amplitude: x(t) = Re a(t) exp(i phase(t)).

The amplitude is a cubic B-spline, and is measured through the same bell-shaped
frames. Their response vanishes at every frequency that could alias to the line.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...core.gaps import bridged

FRAME_RATE = 20.0  # Hz; passes the 6 Hz to each side in which the level is measured
HOPS_PER_FRAME = 4  # the support of a cubic B-spline

_TRANSIENT = 6.0  # times the median power beside the line; noise seldom reaches it
# A transient is as strong beside the line as at it; a step in the mains is not.
_MOST_AT_LINE = 3.0
_RIDGE = 1e-3  # at half the sampling rate, a line and its mirror image are one


def hop_size(sfreq: float) -> int:
    """Return the samples from one frame to the next."""
    return max(round(sfreq / FRAME_RATE), 1)


def frame_response(cycles_per_hop: np.ndarray) -> np.ndarray:
    """Return the gain of `demodulate`, and of `modulate`, beside the line."""
    return np.sinc(cycles_per_hop) ** HOPS_PER_FRAME


def _bell(hop: int) -> np.ndarray:
    spline = BSpline.basis_element(np.arange(HOPS_PER_FRAME + 1))
    return spline((np.arange(HOPS_PER_FRAME * hop) + 0.5) / hop)


def demodulate(data: np.ndarray, phase: np.ndarray, hop: int) -> np.ndarray:
    """Return a line's amplitude (n_channels, n_frames), without transients or NaN."""
    bell = _bell(hop)
    time = np.arange(len(bell)) - (len(bell) - 1) / 2
    carrier = sliding_window_view(np.exp(1j * phase), len(bell))[::hop]
    # The line, and a frame rate below and above it, where it does not leak.
    shifts = np.exp(2j * np.pi * np.outer(time, [0, -1, 1]) / hop)
    kernels = carrier.conj()[..., np.newaxis] * (bell[:, np.newaxis] * shifts)
    for trend in (np.ones(len(bell)), time):
        weights = bell * trend / (bell @ trend**2)
        kernels -= weights[:, np.newaxis] * (trend @ kernels)[:, np.newaxis]
    frames = sliding_window_view(data, len(bell), axis=1)[:, ::hop].swapaxes(0, 1)
    with np.errstate(invalid="ignore"):
        line, below, above = (frames @ kernels.view(float)).view(complex).T
        # line = (own * a + image * conj(a)) / 2, solved for a.
        own = np.sum(kernels[..., 0] * carrier, axis=1).real
        image = np.sum(kernels[..., 0] * carrier.conj(), axis=1) * (1 - _RIDGE)
        amplitude = 2 * (own * line - image * line.conj()) / (own**2 - abs(image) ** 2)
        beside = 2 * (abs(below) ** 2 + abs(above) ** 2) / own**2
    return _without_transients(_bridged(amplitude), bridged(beside))


def _bridged(amplitude: np.ndarray) -> np.ndarray:
    return bridged(amplitude.real) + 1j * bridged(amplitude.imag)


def _without_transients(amplitude: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Bridge spikes, glitches and muscle bursts, which a narrow filter would smear."""
    beside = uniform_filter1d(beside, 3)
    is_loud = beside > _TRANSIENT * np.median(beside, axis=1, keepdims=True)
    rows = is_loud.any(axis=1)
    is_loud, measured = maximum_filter1d(is_loud[rows], 3), amplitude[rows]
    expected = _bridged(np.where(is_loud, complex(np.nan, np.nan), measured))
    at_line, broadband = (
        uniform_filter1d(power, 2 * HOPS_PER_FRAME + 1)
        for power in (abs(measured - expected) ** 2, beside[rows])
    )
    is_transient = (at_line < _MOST_AT_LINE * broadband) & ~is_loud.all(1)[:, None]
    amplitude[rows] = np.where(is_transient, expected, measured)
    return amplitude


def modulate(amplitude: np.ndarray, phase: np.ndarray, hop: int) -> np.ndarray:
    """Return a line's samples, from amplitudes with four more frames at each end."""
    n_hops = -(-len(phase) // hop)
    carrier = np.exp(-1j * np.resize(phase, (n_hops, 1, hop)))
    basis = carrier * _bell(hop).reshape(HOPS_PER_FRAME, hop)[::-1]
    knots = sliding_window_view(amplitude[:, 1:], HOPS_PER_FRAME, axis=1)[:, :n_hops]
    knots = knots.swapaxes(0, 1)
    samples = np.empty((len(amplitude), n_hops, hop))
    np.matmul(
        np.concatenate([knots.real, knots.imag], axis=2),
        np.concatenate([basis.real, basis.imag], axis=1),
        out=samples.swapaxes(0, 1),
    )
    return samples.reshape(len(amplitude), -1)[:, : len(phase)]


def end_values(amplitude: np.ndarray, phase: np.ndarray, hop: int) -> np.ndarray:
    """Return the first and the last sample of `modulate`, as complex numbers."""
    bell = _bell(hop).reshape(HOPS_PER_FRAME, hop)[::-1]
    return np.array(
        [
            amplitude[:, 1 + sample // hop :][:, :HOPS_PER_FRAME]
            @ (bell[:, sample % hop] * np.exp(1j * phase[sample]))
            for sample in (0, len(phase) - 1)
        ]
    )
