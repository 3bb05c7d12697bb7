"""The files that make cleaned recordings a BIDS derivative."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
from mne.io.constants import FIFF

from ... import __version__
from ...core.messages import warn
from ...core.recording import Inst
from ..formats import ending, is_edf
from ..writing import existing_output
from . import brainvision
from .paths import DESCRIPTION, BidsFile, has_mne_bids
from .sidecars import AUXILIARY_TYPES, MEG_TYPES, MNE_TYPES, channel_rows, event_rows
from .text import (
    MISSING,
    Table,
    read_json,
    read_table,
    table_text,
    write_json,
    write_text,
)

if TYPE_CHECKING:
    from ...core.transformer import Transformer

_NAME = "mne-refnoise"
_BIDS_VERSION = "1.9.0"
# What a study leaves that BIDS has no name for.
_IGNORED = ("summary.csv", "*.html", "*raw.fif", "*epo.fif", "*ave.fif")
_LINKS = ("AssociatedEmptyRoom", "DigitizedHeadPoints", "IntendedFor")
_BIDS_TYPES = {
    **{kind: name for name, kind in reversed(MNE_TYPES.items())},
    **{"mag": "MEGMAG", "grad": "MEGGRADPLANAR", "ref_meg": "MEGREFMAG"},
}
_UNITS = {FIFF.FIFF_UNIT_V: "V", FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_T_M: "T/m"}


def derived_name(source: BidsFile) -> str:
    """Name the cleaned recording, in a format that BIDS admits for its kind."""
    if source.datatype == "meg":
        return f"{source.stem}_meg.fif"
    kind = ending(source.path) if is_edf(source.path) else ".vhdr"
    return f"{source.stem}_{source.datatype}{kind}"


def derivative_pair(source: Path, output: Path) -> tuple[BidsFile, BidsFile] | None:
    """Place both files, if the output is the input's own in a BIDS derivative."""
    file, target = BidsFile.find(source), BidsFile.named(output)
    if not (file and target and has_mne_bids()) or target.root == file.root:
        return None
    is_own = target.relative == file.relative.with_name(derived_name(file))
    return (file, target) if is_own else None


def check_dataset(source: BidsFile, target: BidsFile) -> None:
    """Refuse to write into a dataset that this package did not make."""
    path = target.root / DESCRIPTION
    is_source = target.root.resolve() == source.root.resolve()
    if is_source or (os.path.lexists(path) and not _is_ours(read_json(path))):
        which = "the source" if is_source else "another"
        raise ValueError(
            f"{target.root} is {which} dataset. Write to a folder of its own, such as "
            f"{source.root / 'derivatives' / 'refnoise'}."
        )


def _is_ours(description: dict[str, Any]) -> bool:
    match description:
        case {"GeneratedBy": [{"Name": name}, *_]}:
            return name == _NAME
    return False


def source_sidecars(source: BidsFile) -> list[Any]:
    """Return the content that `write_sidecars` carries over."""
    _, channels = channel_rows([], source)
    return [channels, event_rows(source), source.metadata("events"), source.metadata()]


def own_sidecars(target: BidsFile) -> list[Path]:
    """Return the files that `write_sidecars` may write or remove."""
    suffixes = ("channels.tsv", "events.tsv", "events.json")
    return [*map(target.beside, suffixes), last_sidecar(target)]


def last_sidecar(target: BidsFile) -> Path:
    """Return the file that is written last, and so shows that all are there."""
    return target.beside(f"{target.datatype}.json")


def write_sidecars(
    inst: Inst,
    source: BidsFile,
    target: BidsFile,
    models: Sequence[Transformer],
    room: str | None,
) -> None:
    """Write a cleaned recording's own sidecars; `room` names the data of the fit."""
    write_text(
        target.beside("channels.tsv"), table_text(_channels(inst, source, target))
    )
    events = event_rows(source)
    if not events and ending(target.path) == ".vhdr":
        events = _annotation_rows(inst)  # BrainVision's markers alter their names
    for suffix in ("events.tsv", "events.json"):
        target.beside(suffix).unlink(missing_ok=True)
    if events:
        write_text(target.beside("events.tsv"), table_text(events))
        if meanings := source.metadata("events"):
            write_json(target.beside("events.json"), meanings)
    metadata = _relinked(source.metadata())
    steps = [_step(model) for model in models]
    if room:
        steps[-1]["FittedOn"] = room
    done = "; then ".join(model.describe().headline for model in models)
    done = f"Cleaned by {_NAME} {__version__} with {done}."
    metadata |= {
        "Description": f"{metadata.get('Description', '')} {done}".strip(),
        "CleaningSteps": [*metadata.get("CleaningSteps", []), *steps],
        "SamplingFrequency": inst.info["sfreq"],
        "PowerLineFrequency": inst.info["line_freq"] or MISSING,
        "Sources": [f"bids:raw:{source.relative.as_posix()}"],
    }
    if isinstance(inst, mne.BaseEpochs):
        length = len(inst.times) / inst.info["sfreq"]
        metadata |= {"RecordingType": "epoched", "EpochLength": length}
    write_json(last_sidecar(target), metadata)


def _step(model: Transformer) -> dict[str, Any]:
    described = model.describe()
    return {
        "Method": described.call,
        "Summary": described.summary,
        "BrainSignal": described.brain or MISSING,
        "Channels": list(model.ch_names_),
    }


def _channels(inst: Inst, source: BidsFile, target: BidsFile) -> Table:
    """Return the source's rows, with the names, units and bads of the output."""
    info = inst.info
    rows, _ = channel_rows(info["ch_names"], source)
    units = [_UNITS.get(ch["unit"], MISSING) for ch in info["chs"]]
    if ending(target.path) == ".vhdr":
        units = brainvision.units(info)
    table = []
    for name, kind, unit in zip(
        info["ch_names"], info.get_channel_types(), units, strict=True
    ):
        row = {"name": name, "type": MISSING, "units": MISSING}
        row |= rows.get(name, {})
        is_bad = name in info["bads"]
        if is_bad and row.get("status", "").lower() != "bad":
            row["status_description"] = "bad in the file, or left uncleaned"
        if not is_edf(target.path):
            row["units"] = unit
        row["type"] = row["type"].upper()
        if row["type"] not in (*MNE_TYPES, *AUXILIARY_TYPES, *MEG_TYPES):
            row["type"] = _BIDS_TYPES.get(kind, "MISC")
        table.append(row | {"name": name, "status": "bad" if is_bad else "good"})
    return table


def _annotation_rows(inst: Inst) -> Table:
    if not isinstance(inst, mne.io.BaseRaw):
        return []
    return [
        {
            "onset": repr(float(mark["onset"] - inst.first_time)),
            "duration": repr(float(mark["duration"])),
            "trial_type": str(mark["description"]),
        }
        for mark in inst.annotations
    ]


def _relinked(metadata: dict[str, Any]) -> dict[str, Any]:
    """Point the paths in a sidecar back at the source dataset."""

    def link(value: Any) -> Any:
        if isinstance(value, list):
            return [link(item) for item in value]
        if isinstance(value, str) and value.startswith(("bids::", "sub-")):
            return f"bids:raw:{value.removeprefix('bids::')}"
        return value

    return {k: link(v) if k in _LINKS else v for k, v in metadata.items()}


def describe_dataset(pairs: Sequence[tuple[BidsFile, BidsFile]]) -> None:
    """Write the files that the sources and targets of one derivative share."""
    source_root, root = pairs[0][0].root, pairs[0][1].root
    _write_description(source_root, root)
    ignored = root / ".bidsignore"
    if not ignored.exists():
        write_text(ignored, "\n".join([*_IGNORED, ""]))
    shared = {source_root / "participants.tsv", source_root / "participants.json"}
    for source, target in pairs:
        if parts := existing_output(target.path):
            if os.path.lexists(source.scans_file):
                with _left_out_if_broken(source.scans_file):
                    _add_scans(target.scans_file, parts, source.scan())
            for suffix in ("coordsystem.json", "electrodes.tsv", "electrodes.json"):
                shared.update(source.sidecars(suffix, free="space"))
    for path in sorted(filter(os.path.lexists, shared)):
        with _left_out_if_broken(path):
            _copy(path, root / path.relative_to(source_root))


@contextmanager
def _left_out_if_broken(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        warn(f"{path.name} is left out of the derivative: {error}")


def _write_description(source_root: Path, root: Path) -> None:
    source: dict[str, Any] = {}
    with suppress(ValueError, OSError):  # it only lends its name and credits
        source = read_json(source_root / DESCRIPTION)
    credits = ("License", "Authors", "HEDVersion")
    description = {
        "Name": f"{source.get('Name') or source_root.name}, cleaned",
        "BIDSVersion": _BIDS_VERSION,
        **{key: source[key] for key in credits if key in source},
    }
    if (path := root / DESCRIPTION).exists():
        description = read_json(path)  # with what its owner has added
    link = source_root.as_uri()
    if root.is_relative_to(source_root):
        link = Path(os.path.relpath(source_root, root)).as_posix()
    maker = {"Name": _NAME, "Version": __version__}
    description |= {
        "DatasetType": "derivative",
        "GeneratedBy": [maker, *description.get("GeneratedBy", [])[1:]],
        "SourceDatasets": description.get("SourceDatasets") or [{"URL": link}],
        "DatasetLinks": description.get("DatasetLinks", {}) | {"raw": link},
    }
    write_json(path, description)


def _copy(path: Path, copy: Path) -> None:
    if path.suffix == ".json":
        write_json(copy, _relinked(read_json(path)))
        return
    if path.name == "participants.tsv":
        rows = read_table(path, ["participant_id"])
        rows = [row for row in rows if (copy.parent / row["participant_id"]).is_dir()]
    else:
        rows = read_table(path, ["name"])  # of the electrodes
    if rows:
        write_text(copy, table_text(rows))


def _add_scans(path: Path, parts: list[Path], scan: dict[str, str]) -> None:
    """Enter a recording's parts in a session's ``scans.tsv``, each with its row."""
    earlier = read_table(path, ["filename"]) if path.exists() else []
    rows = {row["filename"]: row for row in earlier}
    for part in parts:
        name = part.relative_to(path.parent).as_posix()
        rows[name] = scan | {"filename": name}
    kept = [rows[name] for name in sorted(rows) if (path.parent / name).exists()]
    write_text(path, table_text(kept))
