"""Lead fields after a cleaning."""

from contextlib import nullcontext

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields

PLACE, MOMENT = np.array([0.031, -0.022, 0.093]), 20e-9


def source(info, n_times):
    """Return a 20 Hz rhythm, and its field at every channel, references included."""
    as_signal = info.copy()
    for channel in as_signal["chs"]:
        channel["kind"] = mne.io.constants.FIFF.FIFFV_MEG_CH
    direction = np.cross(PLACE - (0, 0, 0.04), (0, 1, 0))
    pattern = (
        lead_fields(as_signal, PLACE)[:, 0] @ direction / np.linalg.norm(direction)
    )
    noise = np.random.default_rng(0).standard_normal(n_times)
    course = mne.filter.filter_data(noise, info["sfreq"], 18, 26, method="iir")
    course *= MOMENT / course.std()
    return course, np.outer(pattern, course)


def kept(sam, data, course, points):
    return abs(sam.transform(data, points).get_data()[0] @ course) / (course @ course)


@pytest.mark.parametrize("n_axes", [1, 2])
def test_opms_in_a_noisy_room_give_place_and_amplitude(scene, n_axes):
    info = rn.simulation.opm_info(64, n_axes, 250.0)
    room = rn.simulation.simulate_opm_room(30, info=info, room=11).raw
    course, data = source(room.info, room.n_times)
    raw = mne.io.RawArray(room.get_data() + data, room.info)
    model = rn.ArrayDenoiser()
    warning = pytest.warns(rn.RefnoiseWarning, match="altering the brain")
    with warning if n_axes == 1 else nullcontext():
        cleaned = model.fit_transform(raw)
    grid = box_grid((0, -0.052, 0.06), (0.056, 0.008, 0.108), 0.004)
    sam = scene.sam(sources=grid, band=(12, 35), cleaning=model).fit(cleaned)
    assert scene.error(sam, PLACE) < 0.005
    assert 0.85 < kept(sam, cleaned, course, sam.peaks(count=1)) < 1.15


@pytest.fixture
def regressed():
    """A source that the references see, and a regression that takes much of it."""
    info = rn.dros37_info(250)
    course, data = source(info, 2000)
    noise = 1e-14 * np.random.default_rng(1).standard_normal(data.shape)
    # Interference that has the source's pattern at the sensors, and is twice as large
    # at the references: subtracting it halves the source.
    pattern = data[:, 0] / np.abs(data[:, 0]).max() * np.repeat([1, 2], [37, 11])
    interference = 1e-11 * np.random.default_rng(2).standard_normal(2000)
    room = mne.io.RawArray(np.outer(pattern, interference) + noise, info)
    room.info["bads"] = ["MEG 005"]
    raw = mne.io.RawArray(room.get_data() + data, room.info)
    return raw, rn.ReferenceRegression().fit(room), course


def test_the_references_share_is_allowed_for_saved_and_cloned(
    scene, regressed, tmp_path
):
    raw, model, course = regressed
    cleaned = model.transform(raw)
    params = {"sources": [PLACE], "noise_cov": mne.make_ad_hoc_cov(raw.info)}
    assert abs(kept(scene.sam(**params).fit(cleaned), cleaned, course, [0]) - 1) > 0.2
    sam = clone(scene.sam(cleaning=model, **params)).fit(cleaned)
    assert_allclose(kept(sam, cleaned, course, [0]), 1, atol=0.05)
    sam.save(tmp_path / "sam.npz")
    assert sam.cleaning is model
    again = rn.read_model(tmp_path / "sam.npz")
    for _ in range(2):
        assert_allclose(again.transform(cleaned).data, sam.transform(cleaned).data)
        again.fit(cleaned)
    with pytest.raises(ValueError, match="for 1 to 45 Hz only"):
        again.set_params(band=(5, 9)).fit(cleaned)
    second = rn.ReferenceRegression().fit(cleaned)
    both = second.transform(cleaned)
    sam.set_params(cleaning=[model, second]).fit(both)
    assert_allclose(kept(sam, both, course, [0]), 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*altering the brain:mne_refnoise.RefnoiseWarning")
def test_projectors_before_the_cleaning_are_allowed_for(scene):
    info = rn.simulation.opm_info(64, 1, 250.0)
    raw = rn.simulation.simulate_opm_room(12, info=info, room=11).raw
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info)).apply_proj()
    model = rn.ArrayDenoiser().fit(raw)
    sam = scene.sam(sources=[PLACE], cleaning=model).fit(model.transform(raw))
    projected = lead_fields(raw.info, PLACE)[:, 0] @ sam.orientations_.T
    probe = mne.EvokedArray(model.spatial_filter()[0] @ projected, raw.info)
    assert_allclose(sam.transform(probe).data, 1, rtol=1e-5)


def test_a_gain_calibration_leaves_the_lead_fields(scene, phantom, rng):
    gains = rng.uniform(0.8, 1.2, (40, 1))
    tone = 1e-12 * np.sin(2 * np.pi * 10 * np.arange(2560) / 256)
    noise = 5e-15 * rng.standard_normal((40, 2560))
    model = rn.GainCalibration().fit(
        mne.io.RawArray(gains * tone + noise, phantom.info)
    )
    mended = model.transform(mne.io.RawArray(gains * phantom.get_data(), phantom.info))
    sam = scene.sam(sources=[scene.first], cleaning=model).fit(mended)
    expected = scene.sam(sources=[scene.first]).fit(phantom).image()
    assert_allclose(sam.image().data, expected.data, rtol=0.05)


def test_doubtful_cleanings_are_named(scene, regressed):
    raw, model, _ = regressed
    cleaned, sam = model.transform(raw), scene.sam(sources=[PLACE], cleaning=model)
    with pytest.warns(rn.RefnoiseWarning, match="no note of ReferenceRegression"):
        sam.fit(raw)
    with pytest.warns(rn.RefnoiseWarning, match="taken as zero"):
        sam.fit(cleaned.copy().pick(range(37)))
    with pytest.warns(rn.RefnoiseWarning, match="correct_forward"):
        clone(sam).set_params(
            sources=scene.forward(raw.copy().pick(range(37)).info)
        ).fit(cleaned)
    with pytest.raises(ValueError, match="not fitted"):
        sam.set_params(cleaning=rn.FDAF()).fit(cleaned)
    with pytest.raises(TypeError, match="read_model"):
        sam.set_params(cleaning="model.npz").fit(cleaned)


def test_kit_references_have_no_geometry_and_change_nothing(scene, data_dir):
    raw = rn.read_recording(data_dir / "meg/MQKIT_125_2sec.con")
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    model = rn.ReferenceRegression()
    cleaned = model.fit_transform(raw)
    with pytest.warns(rn.RefnoiseWarning, match="taken as zero"):
        sam = scene.sam(sources=[PLACE], cleaning=model).fit(cleaned)
    assert_allclose(
        sam.image().data, scene.sam(sources=[PLACE]).fit(cleaned).image().data
    )
