"""From held-out scores to a reference method for each band."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...core.spectra import BRAIN_BAND, decibels, standard_bands
from .candidates import FDAF, NOTHING, REGRESSION
from .scoring import Band, HeldOut

# Narrower steps of frequency are too noisy to judge: in hertz, and in spectral values.
_FINEST_STEP, _FEWEST_VALUES = 1.0, 8
_LINE_HALF_WIDTH = 2  # steps: the main lobe of a Hann window
_NARROWEST_BAND = 2  # steps
_MOST_LINES = 6
_LEAKAGE = 1e-5  # of a line's power lies over five bins away, under a Hann window
_SLOW_EDGES = (0.25, 0.5)  # hertz; drift is split where a long window resolves it
_BINS_BELOW_AN_EDGE = 2.5  # a Hann window spreads a constant over two

# In decibels; set on simulated rooms and on short recordings of five MEG systems.
_LINE_GAIN, _LINE_HEIGHT = 3.0, 5.0  # what makes a peak a band of its own
_LEAST_GAIN = 0.1
_CHANCE = 6.0  # what chance alone can gain, times the number of spectral values
_LEAD_OVER_SIMPLER = 0.5  # by which any method but plain FDAF must be better
_LEAD_OVER_FDAF = 3.0  # of regression; FDAF pays so much to keep the brain's field


def bands_with_lines(held_out: HeldOut, resolution: float) -> list[Band]:
    """Return the standard bands at FDAF's resolution in hertz, with lines set apart.

    A method that wins on a line must not thereby take over the floor around it.
    """
    step = max(resolution, _FINEST_STEP, _FEWEST_VALUES / held_out.seconds)
    nyquist = float(held_out.freqs[-1])
    n_steps = int(nyquist / step) + 1
    grid = np.r_[0, step * (np.arange(1, n_steps) - 0.5), nyquist]
    levels = {
        name: decibels(held_out.in_bands(name, grid), 1.0).mean(axis=0)
        for name in held_out.power
    }
    before = levels[NOTHING]
    gains = before - np.min(list(levels.values()), axis=0)
    lines: list[tuple[int, int]] = []
    reach, least = 2 * _LINE_HALF_WIDTH, _NARROWEST_BAND
    for peak in np.argsort(-gains):
        if gains[peak] < _LINE_GAIN or len(lines) == _MOST_LINES:
            break
        around = before[max(peak - reach, 0) : peak + reach + 1]
        is_peak = before[peak] == around.max() > max(around[[0, -1]]) + _LINE_HEIGHT
        if is_peak and peak > reach:
            lines.append((peak - _LINE_HALF_WIDTH, peak + _LINE_HALF_WIDTH + 1))
    usual = [int(np.ceil(low / step)) for low, _ in standard_bands(2 * nyquist)]
    wanted = [e for e in usual if not any(a - least < e < b + least for a, b in lines)]
    edges = [0]
    for edge in sorted([least, *wanted, *(edge for line in lines for edge in line)]):
        if edges[-1] + least <= edge <= n_steps - least:
            edges.append(int(edge))
    lowest = _BINS_BELOW_AN_EDGE * held_out.freqs[1]
    slow = [edge for edge in _SLOW_EDGES if lowest <= edge < nyquist]
    return list(pairwise(sorted([*grid[edges].tolist(), *slow, nyquist])))


def choose(
    scores: dict[str, np.ndarray],
    bands: list[Band],
    held_out: HeldOut,
    takes_brain: np.ndarray,
) -> list[str]:
    """Name, for each band, the simplest of the methods that do best.

    `scores` holds the changes in dB. Regression has no guard against subtracting the
    brain, which lowers the power too; `takes_brain` marks where it is known to.
    """
    # What a strong line leaks into the next band's spectrum is not there to be gained.
    power = held_out.in_bands(NOTHING, np.unique(bands))
    leaked = _LEAKAGE * maximum_filter1d(power, 3)
    scores = scores | {NOTHING: -decibels(power + leaked, power).mean(axis=0)}
    choices: list[str] = []
    for index, (low, high) in enumerate(bands):
        chance = _CHANCE / (held_out.seconds * max(high - low, _FINEST_STEP))
        best, below = NOTHING, choices[-1] if choices else NOTHING
        for name in sorted(scores, key=REGRESSION.__eq__):
            lead = _LEAD_OVER_SIMPLER + chance
            if best == NOTHING and name in (FDAF, below):
                # A gain that carries on from the band below is no chance.
                lead = _LEAST_GAIN if name == below else max(_LEAST_GAIN, chance)
            if name == REGRESSION and low < BRAIN_BAND[1]:
                if takes_brain[index]:
                    continue
                lead = lead if best == NOTHING else _LEAD_OVER_FDAF
            if scores[name][index] < scores[best][index] - lead:
                best = name
        choices.append(best)
    return choices
