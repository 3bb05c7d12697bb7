"""Checks of parameters and sizes, made before any work is done."""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

_ASSUMED_MEMORY = 16 * 2**30


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not one of the options."""
    if not any(isinstance(value, str | Real) and value == option for option in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {allowed}, not {value!r}.")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    whole: bool = False,
    unit: str = "",
) -> float:
    """Return a finite number within the bounds, or refuse it."""
    bounds = {"above": above, "at least": at_least, "at most": at_most}
    if (
        isinstance(value, Integral if whole else Real)
        and not isinstance(value, bool)
        and math.isfinite(number := float(value))
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (at_most is None or number <= at_most)
    ):
        return number
    wanted = " and ".join(f"{k} {v:g}" for k, v in bounds.items() if v is not None)
    words = ["a whole number" if whole else "a finite number", wanted, unit]
    raise ValueError(f"{name} must be {' '.join(filter(None, words))}, not {value!r}.")


def check_band(name: str, band: Any, sfreq: float) -> tuple[float, float]:
    """Return (low, high) in hertz; None at either end means no limit there."""
    nyquist = sfreq / 2
    try:
        low, high = band
        low = 0.0 if low is None else float(low)
        high = nyquist if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high <= nyquist:
        raise ValueError(
            f"{name} must be (low, high) in Hz with 0 <= low < high <= {nyquist:g} "
            f"(half the sampling rate), not {band!r}."
        )
    return low, high


def memory_limit() -> int:
    """Return the bytes that one request may take: half of the machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return _ASSUMED_MEMORY // 2


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a request for more than `memory_limit`, before it is allocated."""
    if n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory; the limit is "
            f"{limit / 1e9:.1f} GB, half of this machine's. {remedy}"
        )
