"""Finding the stretch of a trial whose mean is the level of no response."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ...core.spans import Span

_WITNESSES = 16  # so many running sums do not meet by chance
_ROUNDING = 1e-4  # what single precision leaves of such a sum, in standard deviations


def corrected_baseline(trials: np.ndarray) -> Span | None:
    """Find the stretch by whose mean the trials were corrected, if any.

    Arrays and EEGLAB's files do not name it, but the running sum of every trial is
    the same at both its ends.
    """
    rows: list[np.ndarray] = []
    for channel in trials[: _WITNESSES + 1].swapaxes(0, 1):
        rows += [row / row.std() for row in np.diff(channel, axis=0) if row.std()]
        if len(rows) >= _WITNESSES:
            break
    if not rows:
        return None
    sums = np.cumsum(np.pad(rows, ((0, 0), (1, 0))), axis=1)
    distances, nearest = KDTree(sums.T).query(sums.T, k=2)
    pairs = np.sort(nearest[distances[:, 1] < _ROUNDING], axis=1)
    return max(map(tuple, pairs.tolist()), key=lambda p: p[1] - p[0], default=None)
