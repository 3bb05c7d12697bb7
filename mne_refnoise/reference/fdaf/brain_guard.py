"""Keeping FDAF from subtracting what the references see of the brain."""

from __future__ import annotations

import numpy as np

from ..brain import Head
from .components import Components

# Set on the simulated DROS-37, whose references see a tenth of the brain's field.
_QUIETEST_REFERENCE = 0.03  # of the signal's noise power; below, the unit differs
_STRONG = 30.0  # times the references' noise; the brain's ongoing activity is less
_FAINT = 6.0  # the same; it was 4.4 at most, and a moving source's remainder over 7
_LEEWAY = 2.0  # the same; so much of a stronger component may be their own noise
_LEAST_SHARE = 0.25  # of what the references explain in a bin
_LEAST_CORRELATION = 0.35  # the brain gives 0.4-0.9, nearby interference under 0.3
_BRAIN_WEIGHT = 16.0  # brain that is subtracted counts as so much reference noise
_MOST_NOISE_ADDED = 0.3  # of the power that is removed in the same bin


class BrainGuard:
    """Amends what a fit would subtract, given the noise floors of the channels."""

    def __init__(self, head: Head, ref_floors: np.ndarray, signal_floor: float) -> None:
        self._head, self._floors = head, ref_floors
        self._same_unit = ref_floors.min() > _QUIETEST_REFERENCE * signal_floor

    def protect(
        self, betas: np.ndarray, components: Components, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return safer betas, and the bins in which brain signal was found.

        `betas` (n_bins, n_signal, n) tells how much of each component is
        subtracted from each channel. `noise` (n_bins, 1) scales the floors to them.
        """
        spared = self._cerebral(betas, components)
        betas = betas * ~spared[:, np.newaxis]
        if betas.any() and (seen := self._head.seen_by_references):
            betas = betas + self._counterweights(betas, components, noise, seen[0])
        return betas, np.any(spared, axis=1)

    def _cerebral(self, betas: np.ndarray, components: Components) -> np.ndarray:
        """Find the components that are the brain itself."""
        used = np.any(betas, axis=1)
        if not used.any():
            return used
        at_signal = betas.transpose(1, 0, 2)[:, used]
        at_refs = components.patterns.transpose(1, 0, 2)[: len(self._floors), used]
        ratios = self._size_ratios(at_signal, at_refs)
        suspect = used.copy()
        suspect[used] = self._head.looks_cerebral(at_signal, ratios)
        confirmed = used.copy()
        confirmed[used] = self._agree(at_signal, at_refs, components.power[used])
        # What interference leaves to the weaker components is steep and faint at the
        # references too, as when its source moves. So the pattern alone must speak
        # for a strong one of those, and a weak one must hold much of the bin unless
        # the references confirm it.
        after_interference = np.cumsum(used & ~suspect, axis=1) > 0
        doubtful = suspect & after_interference & (components.power > _STRONG)
        if doubtful.any():
            patterns = at_signal[:, doubtful[used]]
            neutral = np.ones(patterns.shape[1])
            suspect[doubtful] = self._head.looks_cerebral(patterns, neutral)
        power = np.sum(np.abs(betas) ** 2, axis=1)
        dominant = np.sum(power * suspect, axis=1) > _LEAST_SHARE * power.sum(axis=1)
        return suspect & (confirmed | dominant[:, np.newaxis])

    def _agree(
        self, at_signal: np.ndarray, at_refs: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        """Tell where the references see what dipoles behind a pattern would give.

        Its shape must match, and unless it is faint, the dipoles must give all of it.
        """
        if not (seen := self._head.seen_by_references):
            return np.zeros(at_signal.shape[1], dtype=bool)
        expected, found = seen[1] @ at_signal, at_refs / np.sqrt(self._floors)[:, None]
        size, recorded = np.linalg.norm([expected, at_refs], axis=1)
        along = np.sum(expected.conj() * found, 0).real / np.linalg.norm(found, axis=0)
        is_enough = (power < _FAINT) | (size > recorded * power / (power + _LEEWAY))
        return is_enough & (along > _LEAST_CORRELATION * size)

    def _size_ratios(self, at_signal: np.ndarray, at_refs: np.ndarray) -> np.ndarray:
        """Tell how many times larger fields are at the signal sensors.

        If the units differ the answer is 1, which counts for neither side.
        """
        signal, refs = (np.mean(np.abs(a) ** 2, axis=0) for a in (at_signal, at_refs))
        return np.sqrt(signal / refs) if self._same_unit else np.ones(len(signal))

    def _counterweights(
        self,
        betas: np.ndarray,
        components: Components,
        noise: np.ndarray,
        brain: np.ndarray,
    ) -> np.ndarray:
        """Cancel the brain in the subtracted components with the unused ones.

        Those hold no interference that matters, so this costs only their noise.
        References of one kind are taken to be equally noisy, whatever their unit.
        """
        whitener = components.whitener[:, : len(brain)] * np.sqrt(self._floors)[:, None]
        cost = whitener.conj().transpose(0, 2, 1) @ brain @ whitener
        cost *= _BRAIN_WEIGHT * noise[..., np.newaxis]
        unused = ~np.any(betas, axis=1)
        cost *= unused[:, np.newaxis, :]
        among_unused = np.eye(unused.shape[1]) + cost * unused[..., np.newaxis]
        extra = -betas @ (cost @ np.linalg.inv(among_unused))
        removed, added = (np.sum(np.abs(a) ** 2, axis=(1, 2)) for a in (betas, extra))
        allowed = _MOST_NOISE_ADDED * removed
        shares = allowed / np.maximum(np.maximum(added, allowed), np.finfo(float).tiny)
        return extra * np.sqrt(shares)[:, np.newaxis, np.newaxis]
