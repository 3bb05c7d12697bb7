"""Finding the empty room that belongs to a run.

mne-bids's own search dates a room at midnight, which gives a run of the afternoon the
next day's, and it overlooks a session's room unless their other entities agree.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ...core.messages import listed, warn
from ..formats import looks_like_recording
from ..reading import read_recording
from ..sources import as_list
from .paths import BidsFile, split_number, without_split
from .text import is_missing

_REMEDY = "Set AssociatedEmptyRoom in the JSON sidecar, or give --fit-on a file."
# Sites record a room daily or weekly, so a longer gap hints at a missing one.
_DAYS_WITHOUT_WARNING = 31


def is_empty_room(file: BidsFile) -> bool:
    """Tell a recording without a participant by its name."""
    return bool({"sub-emptyroom", "task-noise"} & file.entities)


def empty_room(run: BidsFile) -> Path:
    """Return the room that the sidecar names, the session's own, or the nearest."""
    if named := _named_room(run):
        return named
    own = _recordings(run.path.parent.glob("*_task-noise_*"))
    rooms = own or _recordings(run.root.glob("sub-emptyroom/**/sub-emptyroom_*"))
    if not rooms:
        raise ValueError(f"No empty room was found for {run.stem}. {_REMEDY}")
    date = _date(run)
    room, *alike = _best_matches(run, date, rooms)
    days = 0 if own else _gap(date, _date(room))[0]
    if math.isinf(days) and len(rooms) > 1:
        raise ValueError(
            f"{run.stem} or the empty rooms have no date to choose one by. {_REMEDY}"
        )
    if alike:
        others = listed(other.stem for other in alike)
        warn(f"Using the empty room {room.stem}, though {others} would suit as well.")
    if _DAYS_WITHOUT_WARNING < days < math.inf:
        warn(f"The nearest empty room, {room.stem}, is {days} days from the run.")
    return room.path


def _recordings(paths: Iterable[Path]) -> list[BidsFile]:
    """Keep the MEG recordings, each by the file or folder that opens it."""
    return [
        file
        for path in sorted(paths)
        if (file := BidsFile.named(path))
        and file.datatype == "meg"
        and not file.entities & {"acq-calibration", "acq-crosstalk"}
        and split_number(path.name) == 1
        and (path.is_dir() or looks_like_recording(path))
    ]


def _named_room(run: BidsFile) -> Path | None:
    named = run.metadata().get("AssociatedEmptyRoom")
    names = [str(name) for name in as_list(named) if not is_missing(name)]
    if not names:
        return None
    # Where a derivative names its source's, its own has been treated alike.
    path = run.root / re.sub(r"^bids:[^:]*:|^/", "", names[0].replace("\\", "/"))
    if len(set(map(without_split, names))) > 1:
        warn(f"{run.stem} has several empty rooms; using the first, {path.name}.")
    if wanted := BidsFile.named(path):  # it may since be split, or converted
        beside = _recordings(wanted.path.parent.glob("*"))
        found = [file.path for file in beside if file.stem == wanted.stem]
        if found and path not in found:
            return found[0]
    if not os.path.lexists(path):
        raise FileNotFoundError(f"The empty room {path} is not there. {_REMEDY}")
    return path


def _best_matches(
    run: BidsFile, date: datetime | None, rooms: list[BidsFile]
) -> list[BidsFile]:
    """Prefer rooms processed like the run, then the nearest day, name and hour."""
    ranks = {}
    for room in rooms:
        unlike = run.entities ^ room.entities
        days, seconds = _gap(date, _date(room))
        is_processed_otherwise = any(pair.startswith("proc-") for pair in unlike)
        ranks[room] = is_processed_otherwise, days, len(unlike), seconds
    best = min(ranks.values())
    return [room for room in rooms if ranks[room] == best]


def _gap(first: datetime | None, second: datetime | None) -> tuple[float, float]:
    """Return the distance in calendar days and in seconds; infinite if unknown."""
    if first is None or second is None:
        return math.inf, math.inf
    seconds = (first.replace(tzinfo=None) - second.replace(tzinfo=None)).total_seconds()
    return abs(first.toordinal() - second.toordinal()), abs(seconds)


def _date(file: BidsFile) -> datetime | None:
    """Take the date from ``scans.tsv``, else a room's session, else the header."""
    try:
        if not is_missing(time := file.scan().get("acq_time")):
            return datetime.fromisoformat(str(time))
    except (ValueError, OSError) as error:
        warn(
            f"The date in {file.scans_file.name}, which should read like "
            f"2020-03-14T15:30:00, is not used to choose the empty room: {error}"
        )
    if day := re.match(r"sub-emptyroom_ses-(\d{8})", file.stem):
        with suppress(ValueError):
            return datetime.strptime(day[1], "%Y%m%d").replace(hour=12)
    with suppress(ValueError, OSError):  # it fails later, if it is the one chosen
        return as_list(read_recording(file.path))[0].info["meas_date"]
    return None
