"""Lead fields of four source models, integrated over each coil."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..core.channels import compensation_grade, projector
from ..core.checks import check_memory, check_option
from ..core.messages import counted, warn
from ..core.outputs import PathLike
from ..core.spans import slices
from ..core.threads import for_each, single_threaded_blas
from . import shell
from .coils import coils_from_info
from .dipoles import MU0_OVER_4PI
from .skull import Skull, inner_skull

KERNELS = ("sphere", "current", "magnetic")
MODELS = (*KERNELS, "shell")
SPHERE_CENTRE = (0.0, 0.0, 0.04)  # in the head frame: MNE's usual origin
_AT_CENTRE = 1e-7  # metres; covers positions that were stored in single precision
_BLOCK_VALUES = 2**18  # sources times coils; a block then stays in the cache
_SKULL_SLACK = 0.002  # metres beyond the skull, for the error of a coarse mesh


@dataclass(frozen=True)
class FieldModel:
    """All that a lead field depends on, as plain arrays in the head frame."""

    model: str
    origin: np.ndarray
    points: np.ndarray  # relative to the origin; these three are as in `Coils`
    normals: np.ndarray
    bounds: np.ndarray
    mixing: np.ndarray  # (n_channels, n_coils): the compensation, and any cleaning
    skull: Skull | None = None  # these two for the shell alone
    correction: np.ndarray | None = None  # see `shell.fit_correction`


def meg_names(info: mne.Info) -> list[str]:
    """Return the MEG channels, without the references."""
    return [ch["ch_name"] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]


def device_to_head(info: mne.Info) -> np.ndarray:
    """Return the 4 x 4 head position, which is the identity where there is none."""
    return np.eye(4) if info["dev_head_t"] is None else info["dev_head_t"]["trans"]


def checked_positions(name: str, value: Any, single: bool = False) -> np.ndarray:
    """Return a copy of (n, 3) positions, or of a single one, or refuse them."""
    try:
        positions = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        positions = np.empty(0)
    wanted = (1 if single else max(len(positions), 1), 3)
    if positions.shape != wanted or not np.isfinite(positions).all():
        form = "(x, y, z)" if single else "an (n, 3) array of positions"
        raise ValueError(f"{name} must be {form}, finite and in metres.")
    if (reach := np.abs(positions).max()) > 1:
        raise ValueError(
            f"{name} must be in metres, but reaches {reach:g}. Is it in millimetres?"
        )
    return positions[0] if single else positions


def field_model(
    info: mne.Info,
    names: Sequence[str],
    model: str,
    origin: np.ndarray,
    skull: Skull | None = None,
) -> FieldModel:
    """Gather the geometry of some channels, and of the references they subtract."""
    references, weights = compensation(info, names)
    coils = coils_from_info(info, [*names, *references], device_to_head(info))
    fields = FieldModel(
        model=model,
        origin=origin,
        points=coils.points - origin,
        normals=coils.normals * MU0_OVER_4PI,
        bounds=coils.bounds,
        mixing=np.hstack([np.eye(len(names)), -weights]),
    )
    if model != "shell":
        return fields
    assert skull is not None
    if (skull.depth(coils.points) > 0).any():
        raise ValueError(
            "Some sensors lie inside the skull. Check that the surface, trans and the "
            "head position belong to this recording."
        )
    check_memory(
        8 * len(skull.areas) * (len(coils.bounds) + shell.WORKING_ROWS),
        "Fitting the shell",
        "Use a coarser surface; 5,120 triangles are ample.",
    )
    points, normals = skull.points - origin, skull.normals
    flux = _integrated(fields, "sphere", points.T, np.cross(normals, points).T[None])
    correction = shell.fit_correction(
        points / skull.radius, normals, skull.areas, flux[:, 0]
    )
    return replace(fields, skull=skull, correction=correction)


def source_blocks(n_sources: int, n_coils: int) -> list[slice]:
    """Cut the sources into the blocks whose lead fields are computed at once."""
    size = max(_BLOCK_VALUES // n_coils // 128, 1) * 128
    return slices(n_sources, size)


def warn_if_outside(fields: FieldModel, positions: np.ndarray) -> None:
    """Say how many sources the shell gives no field."""
    if fields.skull is None:
        return
    if count := int(np.sum(fields.skull.depth(positions) < -_SKULL_SLACK)):
        warn(
            f"Giving no field to {counted(count, 'source')} outside the inner skull. "
            "If that is unexpected, check trans."
        )


def coil_fields(
    fields: FieldModel, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return lead fields before ``fields.mixing``, (n_coils, k, n), and their axes.

    The axes, (k, 3, n), are two tangents in a sphere, and otherwise x, y and z.
    """
    sources = (positions - fields.origin).T
    if fields.model == "sphere":
        radius = np.linalg.norm(sources, axis=0)
        axes = _tangents(sources)
        # Each axis crossed with the position is the other one, up to sign.
        factors = np.array([-axes[1], axes[0]]) * np.where(
            radius > _AT_CENTRE, radius, 0
        )
        return _integrated(fields, "sphere", sources, factors), axes
    axes = np.repeat(np.eye(3)[..., np.newaxis], len(positions), axis=2)
    if fields.skull is None or fields.correction is None:
        return _integrated(fields, fields.model, sources, axes), axes
    factors = np.cross(axes, sources[np.newaxis], axis=1)
    gain = _integrated(fields, "sphere", sources, factors)
    gain -= shell.correction(fields.correction, sources.T / fields.skull.radius)
    gain[..., fields.skull.depth(positions) < -_SKULL_SLACK] = 0
    return gain, axes


def _integrated(
    fields: FieldModel, kernel: str, sources: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    from .field_kernel import integrate

    coils = (fields.points, fields.normals, fields.bounds)
    arrays = map(np.ascontiguousarray, (sources, factors))
    return integrate(KERNELS.index(kernel), *coils, *arrays)


def lead_fields(
    info: mne.Info,
    positions: np.ndarray,
    *,
    model: str = "sphere",
    origin: Sequence[float] | np.ndarray = SPHERE_CENTRE,
    surface: Any = None,
    trans: mne.Transform | PathLike | None = None,
    proj: bool = True,
) -> np.ndarray:
    """Compute what each MEG channel reads of unit dipoles.

    Parameters
    ----------
    info : Info
        Gives the coils, the head position and the compensation grade.
    positions : ndarray, shape (n_positions, 3)
        In the head frame, in metres.
    model : "sphere" | "shell" | "current" | "magnetic"
        A current dipole (1 A m) in a conducting sphere, inside the skull (Nolte's
        single shell) or in free space, or a magnetic dipole (1 A m²) in free space.
    origin : array-like, shape (3,)
        The sphere's centre in the head frame, in metres.
    surface : path-like | ConductorModel | list | dict | "auto" | None
        The shell's inner skull: a BEM or its file, FreeSurfer's ``inner_skull.surf``,
        or a dict of ``rr`` (metres) and ``tris``. ``"auto"`` and None fit MNE's
        fsaverage to the digitised head shape. Positions outside it have no field.
    trans : Transform | path-like | None
        Between the head frame and the MRI frame of `surface`.
    proj : bool
        Whether to apply the projectors in `info` to the good channels.

    Returns
    -------
    gain : ndarray, shape (n_channels, n_positions, 3)
        For dipoles along x, y and z. The rows are the MEG channels in the order of
        `info`, bad ones included and references not.
    """
    check_option("model", model, MODELS)
    positions = checked_positions("positions", positions)
    if not (names := meg_names(info)):
        raise ValueError("Lead fields need MEG channels, and this Info has none.")
    check_memory(
        24 * len(names) * len(positions), "These lead fields", "Ask for fewer at once."
    )
    if surface is not None and model != "shell":
        raise ValueError("Only the single shell has a surface. Add model='shell'.")
    skull = inner_skull(surface, trans, info) if model == "shell" else None
    centre = skull.centre if skull else checked_positions("origin", origin, True)
    fields = field_model(info, names, model, centre, skull)
    warn_if_outside(fields, positions)
    mixing = fields.mixing
    if proj:
        good = np.flatnonzero(~np.isin(names, info["bads"]))
        mixing[good] = projector(info["projs"], [names[i] for i in good]) @ mixing[good]
    is_mixed = not np.array_equal(mixing, np.eye(len(names)))
    result = np.empty((len(names), len(positions), 3))

    def fill(block: slice) -> None:
        gain, axes = coil_fields(fields, positions[block])
        gain = np.tensordot(mixing, gain, 1) if is_mixed else gain
        for axis in range(3):
            result[:, block, axis] = (
                np.einsum("ckn,kn->cn", gain, axes[:, axis])
                if model == "sphere"
                else gain[:, axis]
            )

    with single_threaded_blas():
        for_each(fill, source_blocks(len(positions), mixing.shape[1]))
    return result


def _tangents(sources: np.ndarray) -> np.ndarray:
    """Return the unit vectors of growing polar angle and azimuth, (2, 3, n)."""
    x, y, z = sources
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    cos, sin, height = np.cos(azimuth), np.sin(azimuth), np.cos(polar)
    return np.array([[height * cos, height * sin, -np.sin(polar)], [-sin, cos, 0 * x]])


def compensation(info: mne.Info, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return the references that the factory compensation subtracts, with weights."""
    grade = compensation_grade(info)
    for table in (comp["data"] for comp in info["comps"] if comp["kind"] == grade):
        if set(table["col_names"]) <= set(info["ch_names"]):
            rows = dict(zip(table["row_names"], table["data"], strict=True))
            nothing = np.zeros(len(table["col_names"]))
            return table["col_names"], np.array([rows.get(n, nothing) for n in names])
    if grade:
        warn(
            f"The data are at compensation grade {grade}, but the reference channels "
            "are gone, so the lead fields leave the compensation out. Keep the "
            "references when picking channels."
        )
    return [], np.zeros((len(names), 0))
