"""Fitting ranges and record lengths into EDF's fields of eight characters."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

_WIDTH = 8
_MOST_SAMPLES_PER_RECORD = 200_000
_MOST_RECORDS = 10**_WIDTH - 1
_LONGEST_RECORD = 10  # s, unless that holds few samples of the slowest signal:
_SLOWEST_SAMPLES = 100
# Not every reader knows exponents, so they serve only where decimals run out.
_LEAST_PLAIN, _MOST_PLAIN = 1e-3, 9e6
_EXACT, _SINGLE_PRECISION = 1e-13, 1e-7  # relative errors of the sampling rate


def enclosing(low: float, high: float) -> tuple[str, str]:
    """Return the tightest pair of different fields around a range."""
    if low == high:
        high = low + max(abs(low) * 1e-6, 1e-6)
    return _field(low, ROUND_FLOOR), _field(high, ROUND_CEILING)


def _field(value: float, rounding: str) -> str:
    exact = Decimal(repr(float(value)))
    plain, scientific = [], []
    for digits in range(_WIDTH, 0, -1):
        last_place = Decimal(1).scaleb(exact.adjusted() + 1 - digits)
        rounded = exact.quantize(last_place, rounding).normalize()
        plain.append(f"{rounded:f}")
        scientific.append(f"{rounded:E}".replace("E+", "E"))
    texts = plain if _LEAST_PLAIN <= abs(value) < _MOST_PLAIN else plain + scientific
    fitting = [text for text in texts if len(text) <= _WIDTH]
    return min(fitting, key=lambda text: abs(Decimal(text) - exact))


def record_layout(
    n_times: int, sfreq: float, multiple: int = 1, most: int = _MOST_SAMPLES_PER_RECORD
) -> tuple[int, str]:
    """Choose the samples in a data record, and spell its duration.

    They are a `multiple`, so that slower signals fill it too, and at `most` so many.
    In order of importance: the sampling rate is kept, the records hold exactly
    `n_times` samples or as few more as possible, and they last about a second.
    """
    longest = max(round(_LONGEST_RECORD * sfreq), _SLOWEST_SAMPLES * multiple)
    longest = min(longest, most, _MOST_SAMPLES_PER_RECORD)
    shortest = -(-n_times // (_MOST_RECORDS * multiple)) * multiple
    sizes = np.arange(shortest, max(longest, shortest) + 1, multiple)
    seconds = sizes / sfreq
    # Below one second, leaving out the leading zero makes room for a digit.
    decimals = _WIDTH - 1 - np.floor(np.log10(seconds) + 1).clip(0)
    spelt = np.round(seconds * 10**decimals) / 10**decimals
    errors = np.abs(spelt / seconds - 1)
    # A rate that no record holds exactly is met as closely as single precision does.
    tolerance = (
        _EXACT if errors.min() < _EXACT else max(_SINGLE_PRECISION, errors.min())
    )
    is_rounded = sizes / spelt != sfreq  # a reader would get 250.00000000000003
    ranks = (np.abs(np.log(seconds)), is_rounded, -n_times % sizes, errors > tolerance)
    best = np.lexsort(ranks)[0]
    text = np.format_float_positional(spelt[best], trim="-")
    return int(sizes[best]), text if len(text) <= _WIDTH else text.removeprefix("0")
