"""The entry point: dispatch, warnings and errors without tracebacks."""

from __future__ import annotations

import argparse
import errno
import importlib.util
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import mne

from .. import __version__

# Each is a module here with add_arguments(parser) and run(args).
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
        if importlib.util.find_spec(f"{__package__}.{name}") is None:
            continue
        module = importlib.import_module(f"{__package__}.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def describe(error: BaseException) -> str:
    """Put an error in one line."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG):
        return "The disk is full. Free some space, or write to another one."
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or use fewer jobs."
    text = " ".join(str(error).split())
    if text and isinstance(error, ValueError | TypeError | OSError | RuntimeError):
        return text
    return f"{type(error).__name__}: {text}"


@contextmanager
def collected_warnings(echo: bool) -> Iterator[list[str]]:
    """Gather each distinct warning, and print it at once if `echo` is set."""
    messages: list[str] = []

    def collect(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in messages:
            messages.append(text)
            if echo:
                print(f"Warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = collect
        yield messages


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
