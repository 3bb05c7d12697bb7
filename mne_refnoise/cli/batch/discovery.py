"""Finding the recordings of a study, and naming their outputs."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...io.bids.derivative import derived_name
from ...io.bids.paths import (
    DESCRIPTION,
    BidsFile,
    has_mne_bids,
    split_number,
    without_split,
)
from ...io.errors import check_present
from ...io.fif_tags import fif_content, is_continued
from ...io.formats import (
    FOLDER_ENDINGS,
    RECORDING_ENDINGS,
    ending,
    is_fif,
    looks_like_recording,
    lost_ending,
)

# The endings of MNE's other products; they decide only where the content cannot.
_OTHER_FIF = re.compile(
    r"[-_](trans|cov|fwd|inv|ica|eve|bem|sol|src|proj|annot|morph|head|fiducials|info"
    r"|dig)\.|acq-crosstalk"
)
_BIDS_COMPANIONS = re.compile(r"^sub-.*_(markers|headshape|nirs)\.|acq-calibration")
# Formats that BIDS admits and MNE cannot read. They must not go unnoticed.
_ONLY_IN_BIDS = (".nwb", ".kdf", ".raw")
_NOT_DATA_IN_BIDS = ("derivatives", "sourcedata", "code", "stimuli")
_MNE_ENDINGS = ("raw", "raw_sss", "raw_tsss", "_meg", "_eeg", "_ieeg", "epo", "ave")


def _is_bti_run(path: Path) -> bool:
    """Tell the folder in which BIDS keeps the files of a BTi/4D recording."""
    return BidsFile.named(path) is not None and os.path.lexists(path / "config")


def is_tree(path: Path) -> bool:
    """Tell a folder of recordings from a recording that is a folder."""
    return os.path.isdir(path) and not (
        ending(path) in FOLDER_ENDINGS or _is_bti_run(path)
    )


def _is_recording(path: Path) -> bool:
    if _BIDS_COMPANIONS.search(path.name):
        return False
    if _is_bti_run(path) or (ending(path) in _ONLY_IN_BIDS and BidsFile.named(path)):
        return True
    if not path.is_file():  # a folder format, a link to nothing, or a pipe
        return (path.is_dir() or not path.exists()) and looks_like_recording(path)
    if not is_fif(path):
        return looks_like_recording(path) or bool(lost_ending(path))
    if content := fif_content(path):
        return content != "other"
    return not _OTHER_FIF.search(path.name.lower())


def _is_later_part(path: Path) -> bool:
    """Tell the parts of a split FIF file that are read through the first one."""
    if not is_fif(path):
        return False
    if split_number(path.name) > 1:
        whole = without_split(path.name)
        return any(
            without_split(name) == whole
            and split_number(name) < split_number(path.name)
            for name in os.listdir(path.parent)
        )
    if not (found := re.fullmatch(r"(.*)-(\d+)(\.fif(\.gz)?)", path.name, re.I)):
        return False
    number = int(found[2]) - 1
    previous = path.with_name(f"{found[1]}{f'-{number}' if number else ''}{found[3]}")
    # run-1.fif may as well be a recording of its own beside run.fif.
    return is_continued(previous)


def _walk(tree: Path, output: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    try:
        paths = sorted(tree.iterdir())
    except OSError:
        yield tree  # to fail in a row of its own
        return
    above = (*above, tree.resolve(), *tree.resolve().parents)
    is_bids = os.path.lexists(tree / DESCRIPTION)
    for path in paths:
        if path.name.startswith("."):
            continue
        if not is_tree(path):
            if _is_recording(path):
                yield path
        elif is_bids and path.name.lower() in _NOT_DATA_IN_BIDS:
            continue
        elif path.resolve() not in (output, *above):  # a link may lead back
            yield from _walk(path, output, above)


def _output_name(name: str, clashes: int) -> str:
    """Name an output; for each clash with another, keep more of the input's name."""
    kind = ending(name)
    stem = name[: len(name) - len(kind)]
    if clashes < 2:
        stem = without_split(f"{stem}_")[:-1]
    if clashes:
        stem += name[len(name) - len(kind) :].replace(".", "_")
    if kind == ".edf":
        return f"{stem}.edf"
    return f"{stem}.fif" if stem.endswith(_MNE_ENDINGS) else f"{stem}_raw.fif"


def _derivative_root(dataset: Path, root: Path, output: Path) -> Path:
    """Return where a dataset's derivative lies, if `root` is mirrored in `output`."""
    if dataset.is_relative_to(root):
        return output / dataset.relative_to(root)
    # Only a part of it is cleaned, and the output may name that part's folder.
    within = root.relative_to(dataset).parts
    names_part = output.parts[-len(within) :] == within
    return output.parents[len(within) - 1] if names_part else output


def plan(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Map each recording to its output, at the same place under another folder."""
    output = Path(os.path.abspath(output))
    inputs = [Path(os.path.abspath(path)) for path in inputs]
    if not any(map(os.path.lexists, inputs)):
        check_present(inputs[0])
    root = Path(os.path.commonpath([p if is_tree(p) else p.parent for p in inputs]))
    if output.resolve() == root.resolve():
        raise ValueError("The output folder is the input folder. Choose another one.")
    found = (_walk(p, output.resolve()) if is_tree(p) else [p] for p in inputs)
    sources = [p for paths in found for p in paths if not _is_later_part(p)]
    if not sources:
        raise ValueError(
            f"There are no recordings in {root}. Name the files, if their format is "
            f"not one of {' '.join(RECORDING_ENDINGS)}."
        )

    def target(source: Path, clashes: int) -> Path:
        if (file := BidsFile.find(source)) and has_mne_bids():
            folder = _derivative_root(file.root, root, output) / file.relative.parent
            if not clashes:
                return folder / derived_name(file)
        else:
            folder = output / source.parent.relative_to(root)
        return folder / _output_name(source.name, clashes)

    targets = {source: target(source, 0) for source in sources}
    for clashes in (1, 2):
        uses = Counter(targets.values())
        targets |= {s: target(s, clashes) for s, t in targets.items() if uses[t] > 1}
    real = {Path(os.path.realpath(source)) for source in targets}
    taken = Counter([*(t.parent.resolve() / t.name for t in targets.values()), *real])
    if twice := [path for path, count in taken.items() if count > 1]:
        raise ValueError(
            f"{twice[0]} would be written twice, or is an input. Rename the inputs, "
            "or choose another output folder."
        )
    return targets
