"""The sphere or the skull that SAM takes for the head, and the grid that fills it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np

from ..core.checks import check_number, check_option
from ..core.messages import log, warn
from ..sensors.coils import Coils, GeometryError, coils_from_info
from ..sensors.dipoles import helmet_sphere
from ..sensors.lead_fields import SPHERE_CENTRE, checked_positions, device_to_head
from ..sensors.skull import Skull, inner_skull
from .grids import brain_grid, head_grid

_ASSUMED_RADIUS = 0.1  # metres: a large head
_PLAUSIBLE_RADII = (0.03, 0.16)  # from an infant's head to a helmet


@dataclass(frozen=True)
class Head:
    """A conductor, in the head frame."""

    model: str
    origin: np.ndarray
    skull: Skull | None
    grid: Callable[[float], np.ndarray]  # the positions inside it, for a spacing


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
    if model != "shell" and surface is None:
        centre, size = _sphere(info, coils, origin, radius)
        sensors = coils.points[coils.bounds[:-1]]
        return Head(model, centre, None, partial(head_grid, centre, size, sensors))
    skull = inner_skull(surface, trans, info)
    centre = (
        skull.centre if model == "shell" else _sphere(info, coils, origin, radius)[0]
    )
    return Head(model, centre, skull, partial(brain_grid, skull))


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
