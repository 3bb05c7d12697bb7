"""Filling in samples that are missing."""

from __future__ import annotations

import numpy as np


def bridged(block: np.ndarray) -> np.ndarray:
    """Replace NaN and infinite samples by a line between their neighbours.

    A block without any is returned as it is, not copied.
    """
    finite = np.isfinite(block)
    if finite.all():
        return block
    block = np.where(finite, block, 0.0)
    times = np.arange(block.shape[1])
    for row, known in zip(block, finite, strict=True):
        if known.any():
            row[~known] = np.interp(times[~known], times[known], row[known])
    return block
