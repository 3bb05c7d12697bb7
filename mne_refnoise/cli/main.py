"""The entry point, which ends every failure without a traceback."""

from __future__ import annotations

import argparse
import importlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import mne

from .. import __version__
from .errors import collected_warnings, describe, outlasting_pipes

# Each is a module in commands/ with add_arguments(parser) and run(args).
_COMMANDS = ("demo", "clean", "apply", "calibrate", "shrink", "sam")
_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mne-refnoise",
        description="Take noise out of MEG and EEG recordings, and localise sources.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"{__package__}.commands.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let ``kill`` unwind like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@outlasting_pipes()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with (
            _termination_as_interrupt(),
            mne.use_log_level("info" if args.verbose else "warning"),
            collected_warnings(echo=True) as args.warnings,
        ):
            return args.run(args) or 0
    except KeyboardInterrupt:
        print("Interrupted. Nothing unfinished was kept.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        print(f"Error: {describe(error)}", file=sys.stderr)
        return 1
