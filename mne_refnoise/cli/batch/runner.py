"""Cleaning a study, and keeping the record of it."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections import Counter, defaultdict
from pathlib import Path

from ...core.messages import warn
from ...core.outputs import remove_drafts
from ...core.tables import cell_text
from ...io.bids import derivative
from ...io.bids.paths import BidsFile, has_mne_bids
from ...io.bids.sidecars import WITHOUT_MNE_BIDS
from ...io.errors import check_present
from ...io.formats import OUTPUT_ENDINGS, ending
from ...io.writing import existing_output
from ..command import LARGEST_SPLIT, check_report
from ..methods import OPTIONS
from .discovery import plan
from .summary import COLUMNS, Row, read_summary, write_page, write_summary
from .workers import in_processes, on_cluster

_FAILURES = ("failed", "outdated")
_UNKNOWN_OPTIONS = (
    "This output is from an earlier run, whose options are not on record. Use "
    "--overwrite to clean it again."
)


def _options(args: Namespace) -> str:
    """Spell the options on which the outputs depend."""
    given = {name: getattr(args, name) for name in OPTIONS} | dict(args.read_option)
    if isinstance(args.fit_on, Path):
        given["fit_on"] = args.fit_on.name  # the checksum stands for its content
    if args.split_size != LARGEST_SPLIT:
        given["split_size"] = args.split_size
    words = [
        f"{name}={given[name]!r}" for name in sorted(given) if given[name] is not None
    ]
    return cell_text(" ".join(words)) or "defaults"


def _jobs(args: Namespace) -> list[Namespace]:
    if args.output.is_file() or ending(args.output) in OUTPUT_ENDINGS:
        raise ValueError(f"For several recordings, -o must be a folder: {args.output}")
    if args.save_model:
        raise ValueError("--save-model works with one input and one output file.")
    targets = plan(args.inputs, args.output)
    root = os.path.commonpath([source.parent for source in targets])
    settings = {k: v for k, v in vars(args).items() if k not in ("run", "warnings")}
    settings["options"] = _options(args)
    if isinstance(args.fit_on, Path):
        # Links stay as they are: the parts of a split file find each other by name.
        room = settings["fit_on"] = Path(os.path.abspath(args.fit_on))
        check_present(room)
        if room.resolve() in map(Path.resolve, targets.values()):
            raise ValueError(f"{args.fit_on} would be overwritten. Move it elsewhere.")
    return [
        Namespace(
            **settings | {"output": target},
            input=source,
            label=os.path.relpath(source, root),
            output_label=cell_text(os.path.relpath(target, args.output)),
        )
        for source, target in targets.items()
    ]


def _derivatives(jobs: list[Namespace]) -> list[list[tuple[BidsFile, BidsFile]]]:
    """Group the jobs by the BIDS derivative that they go into."""
    if any(BidsFile.find(job.input) for job in jobs) and not has_mne_bids():
        warn(WITHOUT_MNE_BIDS)
    by_root = defaultdict(list)
    for job in jobs:
        if pair := derivative.derivative_pair(job.input, job.output):
            by_root[pair[1].root].append(pair)
    for pairs in by_root.values():
        derivative.check_dataset(*pairs[0])
    return list(by_root.values())


def _earlier_rows(summary: Path, overwrite: bool) -> dict[str, Row]:
    """Return the record of each output that earlier runs have left."""
    return {
        row["output"]: row
        | {"status": "earlier"}
        | ({"message": ""} if row["status"] in _FAILURES else {})
        for row in read_summary(summary, overwrite)
        if row["output"] and existing_output(summary.parent / row["output"])
    }


def _record(job: Namespace, earlier: Row) -> Row:
    """Return what holds of a job's output, wherever this run may be killed."""
    if not job.had_output:
        return {"options": job.options}
    options = earlier.get("options")
    if job.overwrite and options and options != job.options:
        return earlier | {"options": f"{options}, or else {job.options}"}
    return earlier


def _row(job: Namespace, result: Row) -> Row:
    """Join a result with the record of the output, if there is or will be one."""
    row = dict.fromkeys(COLUMNS)
    if result["status"] == "waiting" or existing_output(job.output):
        row |= job.record | {"output": job.output_label, "seconds": None}
    row |= result | {"input": job.label}
    if row["status"] == "skipped" and not row["options"]:
        row["message"] = _UNKNOWN_OPTIONS
    return row


def _announce(counter: str, row: Row) -> None:
    line = f"{counter} {row['status']} {row['input']}:"
    if row["status"] in ("cleaned", "skipped") and isinstance(row["change_db"], float):
        line += f" {row['change_db']:+.1f} dB"
    stream = sys.stderr if row["status"] in _FAILURES else sys.stdout
    print(cell_text(f"{line} {row['message'] or ''}").strip(), file=stream, flush=True)


def run(args: Namespace) -> int:
    """Clean every recording, write the summary, and return the exit status."""
    jobs = _jobs(args)
    derivatives = _derivatives(jobs)
    args.output.mkdir(parents=True, exist_ok=True)
    summary = Path(args.output, "summary.csv")
    earlier = _earlier_rows(summary, args.overwrite)
    # Like the summary, the report is rewritten when a study is taken up again.
    check_report(args.report, args.overwrite or summary.exists())
    for job in jobs:
        job.had_output = bool(existing_output(job.output))
        job.record = _record(job, earlier.pop(job.output_label, {}))
    rows = {job.label: _row(job, {"status": "waiting"}) for job in jobs}
    write_summary(summary, [*rows.values(), *earlier.values()])
    results = (
        on_cluster(jobs, args.scheduler)
        if args.scheduler
        else in_processes(jobs, args.jobs)
    )
    try:
        for count, (job, result) in enumerate(results, start=1):
            rows[job.label] = _row(job, result)
            write_summary(summary, [*rows.values(), *earlier.values()])
            _announce(f"[{count}/{len(jobs)}]", rows[job.label])
    finally:
        results.close()  # stops the workers, which cannot tidy up themselves
        for job in jobs:
            remove_drafts(job.output)
        for pairs in derivatives:
            derivative.describe_dataset(pairs)
    if args.report:
        write_page(args.report, list(rows.values()), args.output)
    counts = Counter(row["status"] for row in rows.values())
    print(
        f"{', '.join(f'{n} {status}' for status, n in counts.items())}; see {summary}"
    )
    return int(any(status in counts for status in _FAILURES))
