"""Regression of the signal on the references and their shifted copies."""

from __future__ import annotations

import numpy as np

from ..core import spans
from ..core.threads import for_each
from .filtering.fir import Filters, lagged
from .filtering.tracks import Tracks, require_finite

_SAMPLES_PER_WEIGHT = 2  # with fewer, a fit takes over half of the brain's power
_ROUNDING = 1e-14  # relative, in a sum of double-precision products
# Samples that are multiplied at once, from timings on a helmet of 157 channels. They
# stay in the cache, and OpenBLAS is quickest up to a million multiplications.
_PIECE, _SMALL_PRODUCT = 832, 10**6


def regression_weights(X: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve a = X^-1 b for each channel, leaving out what X cannot tell apart.

    Parameters
    ----------
    X : ndarray, shape (n_regressors, n_regressors)
        The covariance of the references.
    b : ndarray, shape (n_signal, n_regressors)
        Their covariance with the signal.
    """
    # Equal scales first: references can be a thousand times apart in size.
    variances = np.diag(X)
    scales = np.where(variances > 0, variances, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(X * np.outer(scales, scales))
    kept = values > _ROUNDING * len(X) * values[-1]
    whitener = scales[:, np.newaxis] * vectors[:, kept] / np.sqrt(values[kept])
    return b @ whitener @ whitener.T


def regress(tracks: Tracks, max_lag: int = 0) -> Filters | None:
    """Sum the covariances in chunks, with a mean for each segment, and solve.

    Returns taps from -max_lag to max_lag samples, or None for too few samples.
    """
    n_taps = 2 * max_lag + 1
    size = tracks.n_refs * n_taps
    moments, n_used = np.zeros((size + 1 + tracks.n_signal, size)), 0
    chunk_size = tracks.chunk_size * tracks.chunks_at_once(size)
    for inside in tracks.by_segment():
        inner = [(a + max_lag, b - max_lag) for a, b in inside if b - a >= n_taps]
        sums = np.zeros((len(moments), size + 1))
        for start, stop in spans.chunked(inner, chunk_size):
            references = tracks.references(start, stop, max_lag)
            sums += _products(tracks.signal(start, stop), references, n_taps)
            require_finite(sums[:, -1])
        if count := spans.total(inner):
            moments += sums[:, :-1] - np.outer(sums[:, -1], sums[:size, -1]) / count
            n_used += count - 1
    if n_used < _SAMPLES_PER_WEIGHT * size:
        return None
    weights = regression_weights(moments[:size], moments[size + 1 :])
    return Filters(weights.reshape(tracks.n_signal, tracks.n_refs, n_taps))


def _products(signal: np.ndarray, references: np.ndarray, n_taps: int) -> np.ndarray:
    """Multiply the shifted references, then the signal, by those references.

    They get a last row of ones, which yields all sums from the same pass.
    """
    size = len(references) * n_taps + 1
    shifted, pieces = lagged(references, n_taps), {}

    def multiply(times: slice) -> None:
        part = signal[:, times]
        design = np.empty((size, part.shape[1]))
        design[:-1].reshape(len(references), n_taps, -1)[:] = shifted[..., times]
        design[-1] = 1
        # Every n_taps-th row: each reference's first copy, and the ones.
        pieces[times.start] = np.hstack([design @ design[::n_taps].T, design @ part.T])

    step = max(_PIECE, _SMALL_PRODUCT // (size * max(len(signal), size)))
    for_each(multiply, (slice(*s) for s in spans.chunked([(0, signal.shape[1])], step)))
    sums = np.sum([pieces[start] for start in sorted(pieces)], axis=0).T
    first_rows, ones, cross = np.split(sums, [len(references), len(references) + 1])
    gram = _shifted_gram(first_rows[:, :-1], shifted)
    return np.vstack([np.hstack([gram, ones[:, :-1].T]), ones, cross])


def _shifted_gram(first_rows: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """Complete the products of all shifted copies from those with each first copy.

    Shifting both factors by a sample only trades one term of the sum for another.
    """
    n_refs, n_taps, _ = shifted.shape
    gram = np.empty((n_refs, n_taps, n_refs, n_taps))
    gram[:, 0] = first_rows.reshape(n_refs, n_refs, n_taps)
    gram[..., 0] = gram[:, 0].transpose(1, 2, 0).copy()
    gained, lost = shifted[:, 1:, 0], shifted[:, :-1, -1]
    for lag in range(n_taps - 1):
        trade = np.multiply.outer(gained[:, lag], gained)
        trade -= np.multiply.outer(lost[:, lag], lost)
        gram[:, lag + 1, :, 1:] = gram[:, lag, :, :-1] + trade
    return gram.reshape(n_refs * n_taps, -1)
