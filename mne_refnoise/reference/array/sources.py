"""The fields that a head and a room can produce at an array."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ...core.projection import Projection
from ...sensors.coils import coils_from_info
from ...sensors.dipoles import helmet_sphere, magnetic_dipoles, sphere_dipoles, spiral
from ...sensors.lead_fields import SPHERE_CENTRE, compensation, device_to_head

FEWEST_SENSORS = 16  # fewer have no dimension that the brain does not fill
# All in metres. The radii are those from an infant's cap to a large dewar.
_HELMET_RADII = (0.05, 0.2)
_CORTEX_RADIUS = 0.085
_GAPS = (0.015, 0.03)  # from cortex to sensor: on the scalp, and through a dewar
_MOST_OFF_CENTRE = 0.05
_MOST_BULGE = 1.15  # of the median radius; a sensor further out has no head under it
_ROOM_DISTANCES = (0.35, 0.5, 0.8, 1.5, 5.0)
_DEPTHS = (1.0, 0.85, 0.7, 0.5, 0.3)  # as fractions of the cortex's radius
_LOWEST_SOURCE = -0.45  # the cosine of its angle from the middle of the array
_N_IN_HEAD, _N_IN_ROOM = 400, 100


def head_centre(
    info: mne.Info, names: Sequence[str], origin: np.ndarray | None
) -> np.ndarray | None:
    """Return the centre of the head in the device frame; None if no head fits.

    `origin` is in the head frame. Without it, the head shape is used if that lies
    within the sensors, and otherwise the sphere that fits them.
    """
    if len(names) < FEWEST_SENSORS:
        return None
    coils = coils_from_info(info, names, rough=True)
    to_device = np.linalg.inv(device_to_head(info))

    def if_it_fits(centre: np.ndarray) -> np.ndarray | None:
        distances = np.linalg.norm(coils.points - centre, axis=1)
        low, high = _HELMET_RADII
        return centre if low < distances.min() and np.median(distances) < high else None

    if origin is not None:
        if (centre := if_it_fits(to_device[:3] @ [*origin, 1])) is None:
            raise ValueError(
                f"A head around origin={tuple(origin.tolist())} does not fit under "
                'the sensors. Give it in the head frame, in metres, or use "auto".'
            )
        return centre
    middle = if_it_fits(helmet_sphere(coils)[0])
    if info["dev_head_t"] is None:
        return middle
    if middle is None:  # a flat array tells nothing of the head
        return if_it_fits(to_device[:3] @ [*SPHERE_CENTRE, 1])
    with suppress(ValueError, RuntimeError):  # too few digitised points, or none
        shape = mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[2]
        if np.linalg.norm(shape - middle) < _MOST_OFF_CENTRE:
            return middle if if_it_fits(shape) is None else shape
    return middle


def source_fields(
    info: mne.Info, names: Sequence[str], n_signal: int, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields of dipoles in the head and in the room, as the data hold them.

    The first `n_signal` channels surround the head; the others are references.
    """
    references, weights = compensation(info, names)
    coils = coils_from_info(info, [*names, *references], rough=True)
    mixing = np.hstack([np.eye(len(names)), -weights])
    mixing = Projection.of(info, names).matrix(names) @ mixing
    sensors = coils.points[: coils.bounds[n_signal]] - centre
    places = _brain_places(sensors)
    tangents = np.linalg.svd(places[:, np.newaxis])[2][:, 1:].reshape(-1, 3)
    brain = sphere_dipoles(coils, centre, centre + places.repeat(2, axis=0), tangents)
    places = np.resize(_ROOM_DISTANCES, (_N_IN_ROOM, 1)) * spiral(_N_IN_ROOM, -1)
    axes = np.tile(np.eye(3), (_N_IN_ROOM, 1))
    room = magnetic_dipoles(coils, centre + places.repeat(3, axis=0), axes)
    return mixing @ brain, mixing @ room


def _brain_places(sensors: np.ndarray) -> np.ndarray:
    """Fill the space under the sensors: the head may be anywhere in it."""
    distances = np.linalg.norm(sensors, axis=1)
    gap = np.clip(np.median(distances) - _CORTEX_RADIUS, *_GAPS)
    outwards = spiral(_N_IN_HEAD, -1)
    middle = np.mean(sensors / distances[:, np.newaxis], axis=0)
    outwards = outwards[outwards @ middle >= _LOWEST_SOURCE * np.linalg.norm(middle)]
    # Each ray ends where it first comes within the gap of a sensor.
    along = outwards @ sensors.T
    slack = gap**2 - (distances**2 - along**2)
    meets = np.where((slack > 0) & (along > 0), along - np.abs(slack) ** 0.5, np.inf)
    nearest = cdist(outwards, sensors, "cosine").argmin(axis=1)
    reach = np.minimum(distances[nearest], _MOST_BULGE * np.median(distances)) - gap
    radii = np.minimum(reach, meets.min(axis=1)) * np.resize(_DEPTHS, len(outwards))
    return radii[:, np.newaxis] * outwards
