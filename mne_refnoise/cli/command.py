"""What every command shares: its output options, checks and report."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.outputs import PathLike, check_output

if TYPE_CHECKING:
    from ..core.model import Model
    from ..core.recording import Inst


def add_output_options(parser: ArgumentParser, output_help: str) -> None:
    """Add ``-o``, ``--report``, ``--overwrite`` and ``--verbose``."""
    parser.add_argument("-o", "--output", type=Path, required=True, help=output_help)
    add_common_options(parser)


def add_common_options(parser: ArgumentParser) -> None:
    """Add ``--report``, ``--overwrite`` and ``--verbose``."""
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="show what was done"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing outputs"
    )
    parser.add_argument("--verbose", action="store_true", help="log every step")


def check_outputs(args: Namespace, *inputs: PathLike | None) -> None:
    """Refuse the output and the report before any work is done."""
    check_output(args.output, args.overwrite, inputs)
    if args.report:
        if args.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"The report's name must end in .html: {args.report}")
        check_output(args.report, args.overwrite, inputs)


def write_report(
    args: Namespace, model: Model, before: Inst = None, after: Inst = None
) -> None:
    """Write the report, if one was asked for; `main` collects ``args.warnings``."""
    if args.report:
        from ..quality.report import save_report

        save_report(
            args.report,
            model,
            before,
            after,
            title=Path(args.input).name,
            warnings=args.warnings,
            overwrite=args.overwrite,
        )
        print(f"Wrote {args.report}")
