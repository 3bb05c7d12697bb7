"""The images that take a scan of their own: contrasts, event-related and kurtosis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import spans
from ..core.checks import check_memory
from ..core.spans import slices
from ..core.threads import for_each, single_threaded_blas
from . import equations
from .covariance import Estimate
from .samples import Samples
from .scan import Block, Scanner, progress_bar

# What makes a change of power a strong one. On simulated Neuromag, CTF and KIT data,
# plain weights placed the peak better below the first two.
_TIMES_MU = 1000
_OF_THE_STRONGEST = 0.1
_BEYOND_CHANCE = 4  # standard deviations
_CLEAR_CHANGE = 0.2  # of a component's power: counts however few the samples are

_HELD_WEIGHTS = 2**24  # values; kurtosis reads the data once for so many
_TILE = 512  # sources, and samples, whose time courses stay in a thread's cache
_LONG_KURTOSIS = 3e8  # sources times samples from which a progress bar is worth it


@dataclass(frozen=True)
class Contrast:
    """The active and the control covariance, in the basis of the weights.

    Robust weights pass much of a strong source's surroundings. If that source is
    steady, a weak neighbour's change shows at its place in pseudo-T, and its chance
    changes hide others. Plain weights let it cancel itself, and are sharper, so
    pseudo-T takes them unless some component's power changes by its `strong_changes`.
    """

    active: np.ndarray
    control: np.ndarray
    strong_changes: np.ndarray

    @classmethod
    def of(cls, states: list[Estimate], scanner: Scanner, strongest: int) -> Contrast:
        """Whiten two states; `strongest` is the row of the largest pseudo-Z."""
        whitener, variances = scanner.spectrum.whitener, scanner.spectrum.variances
        weights = scanner.block([strongest]).weights()
        power = equations.with_unit_noise(weights)[0] ** 2 @ variances
        least = _OF_THE_STRONGEST * power
        if scanner.robust is True:  # with larger errors, weaker sources cancel too
            least = max(least, _TIMES_MU * scanner.spectrum.mu)
        # The standard deviation of a steady source's relative change of power.
        fluctuation = sum(2 / count for _, count in states) ** 0.5
        by_chance = min(_BEYOND_CHANCE * fluctuation, _CLEAR_CHANGE) * variances
        active, control = (whitener @ matrix @ whitener.T for matrix, _ in states)
        return cls(active, control, np.maximum(least, by_chance))

    def takes_plain(self, kind: str, changes: np.ndarray) -> np.ndarray:
        """Tell if changes of the components' power, (..., rank), get plain weights."""
        is_weak = (np.abs(changes) < self.strong_changes).all(axis=-1)
        return is_weak & (kind == "pseudo_t")

    def image(self, scanner: Scanner, kind: str) -> np.ndarray:
        """Return one of `equations.CONTRASTS`."""
        change, mean = self.active - self.control, (self.active + self.control) / 2
        if self.takes_plain(kind, np.diag(change)):
            scanner = replace(scanner, robust=False)

        def block_image(block: Block) -> np.ndarray:
            filters = block.contrast_filters(kind, mean)
            difference = equations.inner(filters, np.tensordot(change, filters, 1))
            return equations.contrast(difference, kind, 0.5)

        return scanner.map(block_image)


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
