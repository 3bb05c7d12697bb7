"""The principal components of the references, at each frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ROUNDING = 1e-13  # of the largest power in a bin, in double precision


class Components(NamedTuple):
    """Uncorrelated mixtures of the references in each bin, strongest first."""

    power: np.ndarray  # (n_bins, n), the eigenvalues
    whitener: np.ndarray  # (n_bins, n_refs, n), the mixtures, scaled to unit power
    patterns: np.ndarray  # (n_bins, n_refs, n), their fields at the references

    def at(self, bins: np.ndarray) -> Components:
        """Return those of some bins."""
        return Components(*(array[bins] for array in self))


def principal_components(
    S: np.ndarray, scales: np.ndarray | None = None, rank: int | None = None
) -> Components:
    """Decompose cross-spectra (n_bins, n_refs, n_refs).

    Each reference is first multiplied by its entry in `scales`, and at most `rank`
    components are kept.
    """
    scales = np.ones(S.shape[1]) if scales is None else scales
    values, vectors = np.linalg.eigh(S * np.outer(scales, scales))
    values, vectors = values[:, ::-1][:, :rank], vectors[..., ::-1][..., :rank]
    is_real = (values > ROUNDING * values[:, :1]) & (values > 0)
    sizes = np.where(is_real, values, np.inf) ** -0.5
    whitener = scales[:, np.newaxis] * vectors * sizes[:, np.newaxis, :]
    return Components(values * is_real, whitener, S @ whitener)
