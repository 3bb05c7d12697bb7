"""The line enhancer's sample-by-sample recursions, compiled at first use.

The delay line has the shape (n_channels, spacing, n_slots) and holds sample t at
``[t % spacing, t // spacing]``. The taps of any one sample then lie side by side,
oldest first, and the sums over them use vector instructions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64 as uint

from ...core.jit import compiled

# Sums may be reordered, but NaN must keep its meaning.
_FAST = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
# A prediction this many times the largest input so far has diverged.
_RUNAWAY = 30.0
# RLS starts afresh once its inverse matrix has grown by this factor.
_WIND_UP = 100.0
_GATE_HIGHPASS = 0.2  # Hz; above drift, and under the slowest rhythms
_GATE_MEMORY = 5.0  # s, over which the EEG's power is measured
# The gate closes between these. They were set on EEGLAB's tutorial recording and on
# simulations, for a short ghost with few closures by EEG waves that oppose a rhythm.
_GATE_OPEN, _GATE_SHUT = 0.25, 0.9
_GATE_SLOPE = 1 / (_GATE_SHUT - _GATE_OPEN)
_GATE_LATCH = 3.0  # enough to stay shut while a ghost passes through zero


class Rule(NamedTuple):
    """How the weights adapt."""

    step: float
    is_normalised: bool
    guard: float  # added to NLMS's divisor, or the first diagonal of RLS's inverse
    leak: float  # how fast the baseline follows the error
    warm_up: int  # samples without adapting, while the delay line fills


@compiled(fastmath={"contract"}, error_model="numpy", nogil=True)
def fill_line(
    block: np.ndarray,
    part: tuple[int, int],
    line: np.ndarray,
    position: int,
    states: np.ndarray,
    leak: float,
    sections: np.ndarray,
) -> None:
    """Write part of a block into the delay line, less its offset and filtered.

    A row of `states` holds the count of samples, the offset, and two values for
    each second-order section. A sample that is not finite enters as zero.
    """
    spacing = line.shape[1]
    for channel in range(len(block)):
        state, phases = states[channel], line[channel]
        count, offset = state[0], state[1]
        slot, phase = divmod(position, spacing)
        for sample in block[channel, part[0] : part[1]]:
            value = 0.0
            if np.isfinite(sample):
                count += 1
                if count * leak < 1 and leak > 0:  # a plain mean settles sooner
                    offset += (sample - offset) / count
                else:
                    offset = (1 - leak) * offset + leak * sample
                value = sample - offset
            for k in range(len(sections)):
                result = sections[k, 0] * value + state[2 * k + 2]
                state[2 * k + 2] = (
                    sections[k, 1] * value + state[2 * k + 3] - sections[k, 4] * result
                )
                state[2 * k + 3] = sections[k, 2] * value - sections[k, 5] * result
                value = result
            phases[uint(phase), uint(slot)] = value
            phase += 1
            if phase == spacing:
                slot, phase = slot + 1, 0
        state[0], state[1] = count, offset


@compiled(**_FAST)
def _rls_update(
    weights: np.ndarray,
    taps: np.ndarray,
    error: float,
    inverse: np.ndarray,
    rule: Rule,
    gain: np.ndarray,
) -> None:
    n_taps, initial = len(weights), rule.guard
    trace = 0.0
    for i in range(n_taps):
        trace += inverse[i, i]
    # Forgetting blows up the directions that filtered EEG never excites.
    if trace > _WIND_UP * n_taps * initial:
        for i in range(n_taps):
            for k in range(n_taps):
                inverse[i, k] = initial if i == k else 0.0
    energy = 0.0
    for i in range(n_taps):
        total = 0.0
        for k in range(n_taps):
            total += inverse[i, k] * taps[k]
        gain[i] = total
        energy += total * taps[i]
    memory = 1 - rule.step
    root = 1 / np.sqrt(memory + energy)
    for k in range(n_taps):
        gain[k] *= root
        weights[k] += gain[k] * root * error
    growth = 1 / memory
    for i in range(n_taps):
        factor = gain[i]
        for k in range(n_taps):
            inverse[i, k] = (inverse[i, k] - factor * gain[k]) * growth


@compiled(**_FAST)
def predict(
    block: np.ndarray,
    part: tuple[int, int],
    line: np.ndarray,
    starts: tuple[int, int, int],
    hop: int | None,
    lead: int,
    weights: np.ndarray,
    inverse: np.ndarray | None,
    state: np.ndarray,
    rule: Rule,
    predictions: np.ndarray,
) -> bool:
    """Predict part of a block, adapting to the lead; return False on divergence.

    For speed, the weights of LMS and NLMS lag two updates behind. The newer update
    enters each prediction as a correction, so that the long sums of one sample need
    not wait for the error of the last. The result is that of the textbook.

    Parameters
    ----------
    block : ndarray, shape (n_channels, n_times)
        The samples. Nothing adapts where the lead's are not finite.
    line : ndarray
        The delay line. In a flattened row of it, the taps of the two samples before
        `part` and of its first begin at `starts`.
    hop : int | None
        From one sample's taps to the next's. None, for one channel of consecutive
        taps, compiles to a loop that takes a third less time.
    weights, inverse, state : ndarray
        Updated in place: the weights; RLS's inverse correlation matrix, or None; and
        the count of samples, the baseline, the largest input and the two updates.
    predictions : ndarray, shape (n_channels, n_times)
        Receives the result.
    """
    rows = line.reshape(len(line), -1)
    taps, wanted, own = rows[lead], block[lead], predictions[lead]
    # Unsigned indices spare the check for negative ones, which blocks vectors.
    n_taps, size, one = uint(len(weights)), uint(len(taps)), uint(1)
    before, last, now = uint(starts[0]), uint(starts[1]), uint(starts[2])
    count, baseline, peak, older, newer = state
    scratch = np.empty(len(weights))
    for time in range(uint(part[0]), uint(part[1])):
        if hop is None:
            before, last = now - one - one, now - one
        prediction = energy = overlap = 0.0
        for k in range(n_taps):
            tap, weight = taps[now + k], weights[k] + older * taps[before + k]
            weights[k] = weight
            prediction += weight * tap
            energy += tap * tap
            overlap += tap * taps[last + k]
        prediction += newer * overlap
        own[time] = prediction
        if hop is not None and len(rows) > 1:
            for k in range(n_taps):
                scratch[k] = weights[k] + newer * taps[last + k]
            for channel in range(len(rows)):
                total = 0.0
                for k in range(n_taps):
                    total += scratch[k] * rows[channel, now + k]
                predictions[channel, time] = total

        older, newer = newer, 0.0
        if np.isfinite(wanted[time]):
            count += 1
            if count == 1 and rule.leak > 0:
                baseline = wanted[time]
            target = wanted[time] - baseline
            peak, error = max(peak, abs(target)), target - prediction
            baseline += error * (1 / count if 0 < count * rule.leak < 1 else rule.leak)
            if count <= rule.warm_up:
                pass
            elif inverse is not None:
                _rls_update(weights, taps[now:], error, inverse, rule, scratch)
            elif rule.is_normalised:
                newer = error * (rule.step / (rule.guard + energy))
            else:
                newer = error * rule.step
        if not abs(prediction) <= _RUNAWAY * peak:
            return False
        if hop is None:
            now += one
        else:
            before, last, now = last, now, now + uint(hop)
            if now >= size:  # from the last phase to the next slot of the first
                now -= size - one
    for index, value in enumerate((count, baseline, peak, older, newer)):
        state[index] = value
    return True


@compiled(fastmath={"contract"}, error_model="numpy", nogil=True)
def gate(
    samples: np.ndarray,
    predictions: np.ndarray,
    lead: int,
    state: np.ndarray,
    stride: int,
    interval: float,
) -> np.ndarray:
    """Scale predictions down, in place, while they would add power to the lead.

    This is Page's cumulative sum test on the power that subtracting adds, in units
    of the EEG's power times seconds. It takes a step for each sum of `stride`
    samples, which last `interval` seconds, and starts from a `state` of ten zeros.

    Returns
    -------
    absence : ndarray, shape (n_steps,)
        A running sum of how much of the predicted rhythm the samples lack. A step
        adds up to 1 if a strong rhythm is absent, and down to -1 if it is there.
    """
    leak, forgetting = 2 * np.pi * _GATE_HIGHPASS * interval, interval / _GATE_MEMORY
    x, p, n_summed, count, baseline, eeg, rhythm, evidence, shut, total = state
    absence, n_steps = np.empty((int(n_summed) + len(samples)) // stride), 0
    own = predictions[lead]
    for time in range(len(samples)):
        x, p, n_summed = x + samples[time], p + own[time], n_summed + 1
        if shut > 0:
            for channel in range(len(predictions)):
                predictions[channel, time] *= 1 - shut
        if n_summed < stride:
            continue
        if np.isfinite(x):
            count += 1
            if count == 1:
                baseline = x
            x -= baseline
            without, within = x * x, (x - p) * (x - p)
            if eeg > 0:
                # Clipped, so that a blink counts for no more than its duration.
                added = min(max(within - without, -p * p), p * p)
                total += added / (rhythm + eeg)
                # Of a weak rhythm the evidence is poor, and the ghost is small.
                worth = interval * rhythm / (eeg * (rhythm + eeg))
                evidence = min(max(evidence + worth * added, 0.0), _GATE_LATCH)
            weight = max(1 / count, forgetting)
            eeg += weight * (min(without, within) - eeg)
            rhythm += weight * (p * p - rhythm)
            baseline += max(1 / count, leak) * (x - (1 - shut) * p)
            shut = min(max((evidence - _GATE_OPEN) * _GATE_SLOPE, 0.0), 1.0)
        absence[n_steps], n_steps = total, n_steps + 1
        x = p = n_summed = 0.0
    values = x, p, n_summed, count, baseline, eeg, rhythm, evidence, shut, total
    for index, value in enumerate(values):
        state[index] = value
    return absence
