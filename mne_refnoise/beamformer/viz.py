"""Three slices through an image, on the MRI if there is one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from mne.transforms import apply_trans

from ..core.figures import subplots
from ..core.messages import warn
from ..core.outputs import PathLike
from ..sensors.lead_fields import checked_positions
from .equations import CONTRASTS, SINGLE_STATE
from .head import in_mm
from .mri import read_mri
from .peaks import LABELS, Image
from .sources import Voxels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The axis that is cut, then those drawn across and upwards.
_VIEWS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
_AXIS_NAMES = ("x, to the right", "y, to the front", "z, upwards")
_THRESHOLD_COLOUR = "limegreen"
_MRI_MARGIN = 20  # mm around the sources, to show the scalp
_MRI_PIXELS = 256
_OPACITY = 0.85  # of the image's peak, on the MRI
_CLEAR, _SOLID = 0.2, 0.7  # shares of the colour scale between which an image fades in
_LOG_RANGE = 30  # an image whose values span more gets a logarithmic scale


def plot_image(
    image: Image, at: Any, axes: Sequence[Any] | None, mri: PathLike | None, unit: str
) -> Figure:
    """Draw the three planes through a point or the peak; `unit` is that of power."""
    stc, sources, kind = image.stc, image.sources, image.kind
    row, column = np.unravel_index(np.abs(stc.data).argmax(), stc.shape)
    title = label = LABELS.get(kind, "Image")
    if at is None:
        title += f": peak at {in_mm(sources.positions[row])}"
    else:
        offsets = sources.positions - checked_positions("at", at, single=True)
        row = np.linalg.norm(offsets, axis=1).argmin()
    if stc.shape[1] > 1:
        title += f", {1000 * stc.times[column]:.0f} ms"
    if kind in ("power", "noise"):
        label += f" ({unit})"
    voxels, frame, to_mri = sources.voxels, "", sources.head_to_mri
    turn = voxels.to_head[:3, :3]
    if not np.allclose(
        turn, np.diag(np.diag(turn)), atol=1e-12
    ):  # along the MRI's axes
        voxels, frame = Voxels(voxels.indices, to_mri @ voxels.to_head), "MRI "
        to_mri = np.eye(4)
        title += " in the head frame" if at is None else ""
    if image.tested:
        title += f"\n{image.tested.caption}"
    if axes is None:
        axes = subplots(1, 3, figsize=(10.5, 3.8))[1]
    elif len(axes) != 3:
        raise ValueError(f"axes must be three Matplotlib axes, not {len(axes)}.")
    scale = _draw_planes(axes, image, row, column, voxels, _anatomy(mri, to_mri))
    for ax, (_, across, up) in zip(axes, _VIEWS, strict=True):
        ax.set_xlabel(f"{frame}{_AXIS_NAMES[across]} (mm)")
        ax.set_ylabel(f"{frame}{_AXIS_NAMES[up]} (mm)")
    axes[1].set_title(f"{title}\n{axes[1].get_title()}", size="medium")
    bar = axes[0].figure.colorbar(scale, ax=list(axes), label=label, shrink=0.85)
    if image.tested:
        for level in (image.tested.threshold, -image.tested.threshold):
            if scale.norm.vmin <= level <= scale.norm.vmax:
                bar.ax.axhline(level, color=_THRESHOLD_COLOUR, linewidth=2)
    return axes[0].figure


def _draw_planes(
    axes: Sequence[Any],
    image: Image,
    row: np.integer,
    column: np.integer,
    voxels: Voxels,
    anatomy: Callable[[np.ndarray], np.ndarray] | None,
) -> Any:
    """Draw the planes through one source at one time, and return their colour scale."""
    from matplotlib.cm import ScalarMappable

    threshold = image.tested.threshold if image.tested else None
    volume = voxels.fill(image.stc.data[:, column], np.nan)
    cell = voxels.indices[:, row]
    steps, corner = 1000 * np.diag(voxels.to_head)[:3], 1000 * voxels.to_head[:3, 3]
    point = corner + cell * steps
    ends = corner + np.array([np.zeros(3), volume.shape]) * steps - steps / 2
    planes = [volume.take(cell[cut], axis=cut).T for cut, _, _ in _VIEWS]
    colours = _colours(image.kind, np.concatenate(planes, axis=None))
    for ax, plane, (cut, across, up) in zip(axes, planes, _VIEWS, strict=True):
        extent = (*ends[:, across], *ends[:, up])
        drawn = ax.imshow(
            plane, origin="lower", extent=extent, interpolation="nearest", **colours
        )
        if threshold is not None:
            _outline(ax, np.abs(plane) > threshold, extent)
        if anatomy is not None:
            drawn.set_alpha(_opacity(plane, colours["norm"], threshold))
            _draw_anatomy(ax, anatomy, point, extent, (across, up))
        # Short strokes at the edges mark the point without hiding a sharp peak.
        for span in ((0, 0.06), (0.94, 1)):
            ax.axvline(point[across], *span, color="tab:green")
            ax.axhline(point[up], *span, color="tab:green")
        ax.set_title(f"{'xyz'[cut]} = {round(point[cut], 1) + 0.0:g} mm", size="medium")
    return ScalarMappable(**colours)


def _anatomy(
    mri: PathLike | None, to_mri: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the MRI's brightness as a function of the points that `to_mri` takes."""
    if mri is None or to_mri is None:
        return None
    try:
        anatomy = read_mri(mri)
    except ValueError as error:  # a saved model may have moved to another machine
        warn(f"{error} Drawing without it.")
        return None
    return lambda points: anatomy.at(apply_trans(to_mri, points))


def _outline(ax: Any, is_above: np.ndarray, extent: Sequence[float]) -> None:
    """Draw around the voxels that pass the threshold, along their edges."""
    if is_above.any():
        left, right, bottom, top = extent
        across = np.linspace(left, right, is_above.shape[1] + 1)
        up = np.linspace(bottom, top, is_above.shape[0] + 1)
        padded, style = np.pad(is_above, 1), {"colors": _THRESHOLD_COLOUR}
        rows, columns = np.nonzero(np.diff(padded[1:-1], axis=1))
        ax.vlines(across[columns], up[rows], up[rows + 1], **style)
        rows, columns = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
        ax.hlines(up[rows], across[columns], across[columns + 1], **style)


def _opacity(plane: np.ndarray, norm: Any, threshold: float | None) -> np.ndarray:
    """Let the MRI show through small values, or those that are not significant."""
    sizes = np.nan_to_num(np.abs(plane))
    if threshold is not None:
        return _OPACITY * (sizes > threshold)
    share = sizes / norm.vmax if norm.vmin < 0 else np.ma.filled(norm(sizes), 0)
    return _OPACITY * np.interp(share, (_CLEAR, _SOLID), (0, 1))


def _draw_anatomy(
    ax: Any,
    anatomy: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    extent: Sequence[float],
    shown: tuple[int, int],
) -> None:
    wider = np.add(extent, _MRI_MARGIN * np.array([-1, 1, -1, 1]))
    centres = (np.arange(_MRI_PIXELS) + 0.5) / _MRI_PIXELS
    across, up = (low + (high - low) * centres for low, high in wider.reshape(2, 2))
    points = np.tile(point, (len(up), len(across), 1))
    points[..., shown[0]], points[..., shown[1]] = np.meshgrid(across, up)
    plane = anatomy(points / 1000)
    brightest = np.percentile(plane, 99.5) or 1
    options = {"origin": "lower", "cmap": "gray", "vmin": 0, "zorder": -1}
    ax.imshow(plane, extent=wider, vmax=brightest, **options)


def _colours(kind: str, shown: np.ndarray) -> dict[str, Any]:
    from matplotlib import colors

    if kind in CONTRASTS:
        return {"cmap": "RdBu_r", "norm": colors.CenteredNorm(0, np.nanmax(abs(shown)))}
    positive = shown[shown > 0]
    spans_decades = positive.size > 0 and positive.max() > _LOG_RANGE * positive.min()
    if kind in SINGLE_STATE and spans_decades:
        return {"cmap": "magma", "norm": colors.LogNorm(positive.min(), positive.max())}
    shown = shown[np.isfinite(shown) & (shown != 0)]  # zero marks a silent source
    limits = (shown.min(), shown.max()) if shown.size else (0, 1)
    return {"cmap": "magma", "norm": colors.Normalize(*limits)}
