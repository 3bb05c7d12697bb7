"""Every private MNE name that this package uses; a test pins each of them."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Callable
from typing import Any

import mne
import numpy as np


def samples(inst: Any) -> np.ndarray:
    """Return the array inside a loaded container; ``get_data`` would copy it."""
    return inst._data


def copy_around(inst: Any, data: np.ndarray) -> Any:
    """Copy a loaded container, with `data` in place of a copy of its samples."""
    if isinstance(inst, mne.io.BaseRaw):
        return copy.deepcopy(inst, {id(inst._data): data})
    hollow = copy.copy(inst)
    hollow._data = np.empty(0)
    result = hollow.copy()
    result._data = data
    return result


def user_coil_file() -> str | None:
    """Return the file named by an enclosing ``mne.use_coil_def``, if any."""
    module = importlib.import_module("mne.forward._make_forward")
    return getattr(module, "_extra_coil_def_fname", None)


def minus_lead_fields(forward: mne.Forward, fields: np.ndarray) -> mne.Forward:
    """Subtract lead fields, given along x, y and z, from a copy of a Forward."""
    result = forward.copy()
    oriented = fields.reshape(len(fields), -1, 3)
    axes = forward["source_nn"].reshape(oriented.shape[1], -1, 3)
    oriented = np.einsum("csx,sox->cso", oriented, axes).reshape(len(fields), -1)
    result["sol"]["data"] = forward["sol"]["data"] - oriented
    # MNE starts again from this whenever it converts or saves the model.
    original = forward["_orig_sol"]
    result["_orig_sol"] = original - (
        fields if original.shape == fields.shape else oriented
    )
    return result


class ComputedRaw(mne.io.BaseRaw):
    """A Raw like `source`, whose samples come from ``read(start, stop)``."""

    def __init__(
        self, source: mne.io.BaseRaw, read: Callable[[int, int], np.ndarray]
    ) -> None:
        scales = np.array([ch["cal"] * ch["range"] for ch in source.info["chs"]])
        extras = {"read": read, "first": source.first_samp, "scales": scales}
        super().__init__(
            source.info.copy(),
            first_samps=(source.first_samp,),
            last_samps=(source.last_samp,),
            raw_extras=[extras],
            orig_format=source.orig_format,
            buffer_size_sec=source.buffer_size_sec,
            verbose="error",
        )
        self.source_files = getattr(source, "source_files", source.filenames)
        # set_annotations would shift them by first_samp where there is no date.
        self._annotations = source.annotations.copy()

    def _read_segment_file(
        self,
        data: np.ndarray,
        idx: Any,
        fi: int,
        start: int,
        stop: int,
        cals: np.ndarray | None,
        mult: np.ndarray | None,
    ) -> None:
        extras = self._raw_extras[fi]
        block = extras["read"](start - extras["first"], stop - extras["first"])[idx]
        # MNE folds the calibration into `mult`, and our samples have it already.
        data[:] = block if mult is None else (mult / extras["scales"][idx]) @ block
