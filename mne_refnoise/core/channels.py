"""Choosing channels, matching them by name, and the projectors that act on them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from .messages import listed, warn

Picks: TypeAlias = str | slice | Sequence[str] | Sequence[int] | np.ndarray | None

_DATA_TYPES = ("mag", "grad", "eeg", "csd", "seeg", "ecog", "dbs")
_TYPE_GROUPS = {"meg": ("mag", "grad"), "data": _DATA_TYPES}
_KNOWN_TYPES = {*mne.io.get_channel_type_constants(), *_TYPE_GROUPS, "all"}
_DEPENDENT_VECTOR = 1e-2  # MNE's cut on singular values when it builds a projector


def channel_types(info: mne.Info) -> list[str]:
    """Return each channel's type; MNE is asked once for channels that are alike."""
    keys = [(ch["kind"], ch["coil_type"], ch["unit"]) for ch in info["chs"]]
    examples = {key: index for index, key in enumerate(keys)}
    types = {key: mne.channel_type(info, index) for key, index in examples.items()}
    return [types[key] for key in keys]


def picked_names(info: mne.Info, picks: Picks, argument: str = "picks") -> list[str]:
    """Resolve MNE-style picks to names, bad channels included.

    Unlike in MNE, ``"meg"`` and ``"mag"`` never bring the references along.
    """
    names = info["ch_names"]
    if isinstance(picks, slice):
        return names[picks]
    items: list[Any] = np.atleast_1d(np.array(picks, dtype=object)).tolist()
    if (
        not isinstance(picks, bool)
        and len(items) == len(names)
        and all(isinstance(i, bool) for i in items)
    ):
        items = np.flatnonzero(items).tolist()
    types = channel_types(info)
    chosen, unknown = [], []
    for item in items:
        is_index = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_index and -len(names) <= item < len(names):
            chosen.append(names[item])
        elif isinstance(item, str) and item in names:
            chosen.append(str(item))
        elif isinstance(item, str) and item in _KNOWN_TYPES:
            wanted = types if item == "all" else _TYPE_GROUPS.get(item, (item,))
            chosen += [n for n, t in zip(names, types, strict=True) if t in wanted]
        else:
            unknown.append(repr(item))
    if unknown:
        raise ValueError(
            f"{argument}: the recording has no channel {listed(unknown)}. "
            f"Give types, indices or names such as {listed(names, 3)}."
        )
    return list(dict.fromkeys(chosen))


def good_names(info: mne.Info, names: Iterable[str]) -> list[str]:
    """Leave out the channels in ``info["bads"]``."""
    return [name for name in names if name not in info["bads"]]


def rows_of(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    """Return the row of each named channel; a missing one is an error."""
    row = {name: index for index, name in enumerate(info["ch_names"])}
    if missing := [name for name in names if name not in row]:
        raise ValueError(
            f"The recording is missing {listed(missing)}, which the model was fitted "
            "with. Keep these channels, or fit again without them."
        )
    return np.array([row[name] for name in names], dtype=int)


def compensation_grade(info: mne.Info) -> int:
    """Return the grade of the MEG channels' factory compensation, 0 for none."""
    meg = [ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    return max((int(ch["coil_type"]) >> 16 for ch in meg), default=0)


def without_flat(names: Sequence[str], is_live: np.ndarray) -> list[str]:
    """Leave out the flat channels with a warning; having none left is an error."""
    if not is_live.any():
        raise ValueError(
            f"All channels are flat ({listed(names)}). Choose others with picks."
        )
    if not is_live.all():
        warn(f"Leaving out {listed(np.array(names)[~is_live])}: flat.")
    return np.array(names)[is_live].tolist()


def projection_vectors(
    projs: Iterable[mne.Projection], names: Sequence[str]
) -> np.ndarray:
    """Return the vectors of SSP projectors, a row each, on the named channels."""
    vectors = [np.zeros((0, len(names)))]
    for proj in projs:
        column = {name: i for i, name in enumerate(proj["data"]["col_names"])}
        padded = np.pad(proj["data"]["data"], ((0, 0), (0, 1)))
        vectors.append(padded[:, [column.get(name, -1) for name in names]])
    return np.vstack(vectors)


def projection_basis(vectors: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span some rows."""
    vectors = vectors[vectors.any(axis=1)]
    if not len(vectors):
        return vectors.T
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    basis, sizes, _ = np.linalg.svd(vectors.T, full_matrices=False)
    return basis[:, sizes > _DEPENDENT_VECTOR * sizes[0]]


def projector(projs: Iterable[mne.Projection], names: Sequence[str]) -> np.ndarray:
    """Return the matrix by which SSP projectors act on the named channels."""
    basis = projection_basis(projection_vectors(projs, names))
    return np.eye(len(names)) - basis @ basis.T
