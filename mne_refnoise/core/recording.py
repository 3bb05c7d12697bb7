"""One read-only view of Raw, Epochs, Evoked and arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, TypeAlias, cast

import mne
import numpy as np

from . import mne_private, spans
from .channels import good_names, picked_names, rows_of
from .dropouts import find_dropouts
from .gaps import bridged
from .messages import listed, warn
from .pauses import annotated_spans, find_joins, warn_if_misplaced
from .spans import Span

Inst: TypeAlias = Any  # Raw | Epochs | Evoked | ndarray

_CHUNK_VALUES = 2**21  # 16 MB
_GLANCE = 100  # samples
_ROUNDING = 1e-12  # what filtering leaves of a constant, relative to it
# Each further gap in a channel counts as a second lost: it cuts the others' data up.
_FREE_GAPS = 10


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Turn consecutive rows into a slice, which indexes without copying."""
    if len(rows) and rows.tolist() == [*range(rows[0], rows[0] + len(rows))]:
        return slice(rows[0], rows[0] + len(rows))
    return rows


class Recording:
    """Samples on one time axis, along which epochs follow each other.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | ndarray
        The data. A Raw that is not preloaded stays on disk. An array is
        (n_epochs, n_channels, n_times) or (n_channels, n_times).
    info : Info | None
        Describes an array.
    dropouts : bool
        Whether to look for dropouts, which takes a pass over a few channels, and to
        warn of them. An average has none.

    Attributes
    ----------
    kind : "Raw" | "Epochs" | "Evoked"
        A 2-D array counts as Raw, and a 3-D one as Epochs.
    segments : list of Span
        The continuous stretches. They cover all samples, and end at every pause
        and epoch boundary. No filter may run from one into the next.
    good : list of Span
        The segments less their BAD spans.
    data : ndarray | None
        All samples, (n_epochs, n_channels, n_times) with one epoch for Raw and
        Evoked; None while they are on disk.
    dropouts : list of Span
        Where most channels stand still. They are not good. In a Raw each is a
        segment, while epochs stay whole.
    """

    def __init__(
        self, inst: Inst, info: mne.Info | None = None, *, dropouts: bool = False
    ) -> None:
        if isinstance(inst, mne.BaseEpochs) and not inst.preload:
            files = mne_private.named_files(inst)
            inst = inst.copy().load_data()  # loading drops bad epochs, so on a copy
            mne_private.note_files(inst, files)
        if isinstance(inst, mne.io.BaseRaw):
            inst = mne_private.with_exact_spans(inst)
        if isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
            info = inst.info
            data = mne_private.samples(inst) if inst.preload else None
        else:
            inst = data = _checked_array(inst, info)
        self.inst: Inst = inst
        self.info = cast(mne.Info, info)
        self.sfreq = float(self.info["sfreq"])
        self.data: np.ndarray | None = None
        if data is None:
            n_epochs, length = 1, int(inst.n_times)
        else:
            if np.iscomplexobj(data):
                raise TypeError("The data are complex. Clean them before that step.")
            view = np.array(data, copy=False, ndmin=3).view()
            view.flags.writeable = False
            self.data, (n_epochs, _, length) = view, view.shape
        self.kind = "Evoked" if isinstance(inst, mne.Evoked) else "Raw"
        if data is not None and data.ndim == 3:
            self.kind = "Epochs"
        self.n_times = n_epochs * length
        if not self.n_times:
            raise ValueError("The data hold no samples. Were all epochs dropped?")
        segments = list(spans.chunked([(0, self.n_times)], length))
        annotated_bad: list[Span] = []
        if isinstance(inst, mne.io.BaseRaw):
            segments = _cut_at(segments, find_joins(inst))
            annotated_bad = annotated_spans(inst, "bad")
        self.dropouts: list[Span] = []
        if dropouts and self.kind != "Evoked":
            self.dropouts = self._find_dropouts(segments, annotated_bad)
        self.segments = _cut_at(segments, self.dropouts if self.kind == "Raw" else [])
        self.good = spans.without(self.segments, annotated_bad + self.dropouts)
        self._is_complete = True

    def __setattr__(self, name: str, value: Any) -> None:
        if "_is_complete" in vars(self):
            raise AttributeError("A Recording is read-only.")
        super().__setattr__(name, value)

    def _find_dropouts(self, segments: list[Span], known: list[Span]) -> list[Span]:
        if stream := mne_private.whole_stream(self.inst):
            return stream.recording.dropouts  # a search would compute all of it
        names = good_names(self.info, picked_names(self.info, ["data", "ref_meg"]))
        rows = self.rows(names)
        if isinstance(self.inst, mne.io.BaseRaw):
            warn_if_misplaced(self.inst)
            part = mne_private.parts_of(self.inst)[0]
            if file := part.edf:  # upsampled by FFT, a slow signal never stands still
                rows = rows[~np.append(file.is_slow, False)[part.rows[rows]]]
        found = find_dropouts(self.read, rows, segments, self.chunk_size, self.sfreq)
        # An annotation's edge is rounded, so it may leave a sample over.
        if new := [(a, b) for a, b in spans.without(found, known) if b - a > 1]:
            places = [f"{a / self.sfreq:.2f}-{b / self.sfreq:.2f} s" for a, b in new]
            remedy = "annotate it as BAD"
            if self.kind == "Epochs":
                epochs = dict.fromkeys(spans.containing(segments, a) for a, _ in new)
                places = [f"times in epoch {index}" for index in epochs]
                remedy = "drop these epochs"
            warn(
                f"All channels stand still at {listed(places)}. This is taken for a "
                f"dropout, and kept from the data beside it; {remedy} for later steps."
            )
        return found

    @property
    def chunk_size(self) -> int:
        """The number of samples to handle at once, a few megabytes' worth."""
        return max(_CHUNK_VALUES // self.info["nchan"], 256)

    def rows(self, names: Sequence[str]) -> np.ndarray:
        """Return the row of each named channel."""
        return rows_of(self.info, names)

    def read(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return samples from within one epoch. Do not write to the result."""
        if self.data is None:
            return self.inst.get_data(rows, start, stop)
        epoch, first = divmod(start, self.data.shape[2])
        block = self.data[epoch][as_slice(rows), first : first + stop - start]
        return np.asarray(block, dtype=float)

    def chunks(
        self, rows: np.ndarray, within: Sequence[Span]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the first sample and the data of each chunk of some spans."""
        for start, stop in spans.chunked(within, self.chunk_size):
            yield start, self.read(rows, start, stop)

    def live(self, names: Sequence[str]) -> np.ndarray:
        """Tell for each channel whether it changes within the good spans."""
        rows, is_live = self.rows(names), np.zeros(len(names), dtype=bool)
        within = self.good or self.segments
        # A glance settles most channels; only the others are read through.
        glance = spans.spread(within, _GLANCE, 1)
        for span in chain(glance, spans.chunked(within, self.chunk_size)):
            if is_live.all():
                break
            block = bridged(self.read(rows[~is_live], *span))
            is_live[~is_live] = np.ptp(block, axis=1) > _ROUNDING * np.abs(block[:, 0])
        return is_live

    def holes(self, rows: np.ndarray, within: Sequence[Span]) -> list[list[Span]]:
        """Return where each row is NaN or infinite, within some spans."""
        holes: list[list[Span]] = [[] for _ in rows]
        for start, block in self.chunks(rows, within):
            with np.errstate(invalid="ignore", over="ignore"):
                sums = block @ np.ones(block.shape[1])
            for row in np.flatnonzero(~np.isfinite(sums)):
                holes[row] += spans.runs(~np.isfinite(block[row]), start)
        return holes

    def finite(self, names: Sequence[str]) -> list[Span]:
        """Return the good spans in which all the named channels are finite."""
        holes = self.holes(self.rows(names), self.good)
        return spans.without(self.good, chain.from_iterable(holes))

    def usable(self, names: Sequence[str]) -> tuple[list[str], list[Span]]:
        """Find what a fit may use.

        Returns
        -------
        names : list of str
            The channels, less those that are mostly NaN or infinite.
        spans : list of Span
            The good spans in which all of these are finite.
        """
        if not self.good:
            raise ValueError(
                "The whole recording is annotated BAD, so there is nothing to fit. "
                "Remove some of the annotations, or fit on another recording."
            )
        holes = self.holes(self.rows(names), self.good)
        lost = np.array([spans.total(channel_holes) for channel_holes in holes])
        surplus = np.array([max(len(h) - _FREE_GAPS, 0) for h in holes])
        lost += surplus * round(self.sfreq)
        # A gap that all channels share condemns none of them.
        kept = lost - lost.min() <= max(spans.total(self.good) - lost.min(), 0) / 2
        finite = spans.without(
            self.good, (hole for row in np.flatnonzero(kept) for hole in holes[row])
        )
        if not finite:
            raise ValueError(
                "Every sample is NaN or infinite in some channel, so there is nothing "
                "to fit. Mark those channels as bad."
            )
        if not kept.all():
            dropped = listed(np.array(names)[~kept])
            warn(f"Leaving out {dropped}: too often NaN or infinite.")
        return [name for name, keep in zip(names, kept, strict=True) if keep], finite


def _cut_at(segments: list[Span], cuts: list[Span]) -> list[Span]:
    return list(pairwise(sorted({*chain(*segments), *chain(*cuts)})))


def _checked_array(array: Any, info: mne.Info | None) -> np.ndarray:
    if not isinstance(array, np.ndarray):
        raise TypeError(
            f"Expected Raw, Epochs, Evoked or an array, not {type(array).__name__}."
        )
    if info is None:
        raise ValueError("To work on an array, pass info= to the constructor.")
    if array.ndim not in (2, 3) or array.shape[-2] != info["nchan"]:
        raise ValueError(
            f"An array must have the shape (n_epochs, {info['nchan']}, n_times) or "
            f"({info['nchan']}, n_times), a row per channel of info, not {array.shape}."
        )
    return array
