"""The file formats that are read and written, and how each is recognised."""

from __future__ import annotations

import re
from pathlib import Path

from ..core.outputs import PathLike

FIF_ENDINGS = (".fif", ".fif.gz")
EDF_ENDINGS = (".edf", ".bdf")
OUTPUT_ENDINGS = FIF_ENDINGS + EDF_ENDINGS
FOLDER_ENDINGS = (".ds", ".mff", ".mefd")
# The endings of each format, which is named as MNE's reader is: read_raw_kit.
_ENDINGS = {
    "fif": FIF_ENDINGS,
    "edf": EDF_ENDINGS,
    "artemis123": (".bin",),
    "besa": (".avr", ".mul"),
    "brainvision": (".vhdr", ".ahdr"),
    "cnt": (".cnt",),
    "ctf": (".ds",),
    "curry": (".cdt",),
    "eeglab": (".set",),
    "egi": (".mff", ".egi", ".raw"),
    "eximia": (".nxe",),
    "fieldtrip": (".mat",),
    "gdf": (".gdf",),
    "kit": (".con", ".sqd"),
    "mef": (".mefd",),
    "nedf": (".nedf",),
    "nicolet": (".data",),
    "nihon": (".eeg",),
    "nsx": (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6"),
    "persyst": (".lay",),
    "snirf": (".snirf",),
}
_FORMATS = {kind: name for name, kinds in _ENDINGS.items() for kind in kinds}
# Many programs use these endings. A study takes such a file for a recording if it has
# one of the headers beside it, or one of the starts.
_AMBIGUOUS: dict[str, tuple[tuple[str, ...], tuple[bytes, ...]]] = {
    ".bin": ((".txt", ".json"), ()),  # Artemis123, FIL
    ".dat": ((".dap",), (b"BCI2000", b"HeaderLen")),  # Curry 7, BCI2000
    ".data": ((".head",), ()),
    ".eeg": ((), (b"EEG-", b"QI-403A", b"DAE-2100")),
    ".mat": ((), ()),
    ".raw": ((), tuple(bytes([0, 0, 0, version]) for version in range(2, 8))),
    ".rec": ((), (b"0       ",)),  # EDF
}
RECORDING_ENDINGS = tuple(kind for kind in _FORMATS if kind not in _AMBIGUOUS)
# Samples and markers, and the headers by which they are opened.
_OPENED_BY = {
    ".eeg": (".vhdr", ".ahdr"),
    ".dat": (".vhdr", ".lay"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
}
_SIGNATURES = {
    ".edf": rb"0 {7}.{160}\d\d\.\d\d\.",
    ".bdf": rb"\xffBIOSEMI",
    ".gdf": rb"GDF \d",
    ".fif": rb"\0\0\0d\0\0\0\x1f",
}


def ending(fname: PathLike) -> str:
    """Return a name's ending in lower case; ``.fif.gz`` counts as one."""
    path = Path(fname)
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def is_fif(fname: PathLike) -> bool:
    """Tell a FIF file by its name."""
    return ending(fname) in FIF_ENDINGS


def is_edf(fname: PathLike) -> bool:
    """Tell an EDF or BDF file by its name."""
    return ending(fname) in EDF_ENDINGS


def is_bti(path: Path) -> bool:
    """Tell a BTi/4D data file, such as ``c,rfDC``, by its name or its neighbour."""
    if path.name.startswith(("c,rf", "e,rf")):
        return True
    is_run = "," in path.name or path.name.isdigit()
    return is_run and path.is_file() and path.with_name("config").is_file()


def first_bytes(path: Path, count: int = 256) -> bytes:
    """Return how a file starts, or nothing if it cannot be opened."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


def lost_ending(path: Path) -> str | None:
    """Tell from its first bytes how the name of a renamed file should end."""
    start = first_bytes(path)
    return next((e for e, sign in _SIGNATURES.items() if re.match(sign, start)), None)


def main_file(path: Path) -> Path:
    """Return the file to open, if another of the recording or its folder was named."""
    if path.is_dir() and len(inside := [*filter(is_bti, path.iterdir())]) == 1:
        return inside[0]  # as BIDS keeps BTi/4D files
    headers = map(path.with_suffix, _OPENED_BY.get(ending(path), ()))
    return next(filter(Path.is_file, headers), path)


def format_of(path: Path) -> str | None:
    """Name the format of a recording's main file, by its name and its neighbours."""
    kind = ending(path)
    if path.name.endswith("_meg.bin") and not path.with_suffix(".txt").exists():
        return "fil"
    if kind == ".dat" and path.with_suffix(".dap").is_file():
        return "curry"
    if kind in _FORMATS:
        return _FORMATS[kind]
    if path.is_dir():
        return "neuralynx" if any(path.glob("*.ncs")) else None
    is_renamed_bti = not kind and path.with_name("config").is_file()
    return "bti" if is_bti(path) or is_renamed_bti else None


def looks_like_recording(path: Path) -> bool:
    """Tell the file or folder by which a recording is opened from all others.

    Of a recording in several files, such as BrainVision's three, only one passes.
    """
    if ending(path) in RECORDING_ENDINGS or is_bti(path):
        return True
    headers, starts = _AMBIGUOUS.get(ending(path), ((), ()))
    has_header = any(path.with_suffix(header).is_file() for header in headers)
    return has_header or (bool(starts) and first_bytes(path).startswith(starts))
