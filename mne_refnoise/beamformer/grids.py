"""Regular grids of source positions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.checks import check_memory, check_number
from ..sensors.lead_fields import checked_positions
from ..sensors.skull import Skull

_BYTES_PER_VOXEL = 160  # positions, orientations, images and their working copies
_CLEARANCE = 0.01  # no cortex is nearer to a sensor than this
_SKULL_CLEARANCE = 0.003  # the meninges and the fluid under the skull
_BLOCK = 2**13  # positions that are compared with every sensor at once


def box_grid(
    low: Sequence[float] | np.ndarray,
    high: Sequence[float] | np.ndarray,
    spacing: float,
) -> np.ndarray:
    """Fill a box with a grid, for the ``sources`` of :class:`~mne_refnoise.SAM`.

    Parameters
    ----------
    low, high : array-like, shape (3,)
        Opposite corners in the head frame, in metres. The grid starts at `low`.
    spacing : float
        In metres.

    Returns
    -------
    positions : ndarray, shape (n_positions, 3)
        With z changing fastest.
    """
    check_number("spacing", spacing, above=0, unit="m")
    low = checked_positions("low", low, single=True)
    sides = checked_positions("high", high, single=True) - low
    if (sides < 0).any():
        raise ValueError("high must not be below low along any axis. Swap them.")
    counts = np.floor(sides / spacing + 1e-6) + 1
    _check_size(counts)
    steps = [low[i] + spacing * np.arange(counts[i]) for i in range(3)]
    return np.stack(np.meshgrid(*steps, indexing="ij", copy=False), -1).reshape(-1, 3)


def brain_grid(skull: Skull, spacing: float) -> np.ndarray:
    """Return the multiples of `spacing` that lie inside the skull."""
    positions = _multiples(skull.points.min(axis=0), skull.points.max(axis=0), spacing)
    if not (kept := skull.depth(positions) >= _SKULL_CLEARANCE).any():
        raise ValueError("No grid point lies inside the skull. Use a finer spacing.")
    return positions[kept]


def head_grid(
    origin: np.ndarray, radius: float, sensors: np.ndarray, spacing: float
) -> np.ndarray:
    """Return the multiples of `spacing` inside a sphere and under the sensors."""
    positions = _multiples(origin - radius, origin + radius, spacing)
    depths = np.linalg.norm(positions - origin, axis=1)
    kept = depths <= radius + 1e-9
    reaches = np.linalg.norm(sensors - origin, axis=1)
    directions = (sensors - origin) / np.maximum(reaches, 1e-9)[:, np.newaxis]
    doubtful = np.flatnonzero(kept & (depths > reaches.min() - _CLEARANCE))
    for rows in np.split(doubtful, range(_BLOCK, len(doubtful), _BLOCK)):
        above = np.argmax((positions[rows] - origin) @ directions.T, axis=1)
        kept[rows] = depths[rows] <= reaches[above] - _CLEARANCE
    if not kept.any():
        raise ValueError(
            "No grid point lies inside the head and under the sensors. Check origin "
            "and radius, or use a finer spacing."
        )
    return positions[kept]


def _multiples(low: np.ndarray, high: np.ndarray, spacing: float) -> np.ndarray:
    _check_size((high - low) / spacing)
    corners = np.round(np.array([low, high]) / spacing) * spacing
    return box_grid(corners[0], corners[1], spacing)


def _check_size(counts: np.ndarray) -> None:
    with np.errstate(over="ignore"):
        size = counts.prod()
    check_memory(
        _BYTES_PER_VOXEL * size,
        f"A grid of {size:.3g} voxels",
        "Use a wider spacing (in metres: 0.005 is 5 mm), or a smaller region.",
    )
