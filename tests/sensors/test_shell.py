"""The single shell against a sphere's closed form and MNE's BEM; the template skull."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans, rotation, scaling, translation
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

import mne_refnoise as rn
from mne_refnoise.beamformer import lead_fields
from mne_refnoise.sensors import shell
from mne_refnoise.sensors.dipoles import spiral
from mne_refnoise.sensors.frames import FSAVERAGE, head_to_mri
from mne_refnoise.sensors.lead_fields import coil_fields, field_model
from mne_refnoise.sensors.skull import Skull, inner_skull

ORIGIN = np.array([0.0, 0.0, 0.04])
POSITIONS = ORIGIN + np.random.default_rng(0).uniform(-0.035, 0.035, (50, 3))


def outwards(vertices, triangles):
    is_turned = np.linalg.det(vertices[triangles]) < 0
    return np.where(is_turned[:, np.newaxis], triangles[:, ::-1], triangles)


def ball(radius=0.08, n_points=1000):
    directions = spiral(n_points, -1)
    triangles = outwards(directions, ConvexHull(directions).simplices)
    rr = ORIGIN + radius * directions
    return {"rr": rr, "tris": triangles, "coord_frame": FIFF.FIFFV_COORD_HEAD}


def errors(gain, truth):
    return np.linalg.norm(gain - truth, axis=(0, 2)) / np.linalg.norm(
        truth, axis=(0, 2)
    )


@pytest.mark.parametrize("n_points, most", [(1000, 0.01), (170, 0.03)])
def test_the_correction_mends_a_misplaced_sphere(n_points, most):
    info, mesh = rn.dros37_info(), ball(n_points=n_points)
    wrong, truth = ORIGIN + (0.01, -0.005, 0.01), lead_fields(info, POSITIONS)
    skull = Skull.of(mesh["rr"], mesh["tris"][:, ::-1])
    fields = field_model(info, info["ch_names"][:37], "shell", wrong, skull)
    gain = coil_fields(fields, POSITIONS)[0].transpose(0, 2, 1)
    assert np.median(errors(lead_fields(info, POSITIONS, origin=wrong), truth)) > 0.2
    assert errors(gain, truth).max() < most


def test_the_gradients_are_those_of_the_harmonics():
    steps = 1e-6 * np.eye(3)
    point = np.array([[0.3, -0.5, 0.6]])
    above, below = (shell.solid_harmonics(point + s, 7)[1:] for s in (steps, -steps))
    exact = shell._gradients(6) @ shell.solid_harmonics(point, 6)[:, 0]
    assert_allclose(exact.T, (above - below) / 2e-6, rtol=1e-6, atol=1e-12)


def test_a_real_skull_is_within_10_percent_of_mnes_bem(data_dir):
    folder = data_dir / "anatomy"
    info = mne.io.read_info(folder / "sample-info.fif")
    info = mne.pick_info(info, mne.pick_types(info, "mag", exclude=())[::4])
    trans, fname = (
        folder / "sample_audvis_trunc-trans.fif",
        folder / "sample-1280-bem.fif",
    )
    bem = mne.make_bem_solution(mne.read_bem_surfaces(fname))
    space = mne.setup_volume_source_space(pos=25.0, bem=bem)
    forward = mne.make_forward_solution(info, trans, space, bem, eeg=False)
    positions = forward["source_rr"]
    truth = forward["sol"]["data"].reshape(-1, len(positions), 3)
    assert np.median(errors(lead_fields(info, positions, proj=False), truth)) > 0.2
    for surface in (fname, bem, bem["surfs"][0]):
        head = {"model": "shell", "surface": surface, "trans": trans, "proj": False}
        assert np.median(errors(lead_fields(info, positions, **head), truth)) < 0.1


def test_a_coarse_skull_gets_fewer_harmonics(data_dir):
    folder = data_dir / "anatomy"
    info = mne.io.read_info(folder / "sample-info.fif")
    info = mne.pick_info(info, mne.pick_types(info, "mag", exclude=())[::4])
    trans = folder / "sample_audvis_trunc-trans.fif"
    fine = mne.read_bem_surfaces(folder / "sample-1280-bem.fif")[0]
    rr = fine["rr"][:162]  # the vertices of MNE's ico-2 come first
    directions = rr - rr.mean(axis=0)
    hull = ConvexHull(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    coarse = {"rr": rr, "tris": outwards(directions, hull.simplices)}
    skull = inner_skull(fine, trans, info)
    positions = skull.centre + 0.8 * (skull.points[::20] - skull.centre)
    gain, truth = (
        lead_fields(info, positions, model="shell", surface=s, trans=trans, proj=False)
        for s in (coarse, fine)
    )
    assert np.median(errors(gain, truth)) < 0.04


def test_a_freesurfer_surface_is_in_millimetres(tmp_path):
    mesh = ball()
    mne.write_surface(tmp_path / "inner_skull.surf", 1000 * mesh["rr"], mesh["tris"])
    trans = mne.Transform("head", "mri", translation(0, 0.01, 0))
    skull = inner_skull(tmp_path / "inner_skull.surf", trans, rn.dros37_info())
    assert_allclose(skull.centre, ORIGIN - (0, 0.01, 0), atol=1e-4)
    assert_allclose(skull.depth(skull.centre + np.eye(3) * 0.07), 0.01, atol=5e-4)


@pytest.mark.parametrize("size", [0.75, 1.05])
def test_the_template_follows_the_head_shape_despite_stray_points(size):
    change = translation(0.002, -0.003, 0.004) @ rotation(0.05, 0, -0.03)
    change = change @ scaling(*size * np.array([0.96, 1.04, 1.0]))
    to_head = change @ np.linalg.inv(head_to_mri("fsaverage"))
    scalp, mesh = (
        mne.read_bem_surfaces(FSAVERAGE / f"fsaverage-{name}.fif")[0]
        for name in ("head", "inner_skull-bem")
    )
    marks = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif")[0]
    points = apply_trans(to_head, scalp["rr"][::7])
    points = points[points[:, 2] > 0]
    points[::20] *= 1.5
    lpa, nasion, rpa = apply_trans(to_head, [mark["r"] for mark in marks])
    nose = nasion + np.linspace((0, 0.005, -0.01), (0, 0.03, -0.04), len(points) // 2)
    points = np.vstack([points, nose])
    montage = mne.channels.make_dig_montage(
        None, nasion, lpa, rpa, points, None, "head"
    )
    info = rn.dros37_info().set_montage(montage)
    truth = Skull.of(apply_trans(to_head, mesh["rr"]), mesh["tris"])
    fitted = inner_skull("auto", None, info)
    assert np.abs(truth.depth(fitted.points)).mean() < 0.002
    del info["dig"][3:]
    with pytest.warns(rn.RefnoiseWarning, match="fiducials alone"):
        fitted = inner_skull("auto", None, info)
    assert_allclose(fitted.radius, truth.radius, rtol=0.05)
    assert_allclose(*(np.ptp(s.points, axis=0) for s in (fitted, truth)), rtol=0.05)


def test_a_source_outside_the_skull_has_no_field():
    with pytest.warns(rn.RefnoiseWarning, match="1 source outside"):
        gain = lead_fields(
            rn.dros37_info(), [(0, 0, 0.1), (0, 0, 0.13)], model="shell", surface=ball()
        )
    assert gain[:, 0].any() and not gain[:, 1].any()


@pytest.mark.parametrize(
    "params, message",
    [
        ({"surface": ball(80)}, "millimetres"),
        ({"surface": ball(0.14)}, "sensors lie inside"),
        ({"surface": ball() | {"coord_frame": FIFF.FIFFV_COORD_MRI}}, "needs trans"),
        ({"surface": ball() | {"tris": ball()["tris"][:1200]}}, "must be closed"),
        ({"surface": ball() | {"id": FIFF.FIFFV_BEM_SURF_ID_HEAD}}, "no inner skull"),
        ({"surface": "missing-bem.fif"}, "Cannot read the surface"),
        ({"surface": ball(), "model": "sphere"}, "model='shell'"),
    ],
)
def test_unusable_surfaces_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        lead_fields(rn.dros37_info(), POSITIONS, **{"model": "shell"} | params)
