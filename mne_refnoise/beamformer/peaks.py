"""An image with what it takes to read it, and its peaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .sources import Sources
from .statistics import Significance

LABELS = {
    "normalized": "Normalised power",
    "power": "Power",
    "noise": "Noise power",
    "pseudo_z": "Pseudo-Z",
    "pseudo_t": "Pseudo-T",
    "pseudo_f": "Pseudo-F",
    "event_related": "Event-related amplitude over noise",
    "kurtosis": "Excess kurtosis",
}


@dataclass(frozen=True)
class Image:
    """A source estimate, with its name, its sources and any test of it."""

    kind: str  # a key of LABELS, or "image" for one that the user gave
    stc: Any
    sources: Sources
    tested: Significance | None

    def peaks(self, count: int, min_distance: float) -> list[dict[str, float]]:
        """List the largest local maxima of its size that lie apart."""
        data, voxels = self.stc.data, self.sources.voxels
        columns = np.abs(data).argmax(axis=1)
        values = data[np.arange(len(data)), columns]
        sizes = np.abs(values)
        around = ndimage.maximum_filter(voxels.fill(sizes, 0), size=3)
        rows = np.flatnonzero((sizes > 0) & (sizes >= around[tuple(voxels.indices)]))
        rows = rows[np.argsort(-sizes[rows], kind="stable")]
        peaks: list[dict[str, float]] = []
        while len(rows) and len(peaks) < count:
            row, places = int(rows[0]), self.sources.positions[rows]
            x, y, z = places[0].tolist()
            peak = {"index": row, "x": x, "y": y, "z": z, "value": float(values[row])}
            if data.shape[1] > 1:
                peak["time"] = float(self.stc.times[columns[row]])
            if self.tested:
                peak["p"] = float(self.tested.p_values(values[row]))
                peak["threshold"] = self.tested.threshold
            peaks.append(peak)
            distances = np.linalg.norm(places[1:] - places[0], axis=1)
            rows = rows[1:][distances >= min_distance]
        return peaks

    def table_row(self, peak: dict[str, float]) -> dict[str, Any]:
        """Round and label one of its peaks for a reader."""
        row: dict[str, Any] = {
            f"{axis} (mm)": round(1000 * peak[axis], 1) + 0.0 for axis in "xyz"
        }
        row[LABELS[self.kind]] = float(f"{peak['value']:.4g}")
        if "time" in peak:
            row["Time (ms)"] = round(1000 * peak["time"], 1)
        if "p" in peak:
            row["Threshold"] = float(f"{peak['threshold']:.4g}")
            row["p (corrected)"] = float(f"{peak['p']:.3g}")
            row["Significant"] = (
                "yes" if abs(peak["value"]) > peak["threshold"] else "no"
            )
        return row
