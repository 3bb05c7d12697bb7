"""The reasons why a file is not read."""

from __future__ import annotations

import re
import textwrap
import traceback
from pathlib import Path

OPTION_HINT = "--read-option KEY=VALUE (a keyword of read_recording in Python)"
_MISSING_PACKAGE = re.compile(r"pip install ([\w.-]+)|No module named '(\w+)")
_LONGEST_CAUSE = 1000  # characters; a reader may quote the file's bytes


class RefusalError(ValueError):
    """A failure whose message names its cause already."""


class NotARecordingError(RefusalError):
    """An intact file that holds something else, such as an ICA or a hypnogram."""


def _one_line(cause: object) -> str:
    return textwrap.shorten(str(cause), _LONGEST_CAUSE)


def check_present(path: Path) -> None:
    """Refuse a path at which there is nothing, as in DataLad before ``get``."""
    if path.exists():
        return
    if path.is_symlink():
        raise FileNotFoundError(
            f"{path} is a link to a file that is not there. In a DataLad or git-annex "
            "dataset, fetch it with datalad get."
        )
    raise FileNotFoundError(f"There is no file {path}. Check the path.")


def truncated(path: Path, how: str, is_readable: bool = True) -> RefusalError:
    """Return the error for a file that is cut short."""
    rest = (
        ", or read what is there with --read-option allow_truncated=True (a keyword of "
        "read_recording in Python)"
    )
    return RefusalError(
        f"Cannot read {path}: it is truncated ({how}). Copy it again from its source"
        f"{rest * is_readable}."
    )


def damaged(path: Path, how: object) -> RefusalError:
    """Return the error for a file that is not what its name says."""
    return RefusalError(
        f"Cannot read {path}: it is truncated, damaged or not a recording "
        f"({_one_line(how)}). Check the file and its name."
    )


def explained(path: Path, error: Exception) -> ValueError:
    """Say what a failure of MNE's reader means."""
    # An assertion has no text, but its line tells something.
    line = traceback.extract_tb(error.__traceback__)[-1].line
    cause = _one_line(error) or f"at {line!r}"
    found = _MISSING_PACKAGE.search(cause)
    if found or "v7.3" in cause:  # SciPy reads older MATLAB files only
        package = found[1] or found[2] if found else "pymatreader"
        reason = f"MNE needs the package {package} for it. Run: pip install {package}"
    elif "but next file" in cause:  # FIF
        return truncated(path, f"its next part is missing: {cause}", False)
    elif isinstance(error, FileNotFoundError) or re.search("file .* not found", cause):
        reason = (
            f"a file that belongs with it is missing ({cause}). Keep all the "
            "files of a recording together, under their own names."
        )
    elif isinstance(error, NotImplementedError):
        reason = f"MNE does not read this variant of the format ({cause})."
    elif "even multiple of the trial size" in cause:  # CTF
        return truncated(path, "it ends in the middle of a trial", False)
    else:
        reason = (
            f"MNE's reader failed ({cause}). Check that the file is whole and is "
            f"what its name says. If the reader needs an option, give {OPTION_HINT}."
        )
    return ValueError(f"Cannot read {path}: {reason}")
