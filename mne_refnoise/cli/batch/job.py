"""One recording of a study: cleaning it, or finding that this has been done."""

from __future__ import annotations

import hashlib
import json
import time
from argparse import Namespace
from pathlib import Path

import mne
import numpy as np

import mne_refnoise as rn

from ...core.provenance import notes
from ...core.recording import Inst, Recording
from ...io.bids.derivative import last_sidecar, source_sidecars
from ...io.bids.paths import split_number
from ...io.errors import NotARecordingError
from ...io.writing import existing_output
from ..cleaning import Cleaning, loaded_if_small
from ..command import draw_off_screen
from ..errors import collected_warnings, describe
from .summary import Row, report_file

_CHECKED_SAMPLES = 100  # of a long recording: from the start, and from further on
_REDO = "Use --overwrite to clean it again, or another output folder."


def run_job(job: Namespace) -> Row:
    """Return the values for a recording's row; an error ends up among them."""
    with (
        mne.use_log_level("info" if job.verbose else "warning"),
        collected_warnings(echo=False) as warnings,
    ):
        began = time.perf_counter()
        try:
            row = _result(job, warnings)
        except NotARecordingError as error:
            row = {"status": "ignored", "message": describe(error)}
        except (Exception, SystemExit) as error:
            row = {"status": "failed", "message": describe(error)}
        return row | {"seconds": round(time.perf_counter() - began, 1)}


def _checksum(cleaning: Cleaning) -> str:
    """Sum up the inputs as they were read, so that a copy gives the same."""
    digest = hashlib.sha256()
    if cleaning.bids:
        digest.update(json.dumps(source_sidecars(cleaning.bids[0])).encode())
    for inst in (cleaning.before, cleaning.room):
        if inst is None:
            continue
        recording, info = Recording(loaded_if_small(inst)), inst.info
        facts = [info["ch_names"], info.get_channel_types(), sorted(info["bads"])]
        facts += [info["line_freq"], recording.good]
        if recording.kind == "Raw":
            marks = inst.annotations
            facts += [list(marks.description), marks.onset, marks.duration]
        elif recording.kind == "Epochs":
            facts.append(inst.events)
        digest.update(" ".join(map(str, np.hstack([*map(np.ravel, facts)]))).encode())
        spans = recording.segments
        if recording.data is None:  # reading it all would make a rerun slow
            first, last = spans[0], (sum(spans[-1]) // 2, spans[-1][1])
            spans = [(a, min(a + _CHECKED_SAMPLES, b)) for a, b in (first, last)]
        for _, block in recording.chunks(recording.rows(info["ch_names"]), spans):
            digest.update(block.astype("<f4").tobytes())
    return f"sha256:{digest.hexdigest()[:12]}"


def _objection(job: Namespace, checksum: str, is_whole: bool) -> str | None:
    """Say why the output that exists is not what this run would write."""
    options, summed = job.record.get("options"), job.record.get("input_checksum")
    if options and options != job.options:
        return f"The output was made with other options ({options})."
    if summed and summed != checksum:
        return "The input, its sidecars or its empty room have changed since."
    if not options and not is_whole:
        return "An output exists, but without its sidecars."
    return None


def _result(job: Namespace, warnings: list[str]) -> Row:
    if split_number(job.input.name) > 1:
        raise ValueError("The first part of this split recording is missing.")
    cleaning = Cleaning(job)
    checksum = _checksum(cleaning)
    parts = existing_output(job.output)
    if parts and not job.had_output:
        job.overwrite = True  # a cluster has lost the result of a first attempt
    elif parts and not job.overwrite:
        is_whole = not cleaning.bids or last_sidecar(cleaning.bids[1]).exists()
        if objection := _objection(job, checksum, is_whole):
            return {"status": "outdated", "message": f"{objection} {_REDO}"}
        if is_whole:
            found = {} if job.record.get("method") else _found(cleaning, parts[0])
            return found | {"status": "skipped", "input_checksum": checksum}
        job.overwrite = True  # a run was killed before it came to the sidecars
    return _cleaned(job, cleaning, warnings) | {"input_checksum": checksum}


def _found(cleaning: Cleaning, output: Path) -> Row:
    """Describe an output of which the summary has no account."""
    after = cleaning.read_back(output)
    row = {"method": "".join(notes(after.info)[-1:])}
    is_alike = Recording(after).kind == Recording(cleaning.before).kind
    return row | _change(cleaning.before, after) if is_alike else row


def _cleaned(job: Namespace, cleaning: Cleaning, warnings: list[str]) -> Row:
    models = cleaning.fit()
    job.output.parent.mkdir(parents=True, exist_ok=True)
    after, _ = cleaning.write(models, progress=False)
    cleaning.warn_of_mains(after)
    report = report_file(job.output)
    if job.report:
        draw_off_screen()
        options = {"title": job.label, "warnings": warnings, "overwrite": True}
        rn.quality.save_report(report, models, cleaning.before, after, **options)
    elif job.overwrite:
        report.unlink(missing_ok=True)  # it shows the output that was replaced
    return _change(cleaning.before, after) | {
        "status": "cleaned",
        "options": job.options,
        "method": "; then ".join(model.describe().headline for model in models),
        "fitted_on": cleaning.room_file and cleaning.room_file.name,
        "message": " ".join(warnings),
    }


def _change(before: Inst, after: Inst) -> Row:
    medians = rn.quality.band_change(before, after).median.round(2) + 0
    return {"change_db": float(medians[-1]), "worst_band_db": float(medians[:-1].max())}
