"""Every private MNE name that this package uses; a test pins each of them."""

from __future__ import annotations

import copy
import importlib
import os
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne._fiff.open import _get_next_fname, fiff_open
from mne.io.constants import FIFF
from mne.io.edf import edf
from mne.io.nihon.nihon import RawNihon

from .resampling import Upsampler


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


def shallow_copy(inst: Any) -> Any:
    """Copy a container and its Info, but share its samples and annotations."""
    twin = copy.copy(inst)
    twin.info = inst.info.copy()
    if inst.preload:  # MNE 1.10 deletes a memory map's file along with the Raw
        twin._data = inst._data.view(np.ndarray)
    return twin


def put_annotations(inst: Any, annotations: mne.Annotations) -> None:
    """Set annotations as they are; ``set_annotations`` would shift and crop them."""
    inst._annotations = annotations


def event_rate(epochs: mne.BaseEpochs) -> float:
    """Return the sampling rate that the events count in, whatever the decimation."""
    return epochs._raw_sfreq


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


@dataclass(frozen=True, eq=False)
class Part:
    """The stretch of a Raw that comes from one file, also by way of streams."""

    path: Path | None
    extras: dict[str, Any]  # what MNE's reader noted of the file
    rows: np.ndarray  # each channel's row on opening the file; -1 if added later
    start: float  # seconds into the file
    stop: float
    position: float  # where it starts in the Raw, in seconds from the first sample
    is_loaded: bool
    encoding: str | None  # of the annotations, if one was given to the reader

    def __deepcopy__(self, memo: dict[int, Any]) -> Part:
        return self

    @property
    def is_mended(self) -> bool:
        """Whether the file's annotations have been moved to their samples."""
        return "mended" in self.extras

    @property
    def edf(self) -> EdfSamples | None:
        """The samples of an EDF or BDF file, if that is still as it was read."""
        if self.extras.get("subtype") not in ("edf", "bdf") or self.path is None:
            return None
        file = EdfSamples(self.path, self.extras)
        size = self.path.stat().st_size if self.path.is_file() else 0
        n_records = (size - file.offset) // file.record_bytes
        return file if n_records == file.n_records else None

    @property
    def bti_epoch_starts(self) -> np.ndarray:
        """When the epochs of a BTi/4D file start, but for the first; else empty."""
        if "total_slices" not in self.extras:
            return np.empty(0)
        lengths = [epoch["pts_in_epoch"] for epoch in self.extras["epochs"]]
        return np.cumsum(lengths)[:-1] * float(self.extras["sample_period"])


def _reader_arguments(inst: Any) -> dict[str, Any]:
    return getattr(inst, "_init_kwargs", None) or {}


def parts_of(raw: mne.io.BaseRaw) -> list[Part]:
    """Tell where a Raw's samples come from, after any cropping, picking and joining."""
    parts, position, sfreq = [], 0.0, raw.info["sfreq"]
    encoding = _reader_arguments(raw).get("encoding")
    for path, extras, picks, first, last in zip(
        raw.filenames,
        raw._raw_extras,
        raw._read_picks,
        raw._first_samps,
        raw._last_samps,
        strict=True,
    ):
        start, stop = first / sfreq, (last + 1) / sfreq
        rows = np.where(picks < extras.get("orig_nchan", 0), picks, -1)
        if "stream" not in extras:
            parts.append(
                Part(path, extras, rows, start, stop, position, raw.preload, encoding)
            )
        for part in extras.get("parts", ()):
            # A stream's times run on from the first time of the Raw under it.
            shift = extras["first_time"] + part.position - part.start
            low, high = max(part.start, start - shift), min(part.stop, stop - shift)
            if high - low > 0.5 / sfreq:
                kept = np.append(part.rows, -1)[rows]
                at = position + low + shift - start
                parts.append(
                    replace(part, rows=kept, start=low, stop=high, position=at)
                )
        position += stop - start
    return parts


def mark_mended(raw: mne.io.BaseRaw) -> None:
    """Note that the annotations of a Raw's files are on their samples."""
    for part in parts_of(raw):
        part.extras["mended"] = True


def note_files(inst: Any, files: list[Path]) -> None:
    """Have a container remember files that it was opened by, for `named_files`."""
    inst._refnoise_files = files


def named_files(inst: Any) -> list[Path]:
    """Return the files that a container, or one under it, knows of."""
    names = [*getattr(inst, "filenames", ()), getattr(inst, "filename", None)]
    for extras in getattr(inst, "_raw_extras", ()):
        names += extras.get("files", ())
    names += getattr(inst, "_refnoise_files", ())
    # Cropping forgets the other parts of a split file, and headers are never listed.
    arguments = _reader_arguments(inst)
    names += [value for key, value in arguments.items() if key.endswith("fname")]
    if isinstance(under := getattr(inst, "_raw", None), mne.io.BaseRaw):
        names += named_files(under)
    return [Path(name) for name in names if isinstance(name, str | os.PathLike)]


class ComputedRaw(mne.io.BaseRaw):
    """A Raw like `source`, whose samples come from ``read(rows, start, stop)``."""

    def __init__(self, source: mne.io.BaseRaw, read: Any) -> None:
        extras = {
            "stream": read,
            "first": source.first_samp,
            "first_time": source.first_time,
            "scales": np.array([ch["cal"] * ch["range"] for ch in source.info["chs"]]),
            "parts": parts_of(source),
            "files": named_files(source),
        }
        is_mixed = source.orig_format == "unknown"  # after joining unlike files
        super().__init__(
            source.info.copy(),
            first_samps=(source.first_samp,),
            last_samps=(source.last_samp,),
            raw_extras=[extras],
            orig_format="double" if is_mixed else source.orig_format,
            buffer_size_sec=source.buffer_size_sec,
            verbose="error",
        )
        put_annotations(self, source.annotations.copy())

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
        rows, first = np.arange(extras["orig_nchan"])[idx], extras["first"]
        block = extras["stream"](rows, start - first, stop - first)
        # MNE folds the calibration into `mult`, and our samples have it already.
        data[:] = block if mult is None else (mult / extras["scales"][idx]) @ block


def whole_stream(raw: Any) -> Any:
    """Return a stream's BlockReader; None if it was cropped, joined or loaded."""
    if not isinstance(raw, ComputedRaw) or raw.preload or len(raw._raw_extras) > 1:
        return None
    reader = raw._raw_extras[0]["stream"]
    return reader if reader.recording.n_times == raw.n_times else None


class EdfSamples:
    """The samples of an EDF, BDF or GDF file, on the scale that MNE opened it with.

    A row is a channel as it was opened, and a signal an entry of the file's header.
    """

    def __init__(self, path: Path, extras: dict[str, Any]) -> None:
        self.path, self._extras = path, extras
        self.cache: dict[str, Any] = extras.setdefault(
            "cache", {}
        )  # lives with the Raw
        # For each row: its signal, its name, and what multiplies its physical values.
        self.signals, self.names = extras["sel"], extras["ch_names"]
        self.unit_sizes = extras["units"]
        self.text_signals = extras.get("tal_idx", ())  # those that hold annotations
        # The samples in a data record: each signal's, and those at the Raw's rate.
        self.sizes, self.per_record = extras["n_samps"], int(extras["max_samp"])
        self.offset, self.width = int(extras["data_offset"]), extras["dtype_byte"]
        self.n_records = int(extras["n_records"])
        self.record_bytes = int(self.sizes.sum()) * self.width
        self.duration = float(np.divide(*extras["record_length"]))
        sizes = self.sizes[self.signals]
        self.is_slow = (sizes > 0) & (sizes < self.per_record)  # upsampled by FFT
        self.is_slow[extras["stim_channel_idxs"]] = False

    def rate(self, row: int) -> Fraction:
        """Return a row's own sampling rate, as a share of the Raw's."""
        return Fraction(int(self.sizes[self.signals[row]]), self.per_record)

    def read_by_mne(
        self, rows: np.ndarray, start: int, stop: int, **changes: Any
    ) -> np.ndarray:
        """Read as MNE does, which upsamples slow rows from this span alone."""
        data, ones = np.empty((len(rows), stop - start)), np.ones((len(rows), 1))
        extras = self._extras | changes
        edf._read_segment_file(
            data, rows, 0, start, stop, extras, self.path, ones, None
        )
        return data

    def _at_own_rate(self, row: int) -> np.ndarray:
        size = int(self.sizes[self.signals[row]])
        stop = size * self.n_records
        samples = self.read_by_mne(np.array([row]), 0, stop, max_samp=size)
        return samples.reshape(-1, size)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return a span of what MNE gives when it loads the whole file."""
        data, is_slow = np.empty((len(rows), stop - start)), self.is_slow[rows]
        if not is_slow.all():
            data[~is_slow] = self.read_by_mne(rows[~is_slow], start, stop)
        for index, row in zip(np.flatnonzero(is_slow), rows[is_slow], strict=True):
            whole, ratio = partial(self._at_own_rate, row), 1 / self.rate(row)
            upsampler = self.cache.setdefault("upsampler", Upsampler())
            data[index] = upsampler.read(row, whole, ratio, start, stop)
        return data


class MixedRateRaw(edf.RawEDF):
    """A Raw of signals at several rates, of which any span reads as if preloaded."""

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
        rows = np.arange(extras["orig_nchan"])[idx]
        block = EdfSamples(self.filenames[fi], extras).read(rows, start, stop)
        data[:] = block * cals if mult is None else mult @ block


class BlockwiseNihonRaw(RawNihon):
    """A Nihon Kohden Raw, which MNE cannot read from within one block into the next."""

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, *scales: Any
    ) -> None:
        blocks = self._raw_extras[fi]["header"]["controlblocks"][0]["datablocks"]
        ends = np.cumsum([block["n_samples"] for block in blocks])
        for a, b in pairwise([start, *ends[(start < ends) & (ends < stop)], stop]):
            piece = data[:, a - start : b - start]
            # `self` is MNE's stand-in for the Raw, on which super() fails.
            RawNihon._read_segment_file(self, piece, idx, fi, a, b, *scales)


def with_exact_spans(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Return a Raw, or a twin of it where MNE reads only the whole file rightly."""
    if raw.preload:
        return raw
    if type(raw) is RawNihon:
        kind: type = BlockwiseNihonRaw
    elif all("max_samp" in extras for extras in raw._raw_extras) and any(
        EdfSamples(Path(), extras).is_slow.any() for extras in raw._raw_extras
    ):
        kind = MixedRateRaw
    else:
        return raw
    twin = copy.copy(raw)
    twin.__class__ = kind
    return twin


def inspect_fif(path: Path) -> tuple[bool, Path | None]:
    """Tell whether a FIF file closes every block, and name the part that follows."""
    with mne.use_log_level("error"):
        file, tree, directory = fiff_open(path)
    with file:
        kinds = [tag.kind for tag in directory]
        starts, ends = map(kinds.count, (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END))
        return starts <= ends, _get_next_fname(file, path, tree)


class FifLabel(str):
    """A channel's name that is not ASCII, in a form that MNE's FIF writer takes.

    The writer puts the first 15 characters in an ASCII field. Where they differ from
    the name, it adds ``str(name)`` in a field of its own, which the reader prefers.
    """

    short: str
    full: str

    def __getitem__(self, index: Any) -> str:
        return self.short[index]

    def __str__(self) -> str:
        return self.full


def put_labels(info: mne.Info, labels: list[str]) -> None:
    """Replace each channel's name by an equal `FifLabel`."""
    for channel, label in zip(info["chs"], labels, strict=True):
        channel["ch_name"] = label
    info._update_redundant()
