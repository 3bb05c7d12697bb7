"""Each MEG channel as weighted integration points, from an Info."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from ..core import mne_private
from ..core.channels import rows_of
from ..core.messages import listed

_BUILT_IN_FILES = (
    Path(mne.__file__).parent / "data" / "coil_def.dat",
    *Path(__file__).parent.glob("*_coil_def.dat"),
)
_ROUGH, _ACCURATE = 0, 2  # make_forward_solution uses the second
_Shapes = dict[tuple[int, int], np.ndarray]


class GeometryError(ValueError):
    """An Info does not say where its sensors are, or what shape they have."""


@dataclass(frozen=True)
class Coils:
    """Integration points of several channels, one channel after the other."""

    points: np.ndarray  # (n_points, 3), in metres
    normals: np.ndarray  # unit normals times the integration weights
    bounds: np.ndarray  # channel i owns the points bounds[i]:bounds[i + 1]

    def measure(self, field: np.ndarray) -> np.ndarray:
        """Turn fields (n_points, 3, n_fields) into (n_channels, n_fields)."""
        flux = np.einsum("pa,paf->pf", self.normals, field)
        return np.add.reduceat(flux, self.bounds[:-1], axis=0)


def coils_from_info(
    info: mne.Info,
    names: Sequence[str],
    to_frame: np.ndarray | None = None,
    *,
    rough: bool = False,
) -> Coils:
    """Place the coils of MEG or reference channels, or raise `GeometryError`.

    `to_frame`, (4, 4), leads from the device frame to another. With `rough`, one point
    for each loop will do, where a definition offers that.
    """
    shapes = _coil_shapes()
    channels = [info["chs"][row] for row in rows_of(info, names)]
    if unplaced := [ch["ch_name"] for ch in channels if not _is_placed(ch)]:
        raise GeometryError(f"There is no sensor geometry for {listed(unplaced)}.")
    points, normals = [], []
    for channel in channels:
        coil_type = int(channel["coil_type"]) & 0xFFFF
        if (shape := shapes.get((coil_type, _ACCURATE))) is None:
            raise GeometryError(
                f"The geometry of coil type {coil_type} ({channel['ch_name']}) is "
                "unknown. Supply its definition with mne.use_coil_def."
            )
        if rough:
            shape = shapes.get((coil_type, _ROUGH), shape)
        position, axes = channel["loc"][:3], channel["loc"][3:12].reshape(3, 3)
        points.append(position + shape[:, 1:4] @ axes)
        normals.append(shape[:, :1] * shape[:, 4:] @ axes)
    move = np.eye(4) if to_frame is None else to_frame
    return Coils(
        np.concatenate(points) @ move[:3, :3].T + move[:3, 3],
        np.concatenate(normals) @ move[:3, :3].T,
        np.cumsum([0, *map(len, points)]),
    )


def placed_names(info: mne.Info) -> list[str]:
    """Return the MEG and reference channels that have a position and a direction."""
    return [ch["ch_name"] for ch in info["chs"] if _is_placed(ch)]


def _is_placed(channel: dict) -> bool:
    loc = channel["loc"].tolist()  # NumPy is slow on twelve numbers
    return bool(
        channel["kind"] in (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
        and math.isfinite(sum(loc))
        and any(loc[9:12])
        # KIT's references sit at exactly 0 and point along +z: a placeholder.
        and (any(loc[:3]) or channel["coil_type"] != FIFF.FIFFV_COIL_KIT_REF_MAG)
    )


def _coil_shapes() -> _Shapes:
    if user_file := mne_private.user_coil_file():
        return _built_in_shapes() | _read_coil_file(Path(user_file))
    return _built_in_shapes()


@cache
def _built_in_shapes() -> _Shapes:
    files = map(_read_coil_file, _BUILT_IN_FILES)
    return {kind: shape for shapes in files for kind, shape in shapes.items()}


def _read_coil_file(path: Path) -> _Shapes:
    """Read rows of (weight, position, unit normal) by coil type and accuracy."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    rows = [line.split() for line in text.splitlines()]
    lines = iter(row for row in rows if row and not row[0].startswith("#"))
    shapes = {}
    try:
        for header in lines:
            coil_type, accuracy, n_points = map(int, header[1:4])
            shape = np.array([next(lines) for _ in range(n_points)], dtype=float)
            shape = shape.reshape(n_points, 7)
            shape[:, 4:] /= np.linalg.norm(shape[:, 4:], axis=1, keepdims=True)
            shapes[coil_type, accuracy] = shape
    except (StopIteration, ValueError) as error:
        raise GeometryError(
            f"Cannot read the coil definitions in {path}. Save them as UTF-8 text, "
            "laid out like MNE's coil_def.dat."
        ) from error
    return shapes
