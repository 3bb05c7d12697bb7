"""Regression of the signal on the references and their shifted copies."""

from __future__ import annotations

import numpy as np

from ..core import spans
from .filtering import Filters, lagged
from .tracks import Tracks

_SAMPLES_PER_WEIGHT = 2
_ROUNDING = 1e-14
_CHUNK_VALUES = 2**21


def regress(tracks: Tracks, max_lag: int = 0) -> Filters | None:
    """Solve a = X^-1 b, with a mean of its own for each segment.

    Returns taps from -max_lag to max_lag samples, or None for too few samples.
    """
    n_taps = 2 * max_lag + 1
    size = tracks.n_refs * n_taps
    gram, cross = np.zeros((size, size)), np.zeros((tracks.n_signal, size))
    chunk_size = min(tracks.chunk_size, max(_CHUNK_VALUES // size, 256))
    n_used = 0
    for inside in tracks.by_segment():
        inner = [(a + max_lag, b - max_lag) for a, b in inside if b - a >= n_taps]
        sums, signal_sums = np.zeros(size), np.zeros(tracks.n_signal)
        for start, stop in spans.chunked(inner, chunk_size):
            design = lagged(tracks.references(start, stop, max_lag), n_taps)
            gram += design @ design.T
            sums += design.sum(axis=1)
            # A row of ones gets the signal's sums from the same pass over it.
            design = np.vstack([design, np.ones(stop - start)])
            products = design @ tracks.signal(start, stop).T
            cross += products[:-1].T
            signal_sums += products[-1]
        if count := spans.total(inner):
            gram -= np.outer(sums, sums) / count
            cross -= np.outer(signal_sums, sums) / count
            n_used += count - 1
    if n_used < _SAMPLES_PER_WEIGHT * size:
        return None
    # Equal scales first: references can be a thousand times apart in size.
    variances = np.diag(gram)
    scales = np.where(variances > 0, variances, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = values > _ROUNDING * size * values[-1]
    whitener = scales[:, np.newaxis] * vectors[:, kept] / np.sqrt(values[kept])
    weights = cross @ whitener @ whitener.T
    return Filters(weights.reshape(tracks.n_signal, tracks.n_refs, n_taps))
