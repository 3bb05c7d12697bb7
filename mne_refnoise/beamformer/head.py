"""The sphere or the skull that SAM takes for the head, and grids of sources."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..core.checks import check_memory, check_number, check_option
from ..core.messages import log, warn
from ..sensors.coils import Coils, GeometryError, coils_from_info
from ..sensors.dipoles import helmet_sphere
from ..sensors.lead_fields import SPHERE_CENTRE, checked_positions, device_to_head
from ..sensors.skull import Skull, inner_skull

_ASSUMED_RADIUS = 0.1  # metres: a large head
_PLAUSIBLE_RADII = (0.03, 0.16)  # from an infant's head to a helmet
_BYTES_PER_VOXEL = 160  # positions, orientations, images and their working copies
_CLEARANCE = 0.01  # no cortex is nearer to a sensor than this
_SKULL_CLEARANCE = 0.003  # the meninges and the fluid under the skull
_BLOCK = 2**13  # positions that are compared with every sensor at once


@dataclass(frozen=True)
class Head:
    """A conductor, in the head frame."""

    model: str
    origin: np.ndarray
    skull: Skull | None
    radius: float  # of the sphere, which bounds the grid where there is no skull
    sensors: np.ndarray

    def grid(self, spacing: float) -> np.ndarray:
        """Return the multiples of `spacing` that lie inside it."""
        if self.skull:
            points = self.skull.points
            positions = _multiples(points.min(axis=0), points.max(axis=0), spacing)
            kept = self.skull.depth(positions) >= _SKULL_CLEARANCE
        else:
            low, high = self.origin - self.radius, self.origin + self.radius
            positions = _multiples(low, high, spacing)
            kept = self._is_under_sensors(positions - self.origin)
        if not kept.any():
            raise ValueError(
                "No grid point lies inside the head and under the sensors. Check "
                "origin and radius, or use a finer spacing."
            )
        return positions[kept]

    def _is_under_sensors(self, offsets: np.ndarray) -> np.ndarray:
        """Tell which points are in the sphere, and clear of the sensor over them."""
        radii = np.linalg.norm(offsets, axis=1)
        reaches = np.linalg.norm(self.sensors - self.origin, axis=1)
        directions = (self.sensors - self.origin).T / np.maximum(reaches, 1e-9)
        kept = radii <= self.radius + 1e-9
        doubtful = np.flatnonzero(kept & (radii > reaches.min() - _CLEARANCE))
        for rows in np.split(doubtful, range(_BLOCK, len(doubtful), _BLOCK)):
            above = np.argmax(offsets[rows] @ directions, axis=1)
            kept[rows] = radii[rows] <= reaches[above] - _CLEARANCE
        return kept


def place_head(
    info: mne.Info,
    names: list[str],
    model: str,
    origin: Any,
    radius: Any,
    surface: Any,
    trans: Any,
) -> Head:
    """Resolve SAM's parameters of these names."""
    try:
        coils = coils_from_info(info, names, device_to_head(info))
    except GeometryError as error:
        raise GeometryError(
            f"{error} Mark such channels as bad, or give a Forward as sources."
        ) from None
    skull = None
    if model == "shell" or surface is not None:
        skull = inner_skull(surface, trans, info)
    if skull and model == "shell":
        origin, radius = skull.centre, skull.radius
    else:
        origin, radius = _sphere(info, coils, origin, radius)
    return Head(model, origin, skull, radius, coils.points[coils.bounds[:-1]])


def in_mm(position: np.ndarray) -> str:
    """Spell a position for a message."""
    return "({:g}, {:g}, {:g}) mm".format(*np.round(1000 * position, 1) + 0.0)


def _sphere(
    info: mne.Info, coils: Coils, origin: Any, radius: Any
) -> tuple[np.ndarray, float]:
    """Resolve ``"auto"`` in the sphere's centre and radius."""
    if isinstance(origin, str):
        check_option("origin", origin, ["auto"])
    fitted = _digitised_sphere(info)
    if info["dev_head_t"] is None:
        warn("There is no head position, so all positions are in the device frame.")
    if not isinstance(origin, str):
        centre = checked_positions("origin", origin, single=True)
    elif fitted:
        centre = fitted[0]
        log(f"The head shape puts the sphere's centre at {in_mm(centre)}.")
    else:
        centre, size = helmet_sphere(coils)
        if info["dev_head_t"] is not None or size > _PLAUSIBLE_RADII[1]:
            centre = np.array(SPHERE_CENTRE)
        warn(
            "There is no usable digitised head shape, so the sphere's centre is "
            f"assumed at {in_mm(centre)}. Set origin to choose another."
        )
    if radius == "auto":
        return centre, fitted[1] if fitted else _ASSUMED_RADIUS
    return centre, check_number("radius", radius, above=0, at_most=0.5, unit="m")


def _digitised_sphere(info: mne.Info) -> tuple[np.ndarray, float] | None:
    if info["dev_head_t"] is None:
        return None
    try:
        radius, centre, _ = mne.bem.fit_sphere_to_headshape(
            info, units="m", verbose="error"
        )
    except (RuntimeError, ValueError):  # no points, or too few
        return None
    is_plausible = _PLAUSIBLE_RADII[0] < radius < _PLAUSIBLE_RADII[1]
    return (np.array(centre), float(radius)) if is_plausible else None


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
