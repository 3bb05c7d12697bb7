"""The compiled loop over coils, their integration points and the sources."""

from __future__ import annotations

import numpy as np

from ..core.jit import compiled

_SPHERE, _CURRENT = 0, 1  # places in lead_fields.KERNELS; the third is "magnetic"
_TILE = 512  # sources whose running sums stay in the fastest cache


# Sources are the innermost loop: they are independent, so it becomes SIMD code.
@compiled(nogil=True, error_model="numpy", fastmath={"contract", "nsz"})
def integrate(
    model: int,
    points: np.ndarray,
    normals: np.ndarray,
    bounds: np.ndarray,
    sources: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """Sum a vector over each coil, and take its components along some axes.

    `sources` is (3, n), `axes` is (k, 3, n) and the result is (n_coils, k, n).
    The vector is the lead field over mu0 / 4 pi. For the sphere, it is the one
    whose product with (moment x position) gives Sarvas's formula.
    """
    n_sources = sources.shape[1]
    result = np.empty((len(bounds) - 1, len(axes), n_sources))
    sum_x, sum_y, sum_z = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for first in range(0, n_sources, _TILE):
        last = min(first + _TILE, n_sources)
        size = last - first
        x, y, z = sources[0, first:last], sources[1, first:last], sources[2, first:last]
        for coil in range(len(bounds) - 1):
            for i in range(size):
                sum_x[i] = sum_y[i] = sum_z[i] = 0.0
            for p in range(bounds[coil], bounds[coil + 1]):
                px, py, pz = points[p, 0], points[p, 1], points[p, 2]
                nx, ny, nz = normals[p, 0], normals[p, 1], normals[p, 2]
                if model == _SPHERE:
                    r = np.sqrt(px * px + py * py + pz * pz)
                    n_along_r = (px * nx + py * ny + pz * nz) / r
                    for i in range(size):
                        ax, ay, az = px - x[i], py - y[i], pz - z[i]
                        a_squared = ax * ax + ay * ay + az * az
                        a = np.sqrt(a_squared)
                        a_dot_n = ax * nx + ay * ny + az * nz
                        f_over_a = r * a + (ax * px + ay * py + az * pz)
                        # One division gives 1 / F and 1 / a.
                        inverse = 1.0 / (a * f_over_a)
                        slope = (a_squared + a * r) * n_along_r + a_dot_n * (
                            f_over_a * f_over_a * inverse + r + a
                        )
                        slope *= inverse * inverse
                        sum_x[i] += nx * inverse - px * slope
                        sum_y[i] += ny * inverse - py * slope
                        sum_z[i] += nz * inverse - pz * slope
                elif model == _CURRENT:
                    for i in range(size):
                        ax, ay, az = px - x[i], py - y[i], pz - z[i]
                        a_squared = ax * ax + ay * ay + az * az
                        inverse = 1.0 / (a_squared * np.sqrt(a_squared))
                        sum_x[i] += (ay * nz - az * ny) * inverse
                        sum_y[i] += (az * nx - ax * nz) * inverse
                        sum_z[i] += (ax * ny - ay * nx) * inverse
                else:
                    for i in range(size):
                        ax, ay, az = px - x[i], py - y[i], pz - z[i]
                        a_squared = ax * ax + ay * ay + az * az
                        inverse = 1.0 / (a_squared * a_squared * np.sqrt(a_squared))
                        along = 3.0 * (ax * nx + ay * ny + az * nz)
                        sum_x[i] += (along * ax - a_squared * nx) * inverse
                        sum_y[i] += (along * ay - a_squared * ny) * inverse
                        sum_z[i] += (along * az - a_squared * nz) * inverse
            for k in range(len(axes)):
                out = result[coil, k, first:last]
                ux, uy = axes[k, 0, first:last], axes[k, 1, first:last]
                uz = axes[k, 2, first:last]
                for i in range(size):
                    value = ux[i] * sum_x[i] + uy[i] * sum_y[i] + uz[i] * sum_z[i]
                    # A source on an integration point has no finite field there.
                    out[i] = value if abs(value) < np.inf else 0.0
    return result
