"""Pictures of a recording before and after cleaning."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from sklearn.base import clone

from ..core import spans
from ..core.channels import Picks, rows_of
from ..core.electrodes import electrode, standard_montage
from ..core.figures import finish, plain, subplots
from ..core.recording import Inst
from ..core.spectra import decibels
from .measures import Spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = {"mag": (1e15, "fT"), "ref_meg": (1e15, "fT"), "grad": (1e13, "fT/cm")}
_VOLTAGES = ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs")
_COLOURS = ("0.55", "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple")
_STAGES = ("before", "after")
_TRACE_SECONDS = 4.0
_N_TRACES, _WINDOWS_FOR_TRACES = 4, 20
_HEAD_RADIUS, _FLAT = 0.11, 0.005  # metres; sensors within this height lie in a plane


def _main_type(spectra: Spectra) -> tuple[np.ndarray, float, str]:
    """Return the rows of the channel type that changed most, its scale and its unit.

    Among types that changed alike, to the decibel, it is the commonest.
    """
    power = spectra.density.sum(axis=2)
    changes = np.abs(decibels(power[-1], power[0]))
    types = np.array(spectra.info.get_channel_types(spectra.ch_names))
    kind = max(
        (kind for kind, _ in Counter(types).most_common()),
        key=lambda kind: round(float(np.median(changes[types == kind]))),
    )
    unit = (1e6, "µV") if kind in _VOLTAGES else _UNITS.get(kind, (1.0, "a.u."))
    return np.flatnonzero(types == kind), *unit


def _shown_bins(spectra: Spectra) -> slice:
    """Leave out the two lowest bins, between which detrending shifts power."""
    return slice(2 if len(spectra.freqs) > 4 else 1, None)


def _frequency_axes(axes: Any, **labels: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)", **labels)
    axes.margins(x=0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def draw_spectra(spectra: Spectra, labels: Sequence[str] = _STAGES) -> Figure:
    """Draw the median channel's spectrum for each version."""
    rows, scale, unit = _main_type(spectra)
    figure, axes = subplots(figsize=(8, 4.2))
    shown = _shown_bins(spectra)
    amplitudes = scale * np.sqrt(np.median(spectra.density[:, rows, shown], axis=1))
    for index, (amplitude, label) in enumerate(zip(amplitudes, labels, strict=True)):
        axes.plot(
            spectra.freqs[shown],
            np.maximum(amplitude, 1e-9 * (amplitudes.max() or 1)),
            color=_COLOURS[index % len(_COLOURS)],
            # Each is thinner than the last, so that none is wholly covered.
            linewidth=0.9 + 0.7 * (len(labels) - 1 - index),
            label=plain(f" {label}"),
        )
    title = f"Spectrum, median of {len(rows)} channels"
    _frequency_axes(axes, ylabel=f"Amplitude ({unit}/√Hz)", title=title)
    axes.legend()
    return figure


def draw_shielding(spectra: Spectra) -> Figure:
    """Draw the shielding factor's median and spread over channels."""
    shown = _shown_bins(spectra)
    low, median, high = np.quantile(spectra.shielding()[:, shown], [0.1, 0.5, 0.9], 0)
    figure, axes = subplots(figsize=(8, 3.5))
    freqs = spectra.freqs[shown]
    axes.fill_between(freqs, low, high, alpha=0.25, label="80 % of channels")
    axes.plot(freqs, median, linewidth=1.1, label="median")
    axes.axhline(1, color="black", linewidth=0.8)
    title = "Shielding factor; under 1, noise was added"
    _frequency_axes(axes, ylabel="Amplitude before / after", title=title)
    axes.set_ylim(min(low.min(), 0.8) / 1.1, max(high.max(), 1.25) * 1.1)
    axes.legend()
    return figure


def draw_traces(spectra: Spectra) -> Figure:
    """Draw a few seconds of the channels that changed most."""
    rows, scale, unit = _main_type(spectra)
    removed = np.abs(spectra.density[0] - spectra.density[1])[rows].sum(axis=1)
    names = [spectra.ch_names[row] for row in rows[np.argsort(-removed)[:_N_TRACES]]]
    before = spectra.versions[0]

    def traces(start: int, stop: int) -> np.ndarray:
        blocks = spectra.read(names, start, stop)
        return np.ma.masked_invalid(blocks).anom(axis=2).filled(np.nan)

    windows = spectra.windows[:: -(-len(spectra.windows) // _WINDOWS_FOR_TRACES)]
    start, _ = max(windows, key=lambda w: np.nansum(np.diff(traces(*w), axis=0) ** 2))
    first, last = before.segments[spans.containing(before.segments, start)]
    length = round(_TRACE_SECONDS * spectra.sfreq)
    start = max(min(start, last - length), first)
    stop = min(start + length, last)
    times = np.arange(start, stop) / spectra.sfreq
    if before.kind != "Raw":
        times += before.inst.times[0] - first / spectra.sfreq
    figure, grid = subplots(
        len(names), 2, figsize=(9, 1.2 + 1.1 * len(names)), sharex=True, squeeze=False
    )
    for (old, new), name, (both, alone) in zip(
        scale * traces(start, stop).transpose(1, 0, 2), names, grid, strict=True
    ):
        both.plot(times, old, color=_COLOURS[0], linewidth=0.7)
        for axes in (both, alone):
            axes.plot(times, new, color=_COLOURS[1], linewidth=0.7)
            axes.margins(x=0)
        both.set_ylabel(f"{plain(name)}\n({unit})", fontsize="small")
    grid[0, 0].set_title("Before (grey) and after (blue)")
    grid[0, 1].set_title("After, on its own scale")
    for axes in grid[-1]:
        axes.set_xlabel("Time (s)")
    return figure


def _standard_positions(labels: list[str]) -> np.ndarray | None:
    """Place electrodes by their labels, if every label names one."""
    known = standard_montage("1005").get_positions()["ch_pos"]
    names = [electrode(label) for label in labels]
    return np.array([known[n] for n in names]) if set(names) <= set(known) else None


def _flat_positions(info: mne.Info, names: list[str]) -> np.ndarray | None:
    """Project the sensors as seen from above; None if their places are unknown."""
    points: np.ndarray | None
    points = np.array([info["chs"][row]["loc"][:3] for row in rows_of(info, names)])
    if not (np.isfinite(points).all() and points.any(axis=1).all()):
        points = _standard_positions(names)
    if points is None or len(np.unique(points.round(4), axis=0)) < 3:
        return None
    if np.ptp(points[:, 2]) < _FLAT:
        return points[:, :2]
    points = points - [0, 0, points[:, 2].max() - _HEAD_RADIUS]
    sideways = np.hypot(points[:, 0], points[:, 1]) + 1e-9
    return points[:, :2] * (np.arctan2(sideways, points[:, 2]) / sideways)[:, None]


def draw_sensor_map(spectra: Spectra) -> Figure:
    """Draw each channel's RMS before and after, at its place if that is known."""
    from matplotlib.colors import LogNorm

    rows, scale, unit = _main_type(spectra)
    names = [spectra.ch_names[row] for row in rows]
    rms = scale * np.sqrt(spectra.density[:2, rows].sum(axis=2) * spectra.freqs[1])
    rms = np.maximum(rms, rms[rms > 0].min(initial=rms.max() or 1.0))
    if (places := _flat_positions(spectra.info, names)) is None:
        figure, axes = subplots(figsize=(9, 3.8))
        for values, label, colour in zip(rms, _STAGES, _COLOURS, strict=False):
            axes.semilogy(values, "o", color=colour, label=label)
        shown = range(0, len(names), -(-len(names) // 40))
        axes.set_xticks(shown, [plain(names[i]) for i in shown], rotation=90, size=8)
        axes.set(ylabel=f"RMS ({unit})", title="By channel (no sensor positions)")
        axes.legend()
        return figure
    figure, grid = subplots(1, 3, figsize=(10, 3.6))
    change = 20 * np.log10(rms[1] / rms[0])
    limit = max(np.abs(change).max(), 1.0)
    level: dict[str, Any] = {"norm": LogNorm(rms.min() / 1.01, rms.max() * 1.01)}
    diverging: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    panels = (("Before", rms[0], level), ("After", rms[1], level))
    dots = []
    for axes, (title, values, style) in zip(
        grid, [*panels, ("Change", change, diverging)], strict=True
    ):
        size = min(7000 / len(names), 200)
        dots.append(axes.scatter(*places.T, size, values, edgecolor="0.4", **style))
        axes.set(title=title, aspect="equal")
        axes.margins(0.1)
        axes.set_axis_off()
    figure.colorbar(dots[0], ax=grid[:2], label=f"RMS ({unit})", shrink=0.8)
    figure.colorbar(dots[2], ax=grid[2], label="dB", shrink=0.8)
    return figure


def plot_spectra(
    before: Inst, after: Inst, *, picks: Picks = None, show: bool = True
) -> Figure:
    """Plot the median channel's spectrum before and after cleaning.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        A recording and its cleaned version.
    picks : str | list | slice | None
        None is the good data channels that differ. Of several types, the one that
        changed most is shown.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : Figure
    """
    return finish(draw_spectra(Spectra([before, after], picks)), show)


def plot_shielding(
    before: Inst, after: Inst, *, picks: Picks = None, show: bool = True
) -> Figure:
    """Plot the shielding factor against frequency; see `plot_spectra`."""
    return finish(draw_shielding(Spectra([before, after], picks)), show)


def plot_traces(
    before: Inst, after: Inst, *, picks: Picks = None, show: bool = True
) -> Figure:
    """Plot a few seconds of the channels that changed most; see `plot_spectra`."""
    return finish(draw_traces(Spectra([before, after], picks)), show)


def plot_sensor_map(
    before: Inst, after: Inst, *, picks: Picks = None, show: bool = True
) -> Figure:
    """Plot each sensor's RMS before and after, from above; see `plot_spectra`."""
    return finish(draw_sensor_map(Spectra([before, after], picks)), show)


def compare_methods(
    inst: Inst,
    methods: Mapping[str, Any],
    *,
    fit_on: Inst = None,
    picks: Picks = None,
    show: bool = True,
) -> Figure:
    """Plot the spectra that several methods leave, side by side.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        The recording to clean.
    methods : dict
        Transformers by label. Fresh copies of them are fitted.
    fit_on : Raw | Epochs | Evoked | None
        What to fit on. None is `inst`, which flatters methods with many weights.
    picks : str | list | slice | None
        The channels to show; None is the good data channels that change.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : Figure
    """
    training = inst if fit_on is None else fit_on
    cleaned = [clone(m).fit(training).transform(inst) for m in methods.values()]
    spectra = Spectra([inst, *cleaned], picks)
    return finish(draw_spectra(spectra, ["uncleaned", *methods]), show)
