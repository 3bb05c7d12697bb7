"""Cleaning one file: opening it, fitting, and streaming to disk."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np

import mne_refnoise as rn

from ..core.channels import good_names, picked_names
from ..core.messages import listed, warn
from ..core.recording import Inst, Recording
from ..io.bids import derivative
from ..io.bids.brainvision import write_brainvision
from ..io.bids.paths import BidsFile
from ..io.bids.rooms import empty_room, is_empty_room
from ..io.errors import NotARecordingError
from ..io.formats import ending
from ..io.reading import read_recording
from ..io.sources import source_files
from ..io.writing import check_format, write_recording
from .inputs import read_input
from .methods import OWN_ROOM, chosen_model, mains_channels

if TYPE_CHECKING:
    from ..core.transformer import Transformer

_MOST_VALUES_TO_LOAD = 2**23  # 64 MB; a longer recording stays on disk


def loaded_if_small(inst: Inst) -> Inst:
    """Load a continuous recording in place, unless it is long."""
    is_raw = isinstance(inst, mne.io.BaseRaw)
    if is_raw and inst.n_times * inst.info["nchan"] <= _MOST_VALUES_TO_LOAD:
        inst.load_data()
    return inst


def _as_one(inst: Inst) -> Inst:
    """Make several averages into epochs, so that one fit treats them all alike."""
    if not isinstance(inst, list):
        return inst
    length = min(len(mean.times) for mean in inst)
    data = np.array([mean.data[:, :length] for mean in inst])
    return mne.EpochsArray(data, inst[0].info.copy(), tmin=inst[0].tmin, proj=False)


def _room_file(args: Namespace) -> Path | None:
    """Return the recording to fit on, if it is not the input itself."""
    if args.fit_on != OWN_ROOM:
        return args.fit_on
    if (file := BidsFile.find(args.input)) is None:
        raise ValueError(
            f"--fit-on auto looks in the input's BIDS dataset, and {args.input} is in "
            "none. Name the empty room's file."
        )
    return None if file.datatype != "meg" or is_empty_room(file) else empty_room(file)


class Cleaning:
    """The way of one recording from ``args.input`` to ``args.output``.

    `before` is the input, and `room` any other recording to fit on. `inputs` are all
    the files that were read, and `bids` the input and the output in a derivative.
    """

    def __init__(self, args: Namespace) -> None:
        self._args = args
        self._inst = read_input(args)
        self.before = _as_one(self._inst)
        self.inputs = source_files(self._inst, args.input)
        self.room: Inst = None
        self.room_file = _room_file(args)
        if self.room_file:
            try:
                room = read_input(args, self.room_file)
            except NotARecordingError as error:  # a study would pass over the input
                raise ValueError(f"--fit-on: {error}") from error
            self.room = _as_one(room)
            self.inputs += source_files(room, self.room_file)
        self.bids = derivative.derivative_pair(args.input, args.output)
        self._is_brainvision = self.bids and ending(args.output) == ".vhdr"
        if not self._is_brainvision:
            check_format(self._inst, args.output)

    def fit(self) -> list[Transformer]:
        """Fit the models that the options ask for, in the order of their use."""
        args, inst = self._args, loaded_if_small(self.before)
        model = chosen_model(args, inst.info)
        is_for_eeg = isinstance(model, rn.BlinkFilter | rn.AdaptiveLineEnhancer)
        if is_for_eeg and isinstance(self._inst, list | mne.Evoked):
            raise TypeError(
                f"{type(model).__name__} needs a continuous recording or epochs, and "
                "the input holds averages. Clean before averaging."
            )
        # Mains goes first: it is found in the input itself, and hides other things.
        mains = self._fitted_mains() if args.mains else None
        if self.room is not None:
            inst = loaded_if_small(self._prepared_room())
        elif mains and (is_for_eeg or args.refs):
            inst = loaded_if_small(_applied(mains, inst, progress=False))
        return [mains, model.fit(inst)] if mains else [model.fit(inst)]

    def _fitted_mains(self) -> Transformer | None:
        args, info = self._args, self.before.info
        if not (names := mains_channels(args, info)):
            warn("--mains acts on EEG, and there is none to clean here.")
            return None
        meg = picked_names(info, "meg")
        if args.method == "array" and (args.picks or not meg):
            return None  # on EEG, that method is mains removal
        is_default = not meg and names == good_names(info, picked_names(info, "data"))
        return rn.ArrayDenoiser(picks=None if is_default else names).fit(self.before)

    def _prepared_room(self) -> Inst:
        """Leave out of the fit what the input lacks, and its bad references."""
        info, room = self.before.info, self.room
        refs = picked_names(info, self._args.refs or "ref_meg", "--refs")
        bads = {*room.info["bads"], *(name for name in refs if name in info["bads"])}
        sensors = good_names(room.info, picked_names(room.info, ["meg", "ref_meg"]))
        own = picked_names(info, ["meg", "ref_meg"])
        is_same_system = len({*own} & {*room.ch_names}) > len(own) / 2
        if is_same_system and (
            absent := [n for n in sensors if n not in info.ch_names]
        ):
            warn(f"The input lacks {listed(absent)}, so the fit leaves them out.")
            bads.update(absent)
        room.info["bads"] = [name for name in room.ch_names if name in bads]
        return room

    def warn_of_mains(self, after: Inst) -> None:
        """Point to ``--mains`` if the EEG still has much of it."""
        from ..reference.mains import find_mains

        if self._args.mains or self._args.method == "array":
            return
        names = mains_channels(self._args, self.before.info)
        if names and (mains := find_mains(Recording(after), names)) and mains.is_strong:
            warn(f"The EEG has {mains}. Add --mains to remove it.")

    def write(
        self, models: Sequence[Transformer], progress: bool = True
    ) -> tuple[Inst, list[Path]]:
        """Apply the models; return the result, like `before`, and the files written."""
        args, cleaned = self._args, loaded_if_small(self._inst)
        progress = progress and sys.stderr.isatty()
        try:
            for model in models:
                cleaned = _applied(model, cleaned, progress and model is models[-1])
        except ValueError as error:
            if not self.room_file:
                raise
            raise ValueError(f"{error} The fit was on {self.room_file}.") from error
        if self._is_brainvision:
            write_brainvision(cleaned, args.output, args.overwrite, self.inputs)
            written = [args.output]
        else:
            written = write_recording(
                cleaned,
                args.output,
                overwrite=args.overwrite,
                source=args.input,
                split_size=args.split_size,
                split_naming="bids" if self.bids else "neuromag",
                protect=self.inputs,
            )
        cleaned = _as_one(cleaned)
        if self.bids:
            room = self.room_file.name if self.room_file else None
            derivative.write_sidecars(cleaned, *self.bids, models, room)
        is_stream = isinstance(cleaned, mne.io.BaseRaw)  # reading beats computing again
        return self.read_back(written[0]) if is_stream else cleaned, written

    def read_back(self, path: Path) -> Inst:
        """Open the output, to compare with `before`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given of the input
            after = _as_one(read_recording(path))
        names, own = after.ch_names, self.before.ch_names
        if len(names) == len(own) and set(names) != set(own):  # EDF cuts them short
            after.rename_channels(dict(zip(names, own, strict=True)))
        return after


def _applied(model: Transformer, inst: Inst, progress: bool) -> Inst:
    if isinstance(inst, mne.io.BaseRaw):
        return model.stream(inst, progress=progress)
    if isinstance(inst, list):
        return [model.transform(mean) for mean in inst]
    return model.transform(inst)
