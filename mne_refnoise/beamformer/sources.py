"""Where the sources are, and the vertex numbers that MNE knows them by."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..core.checks import check_number
from ..core.messages import warn
from ..sensors.frames import head_to_mri
from ..sensors.lead_fields import checked_positions
from .heads import Head
from .voxels import Voxels, mne_volume, voxels_of


@dataclass(frozen=True)
class Sources:
    """The rows of every image."""

    positions: np.ndarray  # in the head frame
    kind: str  # as in SourceSpaces.kind
    vertices: list[np.ndarray]
    subject: str | None
    head_to_mri: np.ndarray | None

    @cached_property
    def voxels(self) -> Voxels:
        """The regular volume that holds them."""
        return voxels_of(self.positions, self.head_to_mri)

    def estimate(self, data: np.ndarray, tmin: float = 0.0, tstep: float = 1.0) -> Any:
        """Wrap (n_sources, ...) in the source estimate that suits the source space."""
        classes = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
        cls = classes.get(self.kind, mne.VolSourceEstimate)
        data = data.reshape(len(data), -1)
        return cls(data, list(self.vertices), tmin, tstep, self.subject)

    def by_vertex(self, values: np.ndarray) -> np.ndarray:
        """Let vertex numbers index a row for each source, if none can mean a row."""
        if len(self.vertices) > 1 or self.vertices[0][0] < len(values):
            return values
        view = values.view(ByVertex)
        view.vertices = self.vertices[0]
        return view


class ByVertex(np.ndarray):
    """An array whose rows can be taken by their vertex numbers as well.

    In release 0.1 a grid's vertex numbers were its rows, and programs rely on
    ``sam.positions_[stc.get_peak()[0]]``. What is computed from it is a plain array.
    """

    vertices: np.ndarray | None = None  # rising, and all beyond the last row

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else [key]
        if self.vertices is not None and np.asarray(first).dtype.kind in "iu":
            rows = np.searchsorted(self.vertices[:-1], first)
            key = np.where(self.vertices[rows] == first, rows, first)[()], *rest
        return np.asarray(self)[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __array_wrap__(self, array: Any, *args: Any) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def place(sources: Any, head: Head, trans: Any, subject: str | None) -> Sources:
    """Resolve a spacing, an array or SourceSpaces."""
    to_mri = None if trans is None else head_to_mri(trans)
    if isinstance(sources, Real):
        unit = "(a spacing in metres: 0.005 is 5 mm)"
        spacing = check_number("sources", sources, above=0, at_most=0.1, unit=unit)
        return on_grid(head.grid(spacing), subject, to_mri)
    if isinstance(sources, mne.SourceSpaces):
        positions = np.concatenate([part["rr"][part["vertno"]] for part in sources])
        if sources[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            if to_mri is not None:
                positions = apply_trans(np.linalg.inv(to_mri), positions)
            elif sources[0].get("subject_his_id"):
                warn(
                    "The source space is in the MRI frame, which is taken to be the "
                    "head frame. Pass trans if they differ."
                )
        return _of_spaces(checked_positions("sources", positions), sources, to_mri)
    if not isinstance(sources, np.ndarray | list | tuple):
        raise TypeError(
            "sources must be a spacing in metres, an (n, 3) array, SourceSpaces or a "
            f"Forward, not {type(sources).__name__}."
        )
    positions = checked_positions("sources", sources)
    return Sources(positions, "volume", [np.arange(len(positions))], subject, to_mri)


def on_grid(
    positions: np.ndarray, subject: str | None, to_mri: np.ndarray | None
) -> Sources:
    """Give the points of a grid the vertex numbers of MNE's volume around them."""
    volume = mne_volume(positions, voxels_of(positions))
    assert volume is not None
    return Sources(positions, "volume", [volume.flat_indices()], subject, to_mri)


def of_forward(forward: mne.Forward, trans: Any) -> Sources:
    """Take a Forward's sources, and unless there is another its trans."""
    to_mri = head_to_mri(forward["mri_head_t"] if trans is None else trans)
    return _of_spaces(np.array(forward["source_rr"], float), forward["src"], to_mri)


def _of_spaces(
    positions: np.ndarray, spaces: mne.SourceSpaces, to_mri: np.ndarray | None
) -> Sources:
    vertices = [part["vertno"].copy() for part in spaces]
    subject = spaces[0].get("subject_his_id")
    return Sources(positions, spaces.kind, vertices, subject, to_mri)
