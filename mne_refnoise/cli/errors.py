"""Errors and warnings as single lines, and output that nobody reads."""

from __future__ import annotations

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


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


class _Unbreakable:
    """A stream that discards its text once the pipe's reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextmanager
def outlasting_pipes() -> Iterator[None]:
    """Go on working when a program such as ``head`` stops reading the output."""
    with (
        redirect_stdout(_Unbreakable(sys.stdout)),
        redirect_stderr(_Unbreakable(sys.stderr)),
    ):
        yield
