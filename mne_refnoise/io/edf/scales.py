"""How each channel is stored: as in the source, or on a scale that fits its samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from mne.io.constants import FIFF

from ...core.edf import NAMES, Signal, digital_limits
from ...core.messages import listed, warn
from ...core.recording import Recording
from .numbers import enclosing
from .source import Source, Storage

# A changed signal keeps its own rate if less than this share of its power lies above
# half of that. Otherwise it takes the rate of the others.
_ALIASED = 1e-4
_LEAKAGE = 4  # bins; a Blackman window spreads a frequency over three on each side
_GLANCE = 256  # samples of each chunk, from which a typical change is taken
_STEPS_PER_CHANGE = 4  # rounding then adds under 1% to the power of the changes
_COARSER = 1.1  # a step that grows by less costs under 1 dB, and is not warned of
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_finite(chunk: np.ndarray, names: Sequence[str]) -> None:
    """Refuse NaN and infinite samples."""
    if not (finite := np.isfinite(chunk).all(axis=1)).all():
        raise ValueError(
            "EDF cannot hold the NaN or infinite samples in "
            f"{listed(np.array(names)[~finite])}. Name an output that ends in .fif."
        )


@dataclass
class _Survey:
    """What one channel's samples are like, and how the source held them."""

    stored: Storage | None
    is_as_read: bool
    is_whole: bool = True
    low: float = np.inf
    high: float = -np.inf
    change: float = 0.0  # typical, from one sample to the next
    power: float = 0.0
    aliased_power: float = 0.0

    def add(self, samples: np.ndarray) -> None:
        self.low = min(self.low, samples.min())
        self.high = max(self.high, samples.max())
        if len(samples) > 1:
            changes = np.abs(np.diff(samples[:_GLANCE]))
            self.change = max(self.change, np.median(changes))
        self.is_whole = self.is_whole and np.array_equal(samples, samples.round())
        if self.stored and self.stored.rate < 1 and not self.is_as_read:
            tapered = (samples - samples.mean()) * np.blackman(len(samples))
            powers = np.abs(np.fft.rfft(tapered)) ** 2
            nyquist = int(len(samples) * self.stored.rate / 2)
            self.power += powers.sum()
            self.aliased_power += powers[nyquist + _LEAKAGE :].sum()


def _survey(recording: Recording, source: Source | None) -> list[_Survey]:
    """Read the data once, and compare them with the source."""
    names = recording.info["ch_names"]
    storages = source.storages if source else [None] * len(names)
    surveys = [
        _Survey(stored, bool(stored and stored.is_copied)) for stored in storages
    ]
    everything = np.arange(len(names)), [(0, recording.n_times)]
    for start, chunk in recording.chunks(*everything):
        check_finite(chunk, names)
        rows = [row for row, survey in enumerate(surveys) if survey.is_as_read]
        for row in source.changed(rows, start, chunk) if source and rows else ():
            surveys[row].is_as_read = False
        for survey, samples in zip(surveys, chunk, strict=True):
            survey.add(samples)
    return surveys


def _valid_scale(signal: Signal, width: int) -> Signal:
    """Spell a source's scale so that strict readers take it."""
    low, high = (
        text.partition("\0")[0].strip().replace(",", ".")
        for text in (signal.physical_min, signal.physical_max)
    )
    (first, last), (least, most) = signal.digital_range(), digital_limits(width)
    is_plain = _PLAIN_NUMBER.fullmatch(low) and _PLAIN_NUMBER.fullmatch(high)
    if is_plain and float(low) != float(high) and least <= first < last <= most:
        return signal.scaled((low, high), (round(first), round(last)))
    step, zero = signal.grid()
    ends = enclosing(*sorted((zero + least * step, zero + most * step)))
    return signal.scaled(ends if step > 0 else ends[::-1], (least, most))


def _storage(channel: dict, survey: _Survey, width: int, source_width: int) -> Storage:
    stored, (least, most) = survey.stored, digital_limits(width)
    is_trigger = channel["kind"] == FIFF.FIFFV_STIM_CH
    if stored is None:
        is_volts = channel["unit"] == FIFF.FIFF_UNIT_V and not is_trigger
        signal = Signal(channel["ch_name"], unit="uV" * is_volts)
        storage = Storage(signal, 1e-6 if is_volts else 1.0)
    else:
        first, last = stored.signal.digital_range()
        fits = width >= source_width or least <= first < last <= most
        # MNE decodes triggers in one way for EDF and in another for BDF.
        if survey.is_as_read and fits and (width == source_width or not is_trigger):
            return replace(stored, signal=_valid_scale(stored.signal, width))
        is_slow = not is_trigger and survey.aliased_power <= _ALIASED * survey.power
        rate = stored.rate if is_slow else Fraction(1)
        is_changed = not survey.is_as_read
        storage = Storage(stored.signal, stored.unit_size, rate, is_changed=is_changed)
    low, high = survey.low / storage.unit_size, survey.high / storage.unit_size
    limits: tuple[object, object] = enclosing(low, high)
    if survey.is_whole and storage.unit_size == 1:  # such values are stored exactly
        storage = replace(storage, is_code=is_trigger)
        # MNE and BioSemi take a BDF file's digital values for the codes.
        if (least <= low and high <= most) or (is_trigger and width == 3):
            limits = least, most
        elif is_trigger:
            limits = 0, most - least
    return replace(storage, signal=storage.signal.scaled(limits, (least, most)))


def choose_storage(
    recording: Recording, source: Source | None, width: int
) -> list[Storage]:
    """Decide how each channel of a Raw is stored, and warn of what is lost."""
    storages, coarser, wrapped = [], {}, []
    surveys = _survey(recording, source)
    source_width = source.file.width if source else width
    for channel, survey in zip(recording.info["chs"], surveys, strict=True):
        storage = _storage(channel, survey, width, source_width)
        storages.append(storage)
        lowest = float(storage.signal.physical_min)
        top = float(storage.signal.physical_max) if width == 2 else 2**24 - 1
        if storage.is_code and not lowest <= survey.low <= survey.high <= top:
            wrapped.append(channel["ch_name"])
        if survey.stored:
            needed = survey.stored.step
        else:  # floats have no step of their own, so the signal's changes decide
            needed = survey.change / _STEPS_PER_CHANGE
        is_exact = survey.is_whole and storage.step == 1
        if 0 < _COARSER * needed < storage.step and not is_exact:
            coarser[channel["ch_name"]] = storage.step / needed
    name, bits = NAMES[width], 8 * width
    wider = ".fif" if width == 3 else ".bdf or .fif"
    if coarser:
        warn(
            f"{name}'s {bits} bits cannot hold both the range and the resolution of "
            f"{listed(coarser)}: the steps are up to {max(coarser.values()):.3g} times "
            f"too coarse. Write a {wider} file to keep both, or filter out any drift."
        )
    if wrapped:
        warn(
            f"{name} holds the lower {bits} bits of {listed(wrapped)}, where BioSemi "
            f"has its trigger codes. Write a {wider} file to keep more."
        )
    return storages
