"""Weeding out faulty references, and telling the user of them."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...core import spans
from ...core.gaps import bridged
from ...core.messages import counted, listed, warn
from ...core.recording import Recording
from ...core.spans import Span
from .jumps import WHITENING_ORDER, Jump, measure_jumps, outliers, whitening_filters
from .picking import REMEDY
from .tracks import Tracks

_CHUNK = 2**15  # samples at least; there are few references
_SAME_WAVEFORM = 1 - 1e-12  # a correlation, to within rounding
_SHORTEST_PLATEAU = 4  # samples at an end of the range; fewer can be a peak
_REVISITS = 5  # times as often as any other value: the peaks are clipped
_SATURATION_MARGIN = 0.1  # seconds
_MOST_SATURATED = 0.2  # of a recording, before a reference is given up
_MOST_JUMPS = 1000  # each takes a few milliseconds to mend
_SPARE_SAMPLES = (10, 100)  # least and wanted, beyond two for each signal channel
_DERIVED = 1e-9  # of a reference's power is left unexplained; a sensor's noise is more
_RIDGE = 1e-13


class _Survey(NamedTuple):
    """What one pass over the references found."""

    is_duplicate: np.ndarray  # a multiple of an earlier one
    saturated: list[list[Span]]  # for each reference
    outliers: list[tuple[int, Span]]  # with their reference's index
    has_gaps: bool


# A fit asks twice, and fit_transform a third time.
_SURVEYS: WeakKeyDictionary[Recording, dict[tuple, _Survey]] = WeakKeyDictionary()


def _survey(recording: Recording, names: list[str], within: list[Span]) -> _Survey:
    known, key = _SURVEYS.setdefault(recording, {}), (*names, *within)
    if key in known:
        return known[key]
    rows, products = recording.rows(names), np.zeros((len(names), len(names)))
    extremes: list[dict[float, list[Span]]] = [{} for _ in names]
    found, filters, has_gaps = [], None, False
    for first, last in within:
        for start, stop in spans.chunked(
            [(first, last)], max(recording.chunk_size, _CHUNK)
        ):
            start = max(start - 2 * WHITENING_ORDER, first)  # no step is missed
            recorded = recording.read(rows, start, stop)
            block = bridged(recorded)
            has_gaps |= block is not recorded
            steps = np.diff(block, axis=1)
            products += steps @ steps.T
            for own, samples, filled in zip(extremes, recorded, block, strict=True):
                for end in {filled.min(), filled.max()}:
                    own.setdefault(end, []).extend(_held_at(end, samples, start))
            if steps.shape[1] >= 4 * WHITENING_ORDER:
                filters = whitening_filters(block) if filters is None else filters
                for row, (a, b) in outliers(steps, filters):
                    found.append((row, (start + a, min(start + b, last))))
    sizes = np.sqrt(np.diag(products))
    is_same = np.abs(products) > _SAME_WAVEFORM * np.outer(sizes, sizes)
    margin = round(recording.sfreq * _SATURATION_MARGIN)
    saturated = [_saturated(own, spans.total(within), margin) for own in extremes]
    known[key] = _Survey(np.tril(is_same, -1).any(axis=1), saturated, found, has_gaps)
    return known[key]


def _held_at(end: float, samples: np.ndarray, start: int) -> list[Span]:
    """Return where samples rest at an extreme, or keep returning to exactly it."""
    is_end = samples == end
    if (count := np.count_nonzero(is_end)) < _SHORTEST_PLATEAU:
        return []
    visits = spans.runs(is_end, start)
    # Coarse or periodic data repeat their other values just as often.
    others = np.unique(samples[np.isfinite(samples)], return_counts=True)[1][1:-1]
    if count > _REVISITS * others.max(initial=0):
        return visits
    return [(a, b) for a, b in visits if b - a >= _SHORTEST_PLATEAU]


def _saturated(held: dict[float, list[Span]], total: int, margin: int) -> list[Span]:
    """Return where a reference rests at an end of its whole range, with a margin."""
    at_ends = spans.merged(held[min(held)] + held[max(held)]) if held else []
    if spans.total(at_ends) == total:  # never in between: a square wave, or flat
        return []
    return spans.merged((start - margin, stop + margin) for start, stop in at_ends)


def live_references(
    recording: Recording, names: list[str], within: list[Span]
) -> list[str]:
    """Drop flat, duplicated and often saturated references, with a warning."""
    found = _survey(recording, names, within)
    clipped = np.array([spans.total(own) for own in found.saturated])
    problems = {
        "flat": ~recording.live(names),
        "saturated": clipped > _MOST_SATURATED * spans.total(within),
        "duplicated": found.is_duplicate,
    }
    kept, verdicts = np.ones(len(names), dtype=bool), []
    for problem, affected in problems.items():
        if (affected := affected & kept).any():
            verdicts.append(f"{problem} ({listed(np.array(names)[affected])})")
            kept &= ~affected
    if not kept.any():
        raise ValueError(f"All references are {' or '.join(verdicts)}. {REMEDY}")
    if verdicts:
        warn(f"Leaving out references that are {' or '.join(verdicts)}.")
    return np.array(names)[kept].tolist()


def find_faults(
    recording: Recording, names: list[str], ref_names: list[str], within: list[Span]
) -> tuple[list[Jump], list[Span]]:
    """Return the references' jumps and their saturated spans, with warnings."""
    if not ref_names:
        return [], []
    found, sfreq = _survey(recording, ref_names, within), recording.sfreq
    signal, refs = (
        partial(recording.read, recording.rows(n)) for n in (names, ref_names)
    )
    if jumps := measure_jumps(found.outliers[:_MOST_JUMPS], refs, signal, within):
        places = listed(f"{ref_names[j.row]} at {j.start / sfreq:.1f} s" for j in jumps)
        warn(f"Ignoring {counted(len(jumps), 'jump')} in the references: {places}.")
        if len(found.outliers) > _MOST_JUMPS:
            warn(
                f"The references jump or spike {len(found.outliers)} times, and only "
                f"the first {_MOST_JUMPS} were examined. Mark the faulty ones as bad."
            )
    if places := listed(
        f"{name} at {start / sfreq:.1f}-{stop / sfreq:.1f} s"
        for name, own in zip(ref_names, found.saturated, strict=True)
        for start, stop in spans.clipped(own, 0, recording.n_times)
    ):
        warn(
            f"References are saturated: {places}. Cleaning is incomplete there; "
            "annotate these spans as BAD."
        )
    if found.has_gaps:
        warn("References hold NaN or infinite samples; cleaning is incomplete there.")
    return jumps, [span for own in found.saturated for span in own]


def warn_if_flat(recording: Recording, ref_names: list[str]) -> None:
    """Warn of references that have died since the fit."""
    is_flat = ~recording.live(ref_names)
    if ref_names and is_flat.all():
        warn("All references are flat here, so nothing is subtracted.")
    elif is_flat.any():
        warn(
            f"{listed(np.array(ref_names)[is_flat])}: flat here, but live at the fit. "
            "The weights no longer hold; fit again without these references."
        )


def warn_if_derived(tracks: Tracks, ref_names: list[str]) -> None:
    """Warn of references that are mixtures of the signal channels."""
    least, wanted = (2 * tracks.n_signal + spare for spare in _SPARE_SAMPLES)
    ((start, stop),) = spans.spread(tracks.spans, wanted, 1)
    if stop - start < least:
        return
    signal = np.diff(tracks.signal(start, stop))
    references = np.diff(tracks.references(start, stop))
    signal /= np.linalg.norm(signal, axis=1, keepdims=True) + np.finfo(float).tiny
    gram = signal @ signal.T + _RIDGE * np.eye(len(signal))
    mixture = np.linalg.solve(gram, signal @ references.T)
    left = np.sum((references - mixture.T @ signal) ** 2, axis=1)
    if (derived := left < _DERIVED * np.sum(references**2, axis=1)).any():
        warn(
            f"{listed(np.array(ref_names)[derived])}: derived from the signal "
            "channels, or free of noise. Subtracting a derived reference erases brain "
            "signal; use sensors that are away from the head."
        )
