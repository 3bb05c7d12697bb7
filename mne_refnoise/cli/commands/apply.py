"""Apply a saved model to a recording."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..batch.discovery import is_tree
from ..command import add_output_options, add_split_option
from ..inputs import add_read_option
from ..single import apply_to_file


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="a .npz model file")
    parser.add_argument("input", type=Path, metavar="INPUT", help="the recording")
    add_output_options(parser, "a .fif, .edf or .bdf file")
    add_read_option(parser)
    add_split_option(parser)
    parser.set_defaults(fit_on=None)


def run(args: Namespace) -> None:
    """Apply the model."""
    if is_tree(args.input):
        raise ValueError(
            f"{args.input} is a folder, and apply takes one recording. For a study, "
            "use clean with --fit-on."
        )
    apply_to_file(args)
