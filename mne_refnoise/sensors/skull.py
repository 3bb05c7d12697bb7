"""The inner skull: a subject's own, or a template fitted to the head shape."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from ..core.messages import log, warn
from .frames import FSAVERAGE, head_to_mri

_PLAUSIBLE_RADII = (0.02, 0.15)  # metres: from a small primate to a large phantom
_FEWEST_TRIANGLES = 320  # MNE's coarsest BEM, ico-2
_MOST_OPEN = 0.02  # the share of a surface that may be missing, or face inwards
_HEAD_RADIUS = 0.1  # metres; turns a rotation into a distance
_FEWEST_POINTS = 10  # of a head shape; the fit has nine parameters
# What the template's fit expects, as standard deviations.
_SCALP_ERROR = 0.003  # metres: hair, digitiser, and the shape of another head
_FIDUCIAL_ERROR = 0.01  # laboratories place the ear points differently
_PROPORTION_ERROR = 0.05  # of one axis's scale against the others
_POOR_FIT = 0.008  # the median distance from the scalp; good fits leave 2 to 3 mm


@dataclass(frozen=True)
class Skull:
    """A closed surface in the head frame that each ray from its centre crosses once."""

    points: np.ndarray  # (n_triangles, 3): their centres, in metres
    normals: np.ndarray  # unit vectors that point outwards
    areas: np.ndarray

    @classmethod
    def of(cls, vertices: np.ndarray, triangles: np.ndarray) -> Skull:
        """Describe a triangle mesh, whichever way round its triangles are wound."""
        corners = vertices[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        sizes = np.linalg.norm(normals, axis=1)
        points, normals = corners.mean(axis=1)[sizes > 0], normals[sizes > 0]
        normals *= np.sign(np.sum(points * normals))  # six times the volume
        sizes = sizes[sizes > 0]
        return cls(points, normals / sizes[:, np.newaxis], sizes / 2)

    @cached_property
    def centre(self) -> np.ndarray:
        """The centroid of the surface."""
        return np.average(self.points, axis=0, weights=self.areas)

    @cached_property
    def radius(self) -> float:
        """The greatest distance from the centre."""
        return float(np.linalg.norm(self.points - self.centre, axis=1).max())

    @cached_property
    def _directions(self) -> KDTree:
        return KDTree(_unit(self.points - self.centre))

    def depth(self, positions: np.ndarray) -> np.ndarray:
        """Return how far positions lie below the triangle over them; outside, < 0."""
        above = self._directions.query(_unit(positions - self.centre))[1]
        return np.sum((self.points[above] - positions) * self.normals[above], axis=1)


def inner_skull(surface: Any, trans: Any, info: mne.Info) -> Skull:
    """Resolve a ``surface`` argument; None and ``"auto"`` are the fitted template."""
    if info["dev_head_t"] is None:
        raise ValueError(
            "There is no head position to place a skull by. Set info['dev_head_t'], or "
            "use the sphere."
        )
    if surface is None or (isinstance(surface, str) and surface == "auto"):
        return template_skull(info)
    mesh = _mesh(surface)
    vertices = np.array(mesh["rr"], dtype=float)
    if mesh.get("coord_frame") != FIFF.FIFFV_COORD_HEAD:
        if trans is None:
            raise ValueError(
                "The surface is in the MRI frame, so it needs trans to place it in the "
                "head frame. Without a coregistration, use surface='auto'."
            )
        vertices = apply_trans(np.linalg.inv(head_to_mri(trans)), vertices)
    skull = Skull.of(vertices, np.asarray(mesh["tris"], dtype=int))
    if not _PLAUSIBLE_RADII[0] < skull.radius < _PLAUSIBLE_RADII[1]:
        raise ValueError(
            f"The surface must be in metres, but its radius is {skull.radius:.3g}. "
            "Is it in millimetres?"
        )
    faces_out = np.sum((skull.points - skull.centre) * skull.normals, axis=1) > 0
    gap = np.linalg.norm(np.average(skull.normals, axis=0, weights=skull.areas))
    if (
        len(skull.areas) < _FEWEST_TRIANGLES
        or max(gap, 1 - faces_out.mean()) > _MOST_OPEN
    ):
        raise ValueError(
            f"The surface must be closed and smooth, of {_FEWEST_TRIANGLES} triangles "
            "or more. Give the inner skull, not the cortex."
        )
    return skull


def template_skull(info: mne.Info) -> Skull:
    """Scale and move fsaverage until its scalp fits the head shape; give its skull."""
    to_head = np.linalg.inv(head_to_mri("fsaverage"))
    mesh = _mesh(FSAVERAGE / "fsaverage-inner_skull-bem.fif")
    fiducials, scalp = _digitised(info)
    if len(scalp) < _FEWEST_POINTS:
        scalp = scalp[:0]
        how = "scaled to the fiducials alone" if len(fiducials) else "left at its size"
        warn(
            f"There is no digitised head shape, so the template skull is {how}. It may "
            "be a centimetre off; give the subject's own as surface."
        )
    if len(scalp) or len(fiducials):
        to_head = _template_fit(to_head, fiducials, scalp) @ to_head
    return Skull.of(apply_trans(to_head, mesh["rr"]), mesh["tris"])


def _template_fit(
    to_head: np.ndarray, fiducials: np.ndarray, scalp: np.ndarray
) -> np.ndarray:
    """Return the rotation, shift and three scales that take fsaverage to a head."""
    from scipy.optimize import least_squares

    head = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif", verbose="error")[0]
    skin = apply_trans(to_head, head["rr"])
    normals, nearest = head["nn"] @ to_head[:3, :3].T, KDTree(skin)
    marks = mne.io.read_fiducials(
        FSAVERAGE / "fsaverage-fiducials.fif", verbose="error"
    )[0]
    marks = apply_trans(to_head, [mark["r"] for mark in marks])[: len(fiducials)]

    def matrix(x: np.ndarray) -> np.ndarray:
        move = mne.transforms.translation(*x[:3]) @ mne.transforms.rotation(*x[3:6])
        return move @ mne.transforms.scaling(*np.exp(x[6:]))

    def heights(x: np.ndarray) -> np.ndarray:
        points = apply_trans(np.linalg.inv(matrix(x)), scalp)
        rows = nearest.query(points)[1]
        return np.sum((points - skin[rows]) * normals[rows], axis=1)

    def misfit(x: np.ndarray) -> np.ndarray:
        # Without fiducials, the head frame's origin and axes stand in for them.
        moved = apply_trans(matrix(x), marks) - fiducials
        moved = moved.ravel() if len(marks) else x[:6] * np.repeat([1, _HEAD_RADIUS], 3)
        proportions = (x[6:] - x[6:].mean()) / _PROPORTION_ERROR
        return np.r_[heights(x) / _SCALP_ERROR, moved / _FIDUCIAL_ERROR, proportions]

    best = least_squares(
        misfit, np.zeros(9), loss="soft_l1", x_scale="jac", ftol=1e-4
    ).x
    if len(scalp):
        distance = np.median(np.abs(heights(best)))
        text = f"The template's scalp is {1000 * distance:.1f} mm from the head shape."
        if distance > _POOR_FIT:
            warn(f"{text} Check the digitised points, or give the subject's surface.")
        else:
            log(text)
    return matrix(best)


def _digitised(info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return the three fiducials or none, and the points on the scalp."""
    fiducials, points = {}, []
    for point in info["dig"] or ():
        is_placed = np.isfinite(point["r"]).all() and point["r"].any()
        if not is_placed or point["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            continue
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL:
            fiducials[point["ident"]] = point["r"]
        elif not (point["r"][2] < 0 < point["r"][1]):  # the template has no face
            points.append(point["r"])
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    marks = [fiducials[name] for name in order] if set(order) <= set(fiducials) else []
    return np.reshape(marks, (-1, 3)), np.reshape(points, (-1, 3))


def _mesh(surface: Any) -> dict[str, Any]:
    """Find the inner skull in a file, a BEM or a list of surfaces."""
    if isinstance(surface, str | os.PathLike):
        surface = _read(Path(surface).expanduser())
    if isinstance(surface, dict):
        surface = surface.get("surfs", [surface])
    for mesh in surface if isinstance(surface, list) else ():
        if isinstance(mesh, dict) and {"rr", "tris"} <= mesh.keys():
            outer = (FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_HEAD)
            if mesh.get("id") not in outer and np.isfinite(mesh["rr"]).all():
                return mesh
    raise ValueError(
        "surface holds no inner skull. Give a BEM or its file, FreeSurfer's "
        "inner_skull.surf, a dict of 'rr' in metres and 'tris', or 'auto'."
    )


def _read(path: Path) -> Any:
    try:
        if path.name.endswith((".fif", ".fif.gz")):
            return mne.read_bem_surfaces(path, verbose="error")
        vertices, triangles = mne.read_surface(path, verbose="error")
    except Exception as error:  # MNE's readers fail in many ways on foreign bytes
        raise ValueError(
            f"Cannot read the surface {path}. Give a -bem.fif or -bem-sol.fif file, "
            "FreeSurfer's inner_skull.surf, or 'auto'."
        ) from error
    return {"rr": vertices / 1000, "tris": triangles}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
