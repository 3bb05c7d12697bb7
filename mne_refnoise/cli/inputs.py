"""Opening a command's input, with the reader's options and its BIDS sidecars."""

from __future__ import annotations

import ast
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from ..core.recording import Inst
from ..io.bids.paths import BidsFile
from ..io.bids.sidecars import apply_sidecars
from ..io.formats import ending
from ..io.reading import read_recording
from ..io.sources import as_list


def _key_and_value(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.isidentifier()):
        raise ArgumentTypeError(f"give KEY=VALUE, such as encoding=gbk, not {text!r}")
    spelt = value.capitalize() if value in ("true", "false", "none") else value
    try:
        return key, ast.literal_eval(spelt)
    except (ValueError, SyntaxError, TypeError):
        return key, value


def add_read_option(parser: ArgumentParser) -> None:
    """Add ``--read-option``."""
    parser.add_argument(
        "--read-option",
        type=_key_and_value,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="an argument for MNE's reader, such as infer_types=True; may be repeated",
    )


def read_input(args: Namespace, fname: os.PathLike[str] | None = None) -> Inst:
    """Open ``args.input``, or another recording that the command takes.

    The reader's options hold for another one if it is in the same format.
    """
    path = Path(fname or args.input).expanduser()
    options = dict(args.read_option) if ending(path) == ending(args.input) else {}
    inst = read_recording(path, **options)
    if file := BidsFile.find(path):
        for part in as_list(inst):
            apply_sidecars(part, file)
    return inst
