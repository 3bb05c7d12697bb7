"""Keeping FDAF from subtracting what the references see of the brain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .brain import Head

_STRONG = 300.0  # a component's power over the references' noise
_QUIETEST_REFERENCE = 0.03  # of the signal's noise power; below, the unit differs
_BRAIN_WEIGHT = 16.0  # brain that is subtracted counts as so much reference noise
_MOST_NOISE_ADDED = 0.3  # of the power that is removed in the same bin


class Components(NamedTuple):
    """Uncorrelated mixtures of the references in each bin, strongest first.

    Attributes
    ----------
    strengths : ndarray, shape (n_bins, n)
        Their power, in units of the references' own noise.
    mixtures : ndarray, shape (n_bins, n_refs, n)
        Scaled to give each component unit power.
    fields : ndarray, shape (n_bins, n_refs, n)
        Each component as the references see it.
    """

    strengths: np.ndarray
    mixtures: np.ndarray
    fields: np.ndarray


class BrainGuard:
    """Amends what a fit would subtract, given the noise floors of the channels."""

    def __init__(self, head: Head, ref_floors: np.ndarray, signal_floor: float) -> None:
        self._head, self._floors = head, ref_floors
        self._same_unit = ref_floors.min() > _QUIETEST_REFERENCE * signal_floor

    def protect(
        self, amounts: np.ndarray, parts: Components, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return safer amounts, and the bins in which brain signal was found.

        `amounts` (n_bins, n_signal, n) tells how much of each component is
        subtracted from each channel. `noise` (n_bins, 1) scales the floors to them.
        """
        spared = self._cerebral(amounts, parts)
        amounts = amounts * ~spared[:, np.newaxis]
        if amounts.any() and (brain := self._head.seen_by_references) is not None:
            amounts = amounts + self._counterweights(amounts, parts, noise, brain)
        return amounts, np.any(spared, axis=1)

    def _cerebral(self, amounts: np.ndarray, parts: Components) -> np.ndarray:
        """Find the components that are the brain itself."""
        doubted = np.any(amounts, axis=1)
        if doubted.any():
            patterns = amounts.transpose(1, 0, 2)[:, doubted]
            at_refs = np.median(np.abs(parts.fields[:, : len(self._floors)]), axis=1)
            gains = np.median(np.abs(patterns), axis=0) / at_refs[doubted]
            if not self._same_unit:
                gains[:] = np.nan
            # Size alone is too little evidence against a strong component.
            gains[(parts.strengths[doubted] > _STRONG) & (gains > 1)] = 1
            doubted[doubted] = self._head.looks_cerebral(patterns, gains)
        return doubted

    def _counterweights(
        self,
        amounts: np.ndarray,
        parts: Components,
        noise: np.ndarray,
        brain: np.ndarray,
    ) -> np.ndarray:
        """Cancel the brain in the subtracted components with the unused ones.

        Those hold no interference that matters, so this costs only their noise.
        References of one kind are taken to be equally noisy, whatever their unit.
        """
        mixtures = parts.mixtures[:, : len(brain)] * np.sqrt(self._floors)[:, None]
        cost = mixtures.conj().transpose(0, 2, 1) @ brain @ mixtures
        cost *= _BRAIN_WEIGHT * noise[..., np.newaxis]
        unused = ~np.any(amounts, axis=1)
        cost *= unused[:, np.newaxis, :]
        among_unused = np.eye(unused.shape[1]) + cost * unused[..., np.newaxis]
        extra = -amounts @ (cost @ np.linalg.inv(among_unused))
        removed, added = (np.sum(np.abs(a) ** 2, axis=(1, 2)) for a in (amounts, extra))
        allowed = _MOST_NOISE_ADDED * removed
        shares = allowed / np.maximum(np.maximum(added, allowed), np.finfo(float).tiny)
        return extra * np.sqrt(shares)[:, np.newaxis, np.newaxis]
