"""Hiding electrode pops from the filter, which would copy them to other channels."""

from __future__ import annotations

import numpy as np

from .sources import LOADING, EyeSources, regularised, unit_gain_filters
from .waveforms import spread_of

# The constants were set on decaying steps, added to simulated and recorded EEG.
# Seconds: a pop rises within two blocks of one of these lengths. The longer holds whole
# cycles of either mains, and a pop keeps half its size through the next such block.
_SHORT, _LONG = 0.01, 0.1
# Unlike a spike in a burst, it follows so many long blocks that stay under this share.
_N_STEADY, _STEADY = 4, 0.25
_LEAST_SDS = 8.0  # of a channel's changes over two blocks
_ABRUPT = 2.0  # times the change just before, and that just after
# Of the jump's power: so much is in the two channels that an electrode has on a bipolar
# montage, and so much lies outside the eyes' patterns.
_FOCAL, _NOT_OCULAR = 0.8, 0.25
_FEWEST_CHANNELS = 5  # with fewer, those two are half of the EEG or more


def without_pops(
    data: np.ndarray, sfreq: float, scales: np.ndarray, sources: EyeSources
) -> np.ndarray:
    """Take out each pop until it has decayed; data without any are not copied."""
    if (n_eeg := len(data) - sources.n_eog) < _FEWEST_CHANNELS:
        return data
    eyes = sources.patterns[:, : len(sources.kinds)]
    quiet, n_long = regularised(sources.quiet, LOADING), round(_LONG * sfreq)
    result = data
    for size in max(round(_SHORT * sfreq), 1), n_long:
        for onset in size * _abrupt_changes(_block_means(result, size)):
            before, _, after = _block_means(result[:, onset : onset + 3 * size], size).T
            jump = (after - before) / scales
            if not _is_one_electrode(jump, eyes, n_eeg):
                continue
            spatial = unit_gain_filters(np.column_stack([eyes, jump]), quiet)[-1]
            first = max(onset - _N_STEADY * n_long, 0)
            course = spatial / scales @ result[:, first:] - spatial / scales @ before
            if n_times := _duration(course, onset - first, 2 * size, n_long):
                result = data.copy() if result is data else result
                pop = np.outer(after - before, course[onset - first :][:n_times])
                result[:, onset : onset + n_times] -= pop
    return result


def _block_means(data: np.ndarray, size: int) -> np.ndarray:
    count = data.shape[-1] // size
    return data[..., : count * size].reshape(*data.shape[:-1], count, size).mean(-1)


def _abrupt_changes(means: np.ndarray) -> np.ndarray:
    """Return the blocks after which some channel jumps within two more."""
    sizes = np.abs(means[:, 2:] - means[:, :-2])
    if sizes.shape[1] < 5:
        return np.empty(0, int)
    is_jump = sizes[:, 2:-2] > _LEAST_SDS * spread_of(sizes)[:, None]
    is_jump &= sizes[:, 2:-2] > _ABRUPT * np.maximum(sizes[:, :-4], sizes[:, 4:])
    return 2 + np.flatnonzero(is_jump.any(axis=0))


def _is_one_electrode(jump: np.ndarray, eyes: np.ndarray, n_eeg: int) -> bool:
    foreign = jump - eyes @ (np.linalg.pinv(eyes) @ jump)
    power, in_two = jump @ jump, np.sort(jump[:n_eeg] ** 2)[-2:].sum()
    return in_two > _FOCAL * power and foreign @ foreign > _NOT_OCULAR * power


def _duration(course: np.ndarray, onset: int, n_rise: int, size: int) -> int:
    """Return how long a jump from 0 to 1 takes to decay, or 0 if it is a wave's."""
    earlier = _block_means(course[:onset], size)
    later = _block_means(course[onset + n_rise :], size)
    if not later.size or later[0] < 0.5 or np.any(np.abs(earlier) > _STEADY):
        return 0
    is_over = later <= 0
    return (
        n_rise + size * int(is_over.argmax()) if is_over.any() else len(course) - onset
    )
