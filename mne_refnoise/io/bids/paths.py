"""Where a recording stands in a BIDS dataset, and which sidecars apply to it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.outputs import PathLike
from ..formats import is_bti
from .text import read_json, read_table

DESCRIPTION = "dataset_description.json"
_NAME = re.compile(r"(sub-[^_.]+(?:_[a-z]+-[^_]+)*)_(meg|eeg|ieeg)(\.[\w.]+)?")
_SPLIT = re.compile(r"_split-(\d+)(?=_)")


def has_mne_bids() -> bool:
    """Tell whether the ``bids`` extra is installed."""
    try:
        import mne_bids  # noqa: F401
    except ImportError:
        return False
    return True


def without_split(name: str) -> str:
    """Take the ``split`` entity out of a file's name."""
    return _SPLIT.sub("", name)


def split_number(name: str) -> int:
    """Return the number of a part, which is 1 for a file that is not split."""
    return int(found[1]) if (found := _SPLIT.search(name)) else 1


def _entities(stem: str) -> set[str]:
    """Return the key-value pairs of a name; run-1 and run-01 are the same."""
    pairs = (pair for pair in stem.split("_") if "-" in pair)
    return {re.sub(r"^(run|split)-0+(?=\d)", r"\1-", pair) for pair in pairs}


@dataclass(frozen=True)
class BidsFile:
    """A recording that is named and placed as BIDS prescribes."""

    # Absolute, with no link resolved: in a DataLad dataset the links carry the names.
    path: Path  # for BTi/4D, the run's folder
    root: Path  # the dataset's folder
    stem: str  # the entities, less split, as in sub-01_task-rest
    datatype: str  # meg, eeg or ieeg

    @classmethod
    def named(cls, fname: PathLike) -> BidsFile | None:
        """Parse a path, which need not exist; None if BIDS has no such path."""
        path = Path(os.path.abspath(os.path.expanduser(fname)))
        if is_bti(path):
            path = path.parent
        if not (found := _NAME.fullmatch(path.name)):
            return None
        subject = path.parent.parent
        if subject.name.startswith("ses-"):
            subject = subject.parent
        if not subject.name.startswith("sub-"):
            return None
        return cls(path, subject.parent, without_split(f"{found[1]}_")[:-1], found[2])

    @classmethod
    def find(cls, fname: PathLike) -> BidsFile | None:
        """Place a recording in its dataset; None if it is in none."""
        if (file := cls.named(fname)) is None:
            return None
        is_dataset = os.path.lexists(file.root / DESCRIPTION)
        return file if is_dataset or file.sidecars("channels.tsv") else None

    @property
    def relative(self) -> Path:
        """The path within the dataset."""
        return self.path.relative_to(self.root)

    @property
    def entities(self) -> set[str]:
        """The key-value pairs of the name, such as ``task-rest``, less ``split``."""
        return _entities(self.stem)

    @property
    def scans_file(self) -> Path:
        """The session's ``scans.tsv``, where a dataset keeps its dates."""
        name = "_".join([*self.relative.parts[:-2], "scans.tsv"])
        return self.path.parent.parent / name

    def scan(self) -> dict[str, str]:
        """Return this recording's row of `scans_file`, which is empty without one."""
        own = f"{self.path.parent.name}/{self.stem}_{self.datatype}"
        if os.path.lexists(self.scans_file):
            for row in read_table(self.scans_file, ["filename"]):
                if without_split(row["filename"]).partition(".")[0] == own:
                    return row
        return {}

    def beside(self, suffix: str) -> Path:
        """Return the name of this recording's own file, such as its ``events.tsv``."""
        return self.path.with_name(f"{self.stem}_{suffix}")

    def sidecars(self, suffix: str, free: str | None = None) -> list[Path]:
        """List the sidecars that apply by inheritance, the most specific one last.

        A sidecar may have the entity `free`, though the recording lacks it.
        """
        own, found = _entities(self.path.name), []
        for folder in reversed(self.relative.parents):
            level = [
                path
                for path in sorted((self.root / folder).glob(f"*{suffix}"))
                if (path.name == suffix or path.name.endswith(f"_{suffix}"))
                and not path.name.startswith(".")
                and all(e.split("-")[0] == free for e in _entities(path.name) - own)
            ]
            found += sorted(level, key=lambda path: len(_entities(path.name)))
        return found

    def sidecar(self, suffix: str) -> Path | None:
        """Return the table that applies, if there is one."""
        return found[-1] if (found := self.sidecars(suffix)) else None

    def metadata(self, suffix: str | None = None) -> dict[str, Any]:
        """Merge the JSON sidecars that apply to the recording, or to its events."""
        merged: dict[str, Any] = {}
        for path in self.sidecars(f"{suffix or self.datatype}.json"):
            merged |= read_json(path)
        return merged
