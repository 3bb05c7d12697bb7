"""Plots of fitted reference models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.figures import finish, plain, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _name_ticks(axis: Any, names: list[str], most: int, **style: Any) -> None:
    shown = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(shown, [plain(names[i]) for i in shown], fontsize="small", **style)


def static_weights(
    weights: np.ndarray, names: list[str], ref_names: list[str], show: bool
) -> Figure:
    """Draw a matrix of weights."""
    figure, axes = subplots(figsize=(8, 4.5))
    limit = np.quantile(np.abs(weights), 0.99) or 1.0
    image = axes.imshow(weights.T, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    _name_ticks(axes.xaxis, names, 20, rotation=90)
    _name_ticks(axes.yaxis, ref_names, 20)
    axes.set(xlabel="Channel", ylabel="Reference", title="What is subtracted")
    figure.colorbar(image, label="Weight")
    return finish(figure, show)


def spectral_weights(
    freqs: np.ndarray, weights: np.ndarray, ref_names: list[str], show: bool
) -> Figure:
    """Draw the size of weights (n_signal, n_refs, n_freqs) against frequency."""
    figure, axes = subplots(figsize=(8, 4))
    sizes = np.sqrt(np.mean(np.abs(weights) ** 2, axis=0))
    for size, name in zip(sizes, ref_names, strict=True):
        axes.plot(freqs, size, linewidth=1, label=plain(f" {name}"))
    axes.set(
        xlabel="Frequency (Hz)",
        ylabel="Weight (RMS over channels)",
        title="What is subtracted, by reference",
        xlim=(-0.01 * freqs[-1], freqs[-1]),
    )
    n_columns = -(-len(ref_names) // 16)
    figure.legend(loc="outside right center", fontsize="small", ncols=n_columns)
    return finish(figure, show)


def scores(
    bands: list[str],
    methods: list[str],
    table: np.ndarray,
    chosen: list[str],
    show: bool,
) -> Figure:
    """Draw the held-out change of each method in each band, and frame the choice."""
    figure, axes = subplots(figsize=(8.5, 2.6 + 0.27 * len(bands)))
    image = axes.imshow(table.T, "RdBu_r", vmin=-12, vmax=12, aspect="auto")
    frame = {"fill": False, "linewidth": 2, "edgecolor": "orange", "pad": 2}
    for (method, band), value in np.ndenumerate(table):
        axes.text(
            method,
            band,
            f"{round(value, 1) + 0:.1f}",
            ha="center",
            va="center",
            fontsize="small",
            color="white" if abs(value) > 7 else "black",
            bbox=frame if methods[method] == chosen[band] else None,
        )
    _name_ticks(axes.xaxis, methods, len(methods), rotation=40, ha="right")
    _name_ticks(axes.yaxis, bands, len(bands))
    axes.set_title("Change on held-out data; the choice is framed")
    figure.colorbar(image, label="Change in power (dB)", extend="both")
    return finish(figure, show)
