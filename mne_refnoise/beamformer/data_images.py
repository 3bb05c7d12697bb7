"""The images that need samples: the event-related one, and kurtosis."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..core import spans
from ..core.checks import check_memory
from ..core.threads import for_each, single_threaded_blas
from .samples import Samples
from .scan import Block, Scanner, progress_bar, slices

_HELD_WEIGHTS = 2**24  # values; kurtosis reads the data once for so many
_TILE = 512  # sources, and samples, whose time courses stay in a thread's cache
_LONG_KURTOSIS = 3e8  # sources times samples from which a progress bar is worth it


def event_related(scanner: Scanner, samples: Samples) -> np.ndarray:
    """Return the size of the averaged output over its noise, (n_sources, n_times)."""
    length = len(samples.window)
    check_memory(
        8 * length * (len(scanner.positions) + 3 * len(samples.rows)),
        "An image for every sample",
        "Crop or decimate the data, or use fewer sources.",
    )
    sums, counts = np.zeros((len(samples.rows), length)), np.zeros(length)
    for _, times, block in samples.by_epoch():
        sums[:, times] += block
        counts[times] += 1
    # The mean of n epochs has 1 / sqrt(n) of the noise.
    whitened = scanner.spectrum.whitener @ (sums / np.sqrt(np.maximum(counts, 1)))
    return scanner.map(lambda block: np.abs(block.image_weights() @ whitened), length)


def kurtosis(scanner: Scanner, samples: Samples) -> np.ndarray:
    """Return the excess kurtosis of every source's time course."""
    n_sources, whitener = len(scanner.positions), scanner.spectrum.whitener
    n_samples = spans.total(samples.spans)
    sums, work = np.zeros((2, n_sources)), n_sources * n_samples
    with (
        single_threaded_blas(),
        progress_bar(work, "sample", work > _LONG_KURTOSIS) as bar,
    ):
        for group in slices(n_sources, _HELD_WEIGHTS // len(whitener)):
            # Whitened values are near 1, where single precision is ample.
            weights = scanner.subset(group).map(Block.image_weights, len(whitener))
            weights = weights.astype(np.float32)
            for span in samples.spans:
                for _, block in samples.centred(span):
                    whitened = (whitener @ block).astype(np.float32)
                    add = partial(_add_moments, sums[:, group], weights, whitened)
                    for_each(add, slices(len(weights), _TILE), scanner.n_jobs)
                    bar.update(len(weights) * block.shape[1])
    second, fourth = sums / n_samples
    return np.divide(fourth, second**2, np.full(n_sources, 3.0), where=second > 0) - 3


def _add_moments(
    sums: np.ndarray, weights: np.ndarray, data: np.ndarray, rows: slice
) -> None:
    """Add the squares and the fourth powers of some rows of ``weights @ data``."""
    for times in slices(data.shape[1], _TILE):
        squares = weights[rows] @ data[:, times]
        squares *= squares
        sums[0, rows] += np.einsum("nt->n", squares)
        sums[1, rows] += np.einsum("nt,nt->n", squares, squares)
