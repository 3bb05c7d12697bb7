import mne
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields
from mne_refnoise.core.jit import compiled
from mne_refnoise.sensors.coils import coils_from_info

ORIGIN = np.array([0.002, -0.003, 0.04])
POSITIONS = ORIGIN + np.random.default_rng(0).uniform(-0.035, 0.035, (150, 3))


def mne_gain(info, **options):
    normals = np.tile([0.0, 0.0, 1.0], (len(POSITIONS), 1))
    space = mne.setup_volume_source_space(pos={"rr": POSITIONS, "nn": normals})
    sphere = mne.make_sphere_model(ORIGIN, None)
    forward = mne.make_forward_solution(info, None, space, sphere, eeg=False, **options)
    return forward["sol"]["data"].reshape(-1, len(POSITIONS), 3)


def assert_same_gain(ours, theirs):
    scale = np.abs(theirs).max(axis=(1, 2), keepdims=True)
    assert_allclose(ours / scale, theirs / scale, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "name, ignore_ref",
    [
        ("ctf151_somatosensory-ave.fif", False),
        ("141027_cropped_90Hz_raw.fif", False),
        ("Example_RICOH160-1_10020-export_anonymyze.con", True),
        ("bti248_raw.fif", False),
    ],
)
def test_sphere_agrees_with_mne(data_dir, name, ignore_ref):
    info = rn.read_recording(data_dir / "meg" / name).info
    if info["dev_head_t"] is None:
        info["dev_head_t"] = mne.Transform("meg", "head")
    ours = lead_fields(info, POSITIONS, origin=ORIGIN, proj=False)
    assert_same_gain(ours, mne_gain(info, ignore_ref=ignore_ref))


@pytest.mark.parametrize("make_info", [rn.dros37_info, rn.dros40_info])
def test_sphere_agrees_with_mne_on_dros(make_info):
    with rn.use_dros_coils():
        theirs = mne_gain(make_info())
    assert_same_gain(lead_fields(make_info(), POSITIONS, origin=ORIGIN), theirs)


def test_projectors_act_as_they_do_on_data(data_dir):
    raw = mne.io.read_raw(data_dir / "meg/141027_cropped_90Hz_raw.fif").pick("meg")
    raw.info["bads"] = raw.ch_names[5:7]
    plain = lead_fields(raw.info, POSITIONS, proj=False)
    field = mne.EvokedArray(plain.reshape(306, -1), raw.info).apply_proj()
    assert_same_gain(lead_fields(raw.info, POSITIONS), field.data.reshape(plain.shape))


def test_compensation_without_references_warns(data_dir):
    evoked = mne.read_evokeds(data_dir / "meg/ctf151_somatosensory-ave.fif")[0]
    evoked.pick(mne.pick_types(evoked.info, meg=True, ref_meg=False), verbose="error")
    with pytest.warns(rn.RefnoiseWarning, match="grade 3"):
        lead_fields(evoked.info, POSITIONS)


@pytest.mark.parametrize("model", ["current", "magnetic"])
def test_free_space_models_follow_the_papers_equations(model):
    info = rn.dros40_info()
    coils = coils_from_info(info, info["ch_names"], info["dev_head_t"]["trans"])
    # More than one tile of the kernel, with the origin and the axes among them.
    positions = box_grid([-0.06] * 3, [0.06] * 3, 0.015)
    gain = lead_fields(info, positions, model=model).transpose(1, 0, 2)
    moments = np.eye(3)[np.newaxis]
    for position, ours in zip(positions, gain, strict=True):
        offset = (coils.points - position)[:, :, np.newaxis]
        distance = np.linalg.norm(offset, axis=1, keepdims=True)
        if model == "current":
            field = np.cross(moments, offset, axis=1)
        else:
            field = 3 * offset * offset.transpose(0, 2, 1) / distance**2 - moments
        expected = 1e-7 * coils.measure(field / distance**3)
        assert_allclose(ours, expected, atol=1e-10 * np.abs(expected).max())


def test_the_centre_and_a_point_on_a_coil_are_finite():
    info = rn.dros37_info()
    gain = lead_fields(info, [(0, 0, 0.04), (0, 0, 0.165)])
    assert not gain[:, 0].any() and np.isfinite(gain).all()


def test_dros40_measures_tangential_gradients(tmp_path):
    mne.io.write_info(tmp_path / "info.fif", rn.dros40_info())
    info = mne.io.read_info(tmp_path / "info.fif")
    coils = coils_from_info(info, info["ch_names"])
    height = coils.points[:, 2, np.newaxis, np.newaxis]
    assert_allclose(coils.measure(np.eye(3) + 0 * height), 0, atol=1e-12)
    expected = -0.04 * np.repeat(np.eye(3)[:2], 20, axis=0)
    assert_allclose(coils.measure(np.eye(3) * height), expected, atol=1e-8)
    # A square loop of side a averages z squared to a**2 / 12 above its centre's.
    lower = coils.points[:4, 2]
    assert_allclose([lower.mean(), lower.var()], [0.1, 0.012**2 / 12], rtol=1e-5)


def test_a_kernel_runs_where_nothing_can_be_cached(monkeypatch):
    # With this locator alone, Numba finds no folder for an ordinary file.
    if not hasattr(numba.config, "CACHE_LOCATOR_CLASSES"):
        pytest.skip("this Numba cannot be told where to look for a cache")
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "IPythonCacheLocator")

    def increment(number):
        return number + 1

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(increment)
    assert compiled()(increment)(1) == 2
