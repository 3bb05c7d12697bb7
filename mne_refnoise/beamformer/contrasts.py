"""Pseudo-T and pseudo-F: images of the change between two states."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from . import equations
from .covariance import Estimate
from .scan import Block, Scanner

# What makes a change of power a strong one. On simulated Neuromag, CTF and KIT data,
# plain weights placed the peak better below the first two.
_TIMES_MU = 1000
_OF_THE_STRONGEST = 0.1
_BEYOND_CHANCE = 4  # standard deviations
_CLEAR_CHANGE = 0.2  # of a component's power: counts however few the samples are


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
        weights = scanner.block(slice(strongest, strongest + 1)).weights()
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
