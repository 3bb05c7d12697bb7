"""What coils measure of a few dipoles, in plain NumPy: nothing needs compiling."""

from __future__ import annotations

import numpy as np

from .coils import Coils

MU0_OVER_4PI = 1e-7


def magnetic_dipoles(
    coils: Coils, positions: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """Return (n_channels, n_dipoles) for magnetic dipoles in free space."""
    offset = coils.points[:, :, np.newaxis] - positions.T
    squared = np.sum(offset**2, axis=1, keepdims=True)
    along = np.sum(offset * moments.T, axis=1, keepdims=True)
    field = (3 * along * offset / squared - moments.T) / squared**1.5
    return MU0_OVER_4PI * coils.measure(field)


def sphere_dipoles(
    coils: Coils, centre: np.ndarray, positions: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """Return (n_channels, n_dipoles) for current dipoles in a sphere (Sarvas)."""
    points, sources = coils.points - centre, positions - centre
    torque = np.cross(moments, sources)
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    inner = points @ sources.T
    distance = np.sqrt(radius**2 - 2 * inner + np.sum(sources**2, axis=1))
    reach = (radius**2 - inner) / distance
    f = distance**2 * (radius + reach)
    shared = distance + 2 * radius + reach
    outwards = np.sum(points * coils.normals, axis=1, keepdims=True)
    slope = (distance**2 / radius + distance + shared) * outwards
    slope -= shared * (coils.normals @ sources.T)
    flux = (coils.normals @ torque.T - points @ torque.T * slope / f) / f
    return MU0_OVER_4PI * np.add.reduceat(flux, coils.bounds[:-1], axis=0)


def helmet_sphere(coils: Coils) -> tuple[np.ndarray, float]:
    """Return the centre and radius of the sphere that best fits the sensors."""
    points = coils.points[coils.bounds[:-1]]
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.sum(points**2, axis=1), rcond=None)[0][:3]
    return centre, float(np.median(np.linalg.norm(points - centre, axis=1)))


def spiral(count: int, lowest: float) -> np.ndarray:
    """Spread unit vectors evenly from the top of a sphere down to z = `lowest`."""
    z = 1 - (1 - lowest) * (np.arange(count) + 0.5) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])
