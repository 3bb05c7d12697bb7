"""Errors and warnings as single lines."""

from __future__ import annotations

import errno
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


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
