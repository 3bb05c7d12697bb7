"""The single-shell head model of Nolte (2003), Phys. Med. Biol. 48, 3637.

A coil's lead field in a homogeneous conductor is its lead field in a sphere less the
gradient of a harmonic function, chosen so that the sum has no part normal to the
conductor's surface. That function is fitted as a sum of solid harmonics.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import sparse

# On the skull of MNE's subject "sample", higher orders cost time and gain under 1 %.
_ORDER = 14
_POINTS_PER_HARMONIC = 5  # a coarse mesh cannot integrate high orders
WORKING_ROWS = 6 * _ORDER**2  # the values that a fit holds for each point


def fit_correction(
    points: np.ndarray, normals: np.ndarray, areas: np.ndarray, flux: np.ndarray
) -> np.ndarray:
    """Fit the gradient whose normal part on a surface equals that of the lead fields.

    The mismatch is made orthogonal to every harmonic (Galerkin's method). That
    minimises the error within the conductor, which least squares on its surface
    leaves about seven times as large.

    `points` are in units of about the surface's radius, and `flux`, (n_coils,
    n_points), is the normal part of the sphere's lead fields there. The result,
    (n_coils, 3, order ** 2), gives the gradient as sums of `solid_harmonics`.
    """
    order = min(_ORDER, int(math.sqrt(len(points) / _POINTS_PER_HARMONIC)) - 1)
    gradients = [sparse.csr_array(gradient) for gradient in _gradients(order)]
    values = solid_harmonics(points, order + 1)
    lower, values = values[: order**2], values[1:]
    slopes = sum((gradients[axis] @ lower) * normals[:, axis] for axis in range(3))
    sizes = np.sqrt(values**2 @ areas)[:, np.newaxis]
    tests = values * areas / sizes
    amounts = np.linalg.solve(tests @ (slopes / sizes).T, tests @ flux.T) / sizes
    return np.stack([amounts.T @ gradients[axis] for axis in range(3)], axis=1)


def correction(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return what to subtract from the sphere's lead fields, (n_coils, 3, n_points)."""
    n_coils, _, n_harmonics = coefficients.shape
    harmonics = solid_harmonics(points, math.isqrt(n_harmonics))
    return (coefficients.reshape(-1, n_harmonics) @ harmonics).reshape(n_coils, 3, -1)


def solid_harmonics(points: np.ndarray, n_degrees: int) -> np.ndarray:
    """Return R(n, m) = r^n P(n, m) exp(i m phi) / (n + m)! for degrees from 0.

    Row n^2 + n + m holds the real part, and row n^2 + n - m the imaginary part.
    """
    x, y, z = points.T
    squared = x * x + y * y + z * z
    rows = np.empty((n_degrees**2, len(points)))
    rows[0], diagonal = 1, np.ones(len(points), complex)
    for n in range(1, n_degrees):
        this = rows[n**2 : (n + 1) ** 2]
        this[1:-1] = (2 * n - 1) * z * rows[(n - 1) ** 2 : n**2]
        if n > 1:
            this[2:-2] -= squared * rows[(n - 2) ** 2 : (n - 1) ** 2]
        this[1:-1] /= n**2 - np.arange(1 - n, n)[:, np.newaxis] ** 2
        diagonal *= (x + 1j * y) / (2 * n)
        this[0], this[-1] = diagonal.imag, diagonal.real
    return rows


@cache
def _gradients(order: int) -> np.ndarray:
    """Express the gradients of degrees 1 to `order` by harmonics of one degree less."""

    def harmonic(n: int, m: int) -> np.ndarray:
        mixture = np.zeros(order**2, complex)
        if abs(m) <= n:
            mixture[n**2 + n - abs(m)] = 1j * np.sign(m)
            mixture[n**2 + n + abs(m)] = 1
        return -mixture if m == -1 else mixture

    gradients = np.zeros((3, (order + 1) ** 2, order**2))
    for n in range(1, order + 1):
        for m in range(n + 1):
            down, same, up = (harmonic(n - 1, m + step) for step in (-1, 0, 1))
            gradient = np.array([(down - up) / 2, 1j * (down + up) / 2, same])
            gradients[:, n**2 + n - m] = gradient.imag
            gradients[:, n**2 + n + m] = gradient.real
    return gradients[:, 1:]
