"""Which of MNE's readers opens a file, and what that reader does not check."""

from __future__ import annotations

import inspect
import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import mne
import numpy as np

from ..core import mne_private
from ..core.edf import ANNOTATION_LABELS, NAMES, VERSIONS, read_header, sample_width
from ..core.messages import listed, warn
from . import brainvision
from .errors import OPTION_HINT, NotARecordingError, RefusalError, damaged, truncated
from .fif_tags import fif_content
from .formats import RECORDING_ENDINGS, first_bytes, format_of, lost_ending
from .sources import fif_parts
from .text import utf8_if_valid

# In 32-bit samples the upper halves change this much less than the lower, at most; in
# 16-bit samples they are other channels, and change at least that much as much.
_WIDE_RATIO, _NARROW_RATIO = 0.05, 0.25
_CNT_FRAMES_SEEN = 2000
_CNT_HEADER, _CNT_CHANNEL_HEADER = 900, 75  # bytes
_CNT_OVERFLOW = 2e9  # bytes; in a larger file the position of the events does not fit


@dataclass
class Opener:
    """Opens one file, with the user's options."""

    path: Path
    options: dict[str, Any]
    allow_truncated: bool
    files: list[Path] = field(default_factory=list)  # beside those that MNE lists

    def call(self, reader: Callable, *files: Path | None, **defaults: Any) -> Any:
        """Run one of MNE's readers, on the file itself unless others are given."""
        known = list(inspect.signature(reader).parameters)[1:]
        unknown = [key for key in self.options if key not in known]
        if unknown and "kwargs" not in known:
            raise RefusalError(
                f"{self.path.name} is read by MNE's {reader.__name__}, which has no "
                f"option {listed(unknown)}. It has {listed(known, 20)}."
            )
        return reader(*files or [self.path], **defaults | self.options)

    def check_length(self, is_whole: bool, how: str) -> None:
        """Refuse a file that is cut short, unless the user has allowed that."""
        if not is_whole and not self.allow_truncated:
            raise truncated(self.path, how)
        if not is_whole:
            warn(f"{self.path.name} is truncated ({how}). Reading what is there.")

    def open(self) -> Any:
        """Run the reader of the file's format."""
        name = "bti" if "config_fname" in self.options else format_of(self.path)
        if name in _OPENERS:
            return _OPENERS[name](self)
        try:
            return self.call(getattr(mne.io, f"read_raw_{name}", mne.io.read_raw))
        except ValueError as error:
            if "Unsupported file type" not in str(error):
                raise
        if lost := lost_ending(self.path):
            raise _misnamed(self.path, lost)
        raise RefusalError(
            f"Cannot read {self.path}: its name tells no format that MNE reads, as "
            f"{' '.join(RECORDING_ENDINGS)} do. If one of MNE's readers suits it, name "
            f"that with reader=read_raw_..., as {OPTION_HINT}."
        )


def _misnamed(path: Path, ending: str) -> RefusalError:
    return RefusalError(
        f"Cannot read {path}: it is {ending[1:].upper()}, but MNE goes by the name. "
        f"Rename it, or make a link to it, to end in {ending}."
    )


def _fif(opener: Opener) -> Any:
    for part in fif_parts(path := opener.path):
        try:
            is_whole, _ = mne_private.inspect_fif(part)
        except (PermissionError, MemoryError):
            raise
        except Exception as error:  # foreign bytes fail in many ways
            raise damaged(part, error) from error
        opener.check_length(is_whole, f"{part.name} ends in the middle of its data")
    content = fif_content(path)
    if content == "Epochs":
        return opener.call(mne.read_epochs, proj=False)
    if content == "Evoked":
        return opener.call(mne.read_evokeds, proj=False, allow_maxshield=True)
    if content != "other":
        return opener.call(mne.io.read_raw_fif, allow_maxshield=True)
    with mne.use_log_level("error"):
        held = mne.what(path)
    raise NotARecordingError(
        f"Cannot read {path}: it holds no recording"
        + ("." if held in ("unknown", "evoked") else f", but what MNE calls {held!r}.")
    )


def _edf(opener: Opener) -> Any:
    path, width = opener.path, sample_width(opener.path)
    try:
        header = read_header(path)
        sizes = {width: header.file_size(width) for width in VERSIONS}
    except ValueError as error:
        raise damaged(path, f"it has no EDF header: {error}") from error
    if all(signal.label in ANNOTATION_LABELS.values() for signal in header.signals):
        raise NotARecordingError(
            f"Cannot read {path}: it holds annotations alone, as a hypnogram does, and "
            "no signal. In Python, mne.read_annotations reads it."
        )
    size, other = path.stat().st_size, 3 if width == 2 else 2
    if size != sizes[width] and (
        size == sizes[other] or (width == 2 and header.version == VERSIONS[3])
    ):
        raise _misnamed(path, f".{NAMES[other].lower()}")
    # A recorder that was not stopped leaves the length open, or says too little.
    opener.check_length(size >= sizes[width], "it holds less than its header says")
    reader = mne.io.read_raw_bdf if width == 3 else mne.io.read_raw_edf
    raw = opener.call(reader, encoding="latin1")
    file = mne_private.parts_of(raw)[0].edf
    if file and file.per_record > round(file.duration * raw.info["sfreq"]):
        # A trigger channel is the fastest, and MNE has stretched the time to it.
        kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
        triggers = {name: kind for name, kind in kinds if kind == "stim"}
        opener.options["stim_channel"] = None
        raw = opener.call(reader, encoding="latin1")
        raw.set_channel_types(triggers, on_unit_change="ignore")
    if "encoding" not in opener.options:
        _decode_annotations(raw)
    return raw


def _decode_annotations(raw: mne.io.BaseRaw) -> None:
    """Take each annotation as UTF-8, as EDF+ demands, or warn that it is not."""
    texts = {text: utf8_if_valid(text) for text in raw.annotations.description}
    if unsure := [t for t, read in texts.items() if t == read and not t.isascii()]:
        warn(
            f"Some annotations are not UTF-8, and were read as Latin-1: "
            f"{listed(map(repr, unsure), 3)}. If they look wrong, name their code "
            f"page, such as encoding=cp1251 or encoding=gbk, as {OPTION_HINT}."
        )
    raw.annotations.description = np.array(
        [texts[t] for t in raw.annotations.description], str
    )


def _brainvision(opener: Opener) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        header, text, opener.files = brainvision.readable_header(
            opener.path, Path(folder)
        )
        raw = opener.call(mne.io.read_raw_brainvision, header)
    stated = brainvision.field(text, "DataPoints") or ""
    if stated.isdigit() and raw.n_times < int(stated):
        how = f"it holds {raw.n_times} of {stated} samples"
        if brainvision.field(text, "DataOrientation") == "VECTORIZED":
            raise truncated(opener.path, how, False)  # the channels would be mixed up
        opener.check_length(False, how)
    return raw


def _persyst(opener: Opener) -> Any:
    """Open a layout file, which Persyst writes in the code page of Windows."""
    with suppress(UnicodeDecodeError):  # MNE takes that of the locale
        return opener.call(mne.io.read_raw_persyst)
    warn(f"{opener.path.name} is not in UTF-8; read as Windows-1252.")
    text = opener.path.read_text("cp1252", "replace")
    name = PureWindowsPath(brainvision.field(text, "File") or "").name.strip()
    samples = opener.path.absolute().with_name(name)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).symlink_to(samples)
        (copy := Path(folder, opener.path.name)).write_text(text, "locale", "replace")
        raw = opener.call(mne.io.read_raw_persyst, copy)
    raw.filenames = [samples]
    return raw


def _eeglab(opener: Opener) -> Any:
    is_epoched = opener.options.keys() & {"events", "event_id"}
    if not is_epoched:
        try:
            return opener.call(mne.io.read_raw_eeglab)
        except TypeError as error:
            if "number of trials" not in str(error):
                raise
    opener.options.pop("preload", None)
    opener.files = [opener.path.with_suffix(".fdt")]
    return opener.call(mne.read_epochs_eeglab)


def _cnt(opener: Opener) -> Any:
    """Open the formats of ANT and Neuroscan. ANT's reader may crash on the other."""
    path, header = opener.path, first_bytes(opener.path, _CNT_HEADER)
    if header.startswith((b"RIFF", b"RF64")):
        return opener.call(mne.io.read_raw_ant)
    n_channels = int.from_bytes(header[370:372], "little")
    if len(header) < _CNT_HEADER or not n_channels:
        raise damaged(path, "it has no Neuroscan header")
    n_times, end = (struct.unpack_from("<i", header, at)[0] for at in (864, 886))
    start, size = _CNT_HEADER + _CNT_CHANNEL_HEADER * n_channels, path.stat().st_size
    is_huge = size >= _CNT_OVERFLOW
    if end > size and not is_huge:
        raise truncated(path, "it ends before its table of events", False)
    per_channel = ((size if is_huge else end) - start) / n_channels
    defaults: dict[str, Any] = {}
    if is_huge or per_channel not in (2 * n_times, 4 * n_times):
        if opener.options.get("data_format", "auto") == "auto":
            opener.options["data_format"] = _cnt_format(path, start, n_channels)
        width = 2 if opener.options["data_format"] == "int16" else 4
        is_settable = (
            "recompute_n_samples" in inspect.signature(mne.io.read_raw_cnt).parameters
        )
        if is_settable and n_times * width > per_channel:
            defaults["recompute_n_samples"] = True
    return opener.call(mne.io.read_raw_cnt, **defaults)


def _cnt_format(path: Path, start: int, n_channels: int) -> str:
    """Tell from a Neuroscan file's samples how wide they are; its header does not."""
    frame = 4 * n_channels
    n_frames = (path.stat().st_size - start) // frame
    offset = start + n_frames // 4 * frame
    count = min(n_frames // 2, _CNT_FRAMES_SEEN) * frame // 2
    halves = np.fromfile(path, "<i2", count, offset=offset).reshape(-1, n_channels, 2)
    steps = np.abs(np.diff(halves.astype(float), axis=0))
    lower, upper = np.median(steps.mean(axis=0), axis=0) if len(steps) else (0, 0)
    remedy = f"data_format=int16 or data_format=int32, as {OPTION_HINT}."
    if not lower or _WIDE_RATIO < upper / lower < _NARROW_RATIO:
        raise RefusalError(
            f"Cannot read {path}: neither its header nor its samples tell how wide a "
            f"sample is. Give {remedy}"
        )
    found = "int32" if upper / lower <= _WIDE_RATIO else "int16"
    warn(
        f"The header of {path.name} does not tell how wide a sample is. The samples "
        f"look like {found}. To settle it, give {remedy}"
    )
    return found


def _kit(opener: Opener) -> Any:
    path = opener.path
    # The file starts with a directory. Entry 8 has the settings, and 9 the samples.
    directory = np.frombuffer(first_bytes(path, 160).ljust(160, b"\xff"), "<u4")
    settings, (offset, width, _, count) = int(directory[32]), directory[36:].tolist()
    if path.stat().st_size < max(offset + width * count, settings + 28):
        # MNE would read the missing samples as zeros.
        raise damaged(path, "it holds less than its header says")
    stated = np.fromfile(path, np.uint8, 28, offset=settings).tobytes()
    kind, sfreq, _, n_before, _, n_epochs = struct.unpack("<id4i", stated)
    if kind == 2:
        raise NotImplementedError("an average by KIT's own program")
    if kind != 3:
        return opener.call(mne.io.read_raw_kit)
    events = np.column_stack([np.arange(n_epochs), np.tile([0, 1], (n_epochs, 1))])
    return opener.call(mne.read_epochs_kit, events=events).shift_time(-n_before / sfreq)


def _artemis(opener: Opener) -> Any:
    raw = opener.call(mne.io.read_raw_artemis123, add_head_trans=False)
    is_whole = not opener.path.stat().st_size % (4 * raw.info["nchan"])
    opener.check_length(is_whole, "it ends in the middle of a sample")
    return raw


def _egi(opener: Opener) -> Any:
    is_averaged = b"<name>Average<" in first_bytes(
        opener.path / "categories.xml", 2**16
    )
    return opener.call(mne.read_evokeds_mff if is_averaged else mne.io.read_raw_egi)


def _bti(opener: Opener) -> Any:
    config, head_shape = map(opener.path.absolute().with_name, ("config", "hs_file"))
    if not config.exists() and "config_fname" not in opener.options:
        raise FileNotFoundError(f"BTi/4D data need {config}")
    config = opener.options.pop("config_fname", config)
    found = head_shape if head_shape.exists() else None
    shape = opener.options.pop("head_shape_fname", found)
    return opener.call(mne.io.read_raw_bti, opener.path, config, shape)


def _fieldtrip(opener: Opener) -> Any:
    try:
        return opener.call(mne.io.read_raw_fieldtrip, info=None)
    except KeyError as error:
        if error.args == (opener.options.get("data_name", "data"),):
            raise NotARecordingError(
                f"Cannot read {opener.path}: it holds no FieldTrip data named {error}. "
                f"If they have another name, give data_name=NAME as {OPTION_HINT}."
            ) from error
        if error.args != ("trial",):
            raise
        return opener.call(
            mne.read_evoked_fieldtrip, info=None, comment=opener.path.stem
        )
    except RuntimeError as error:
        if "seem to be raw" not in str(error):
            raise
        return opener.call(mne.read_epochs_fieldtrip, info=None)


# The formats that need more than a call of mne.io.read_raw_NAME.
_OPENERS: dict[str | None, Callable[[Opener], Any]] = {
    "artemis123": _artemis,
    "besa": lambda opener: opener.call(mne.read_evoked_besa),
    "brainvision": _brainvision,
    "bti": _bti,
    "cnt": _cnt,
    "edf": _edf,
    "eeglab": _eeglab,
    "egi": _egi,
    "fieldtrip": _fieldtrip,
    "fif": _fif,
    "kit": _kit,
    "nicolet": lambda opener: opener.call(mne.io.read_raw_nicolet, ch_type="eeg"),
    "persyst": _persyst,
}
