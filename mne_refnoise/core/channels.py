"""Choosing channels, matching them by name, and the projectors that act on them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from .messages import listed

Picks: TypeAlias = str | slice | Sequence[str] | Sequence[int] | np.ndarray | None

_DATA_TYPES = ("mag", "grad", "eeg", "csd", "seeg", "ecog", "dbs")
_TYPE_GROUPS = {"meg": ("mag", "grad"), "data": _DATA_TYPES}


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
    types = info.get_channel_types()
    known_types = {*mne.io.get_channel_type_constants(), *_TYPE_GROUPS, "all"}
    chosen, unknown = [], []
    for item in items:
        is_index = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_index and -len(names) <= item < len(names):
            chosen.append(names[item])
        elif isinstance(item, str) and item in names:
            chosen.append(str(item))
        elif isinstance(item, str) and item in known_types:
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


def projector(projs: Iterable[mne.Projection], names: Sequence[str]) -> np.ndarray:
    """Return the matrix by which SSP projectors act on the named channels."""
    vectors = []
    for proj in projs:
        column = {name: i for i, name in enumerate(proj["data"]["col_names"])}
        for values in proj["data"]["data"]:
            vector = np.array([values[column[n]] if n in column else 0 for n in names])
            if norm := np.linalg.norm(vector := vector.astype(float)):
                vectors.append(vector / norm)
    if not vectors:
        return np.eye(len(names))
    basis, sizes, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
    basis = basis[:, sizes > 1e-2 * sizes[0]]  # MNE's cut for dependent vectors
    return np.eye(len(names)) - basis @ basis.T
