"""Awkward recordings: lost rank, few samples, gaps, and input to refuse."""

import logging

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import mne_refnoise as rn
from mne_refnoise.beamformer import scan as scanner
from mne_refnoise.core.recording import Recording
from mne_refnoise.simulation.phantom import simulate_phantom


@pytest.fixture(scope="module")
def neuromag(data_dir):
    info = (
        mne.io.read_raw(data_dir / "meg/141027_cropped_90Hz_raw.fif").pick("meg").info
    )
    info["dev_head_t"] = mne.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.04)
    )
    return info


@pytest.mark.parametrize("loss", ["SSP", "applied SSP", "SSS", "noise_cov"])
def test_mixed_types_with_lost_rank(scene, neuromag, rng, tmp_path, loss):
    raw = scene.raw([(scene.first, 3 * rng.standard_normal(1600))], neuromag)
    params, rank = {}, 295
    if loss == "applied SSP":
        raw.apply_proj()
    elif loss == "noise_cov":
        room = scene.raw([(scene.first, np.zeros(3000))], neuromag, seed=5).apply_proj()
        params = {"noise_cov": mne.compute_raw_covariance(room)}
    elif loss == "SSS":
        basis, inverse, _, inner = mne.preprocessing.compute_maxwell_basis(
            raw.del_proj().info, scene.origin, regularize=None, verbose="error"
        )
        raw[:] = basis[:, :inner] @ inverse[:inner] @ raw.get_data()
        raw.save(tmp_path / "sss_raw.fif")  # single precision blurs the zeros
        raw, rank = mne.io.read_raw(tmp_path / "sss_raw.fif"), 80
    sam = scene.sam(**params).fit(raw)
    assert sam.rank_ == rank
    assert scene.error(sam, scene.first) < 0.007
    if loss != "SSS":
        floors = [sam.noise_floor_[kind] for kind in ("mag", "grad")]
        assert_allclose(floors, [5e-15, 3e-13], rtol=0.06)


def test_mixed_types_and_projectors_agree_with_mnes_beamformer(scene, neuromag, rng):
    raw = scene.raw([(scene.first, 3 * rng.standard_normal(1600))], neuromag)
    raw.apply_proj()
    space = mne.setup_volume_source_space(pos=30.0, sphere=(*scene.origin, 0.08))
    forward = scene.forward(raw.info, space)
    cov, noise = mne.compute_raw_covariance(raw), mne.make_ad_hoc_cov(raw.info)
    filters = mne.beamformer.make_lcmv(
        raw.info, forward, cov, 0, noise, None, "max-power", "info", "nai", True
    )
    sam = scene.sam(sources=space, mu=0, noise_cov=noise, noise_floor="smallest")
    expected = mne.beamformer.apply_lcmv_cov(cov, filters).data
    assert_allclose(sam.fit(cov, raw.info).image("pseudo_z").data, expected, rtol=1e-6)


def test_an_empty_room_with_no_head_position(data_dir):
    raw = mne.io.read_raw(data_dir / "meg/141027_cropped_90Hz_raw.fif")
    with pytest.warns(rn.RefnoiseWarning) as caught:
        sam = rn.SAM(sources=0.02).fit(raw)
    assert "device frame" in str(caught[0].message)
    assert np.linalg.norm(sam.origin_) < 0.03
    assert 0.3 < np.median(sam.image().data) < 3


@pytest.mark.parametrize("window", [{}, {"tmax": 0.1}, {"band": (12, 14)}])
def test_rank_lost_without_a_record_is_found(scene, window):
    raw = simulate_phantom(scene.first, duration=4).pick("meg", exclude="bads")
    lost = np.linalg.qr(np.random.default_rng(3).standard_normal((38, 3)))[0]
    data = raw.get_data() + 1e-11 * np.random.default_rng(1).standard_normal((38, 1))
    raw[:] = (data - lost @ (lost.T @ data)).astype(np.float32)  # as FIF stores it
    sam = scene.sam(sources=0.005, **window).fit(raw)
    assert sam.rank_ == 35
    assert scene.error(sam, scene.first) < 0.005


@pytest.mark.parametrize("params", [{"duration": 12 / 256}, {"noise": 0}])
def test_a_singular_covariance_still_localises(scene, params):
    raw = simulate_phantom(scene.first, **params)
    sam = scene.sam(sources=0.005).fit(raw)
    assert sam.rank_ == 38
    assert scene.error(sam, scene.first) < 0.005
    if "duration" in params:
        assert_allclose(sam.noise_floor_["mag"], 5e-15, rtol=0.2)
        numbered = scene.sam(sources=0.03, mu=1).fit(simulate_phantom(duration=0.16))
        assert_allclose(numbered.noise_floor_["mag"], 5e-15, rtol=0.2)
    else:
        assert sam.noise_floor_["mag"] < 0.1 * raw.get_data().std()
    with pytest.raises(ValueError, match="mu=0 needs an invertible"):
        scene.sam(mu=0).fit(raw)


def test_a_narrow_band_has_few_independent_samples(scene):
    raw = simulate_phantom(scene.first, duration=4)
    floor = scene.sam(sources=0.03, band=(11, 15)).fit(raw).noise_floor_["mag"]
    assert_allclose(floor, 5e-15 * np.sqrt(4 / 128), rtol=0.2)


def test_a_noise_cov_of_lower_rank_or_few_samples_still_localises(scene, phantom, rng):
    room = simulate_phantom(peak_to_peak=0, duration=8, seed=4)
    brief = mne.compute_raw_covariance(room, tmax=0.1, tstep=0.1, verbose="error")
    with pytest.warns(rn.RefnoiseWarning, match="shrunk"):
        assert scene.error(scene.sam(noise_cov=brief).fit(phantom), scene.first) < 0.008
    lost = np.linalg.qr(rng.standard_normal((38, 3)))[0]
    room.pick("meg", exclude="bads")
    room.apply_function(lambda x: x - lost @ (lost.T @ x), channel_wise=False)
    sam = scene.sam(noise_cov=mne.compute_raw_covariance(room)).fit(phantom)
    assert sam.rank_ == 35 and scene.error(sam, scene.first) < 0.008


def test_the_gaps_of_a_dead_channel_cost_no_data(scene, phantom):
    expected = scene.sam(sources=0.03).fit(phantom.copy().drop_channels("x1")).image()
    phantom[0, :], phantom[0, 100:200] = 0, np.nan
    with pytest.warns(rn.RefnoiseWarning, match="x1: flat"):
        assert_allclose(
            scene.sam(sources=0.03).fit(phantom).image().data, expected.data
        )


def test_a_head_shape_in_the_wrong_unit_is_not_used(phantom):
    for point in phantom.info["dig"]:
        point["r"] *= 10
    with pytest.warns(rn.RefnoiseWarning, match="no usable digitised"):
        assert_allclose(rn.SAM(sources=0.03).fit(phantom).origin_, (0, 0, 0.04))


@pytest.mark.parametrize("size", [1e-12, 1e-9])
def test_loud_interference_hides_neither_source_nor_floor(scene, phantom, rng, size):
    mains = np.outer(rng.standard_normal(40), np.sin(2 * np.pi * 60 * phantom.times))
    phantom[:] = phantom.get_data() + size * mains
    sam = scene.sam(sources=0.005).fit(phantom)
    assert scene.error(sam, scene.first) < 0.005
    assert_allclose(sam.noise_floor_["mag"], 5e-15, rtol=0.1)


def test_bad_spans_nan_flat_channels_and_references_stay_out(scene):
    raw = simulate_phantom(scene.first, info=rn.dros37_info(), duration=2)
    sam = scene.sam(sources=0.02)
    expected = clone(sam).fit(raw.copy().drop_channels("MEG 003").crop(0, 0.998))
    raw[2, :], raw[37:, :], raw[5, 500:750], raw[7, 750:] = 1e-12, 1.0, np.nan, 1e-9
    raw.set_annotations(mne.Annotations(1.5, 0.5, "BAD_jump"))
    before = raw.get_data()
    with pytest.warns(rn.RefnoiseWarning, match="MEG 003: flat"):
        sam.fit(raw)
    assert_allclose(sam.image().data, expected.image().data, rtol=1e-6)
    courses = sam.transform(raw, [5]).get_data()[0]
    assert_array_equal(np.isnan(courses), np.isnan(before[5]))
    assert_array_equal(raw.get_data(), before)


def test_the_band_chooses_the_source_however_the_data_are_read(
    scene, tmp_path, monkeypatch
):
    slow, fast = 8 * np.sin(2 * np.pi * np.outer([10, 40], np.arange(8000) / 256))
    scene.raw([(scene.first, slow), (scene.second, fast)]).save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw(tmp_path / "a_raw.fif")
    for band, position in [((None, 15), scene.first), ((30, 50), scene.second)]:
        whole = scene.sam(band=band).fit(raw.copy().load_data())
        assert scene.error(whole, position) < 0.007
    whole.set_params(sources=0.02).fit(raw.copy().load_data())
    kurtosis = whole.image("kurtosis").data
    monkeypatch.setattr(Recording, "chunk_size", 300)
    chunked = clone(whole).fit(raw)
    assert not raw.preload
    assert_allclose(chunked.image().data, whole.image().data, rtol=1e-5)
    assert_allclose(chunked.image("kurtosis").data, kurtosis, atol=1e-4)


def test_the_grid_fills_the_head_shape_and_is_finite_at_its_centre(phantom):
    sam = rn.SAM(sources=0.01, control=(0, 0.5)).fit(phantom)
    depths = np.linalg.norm(sam.positions_ - (0, 0, 0.04), axis=1)
    assert 0.095 < depths.max() <= 0.099 and sam.positions_[:, 2].max() < 0.131
    wider = rn.SAM(sources=0.01, radius=0.12).fit(phantom)
    assert wider.positions_[:, 2].max() < 0.14  # the height of the sensors
    sam = clone(sam).set_params(origin=(0, 0, 0.04)).fit(phantom)
    for kind in ("normalized", "power", "pseudo_z", "pseudo_f", "kurtosis"):
        values = sam.image(kind).data[:, 0]
        assert_array_equal(np.flatnonzero(values == 0), [depths.argmin()])
        assert np.isfinite(values).all()


def test_threads_change_nothing_and_long_scans_show_progress(
    scene, phantom, monkeypatch, capsys
):
    monkeypatch.setattr(scanner, "_LONG_SCAN", 0)
    serial = scene.sam(radius=0.1, n_jobs=1).fit(phantom)
    assert not capsys.readouterr().err
    threaded = scene.sam(radius=0.1, n_jobs=3, verbose=logging.INFO).fit(phantom)
    assert "100%" in capsys.readouterr().err
    assert_array_equal(threaded.image().data, serial.image().data)


@pytest.mark.filterwarnings("error::mne_refnoise.RefnoiseWarning")
def test_noise_cov_of_single_trials_is_scaled_for_an_average(scene, phantom):
    evoked = mne.EvokedArray(phantom.get_data(), phantom.info, nave=16)
    cov = mne.make_ad_hoc_cov(phantom.info, std={"mag": 20e-15})
    assert_allclose(scene.sam(noise_cov=cov).fit(evoked).noise_floor_["mag"], 5e-15)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"sources": 1e-5}, "GB of memory"),
        ({"sources": 1e-300}, "GB of memory"),
        ({"sources": 5}, "0.005 is 5 mm"),
        ({"sources": [[10, 20, 90]]}, "millimetres"),
        ({"sources": np.zeros((0, 3))}, r"\(n, 3\)"),
        ({"sources": "grid"}, "must be a spacing"),
        ({"origin": (0, 0)}, "origin must be"),
        ({"origin": "centre"}, "origin must be"),
        ({"model": "bem"}, "model must be"),
        ({"robust": 2}, "robust must be"),
        ({"kind": "t"}, "kind must be"),
        ({"mri": "T1.mgz"}, "Cannot read the MRI"),
        ({"mu": -1}, "mu must be"),
        ({"band": (30, 500)}, "band must be"),
        ({"band": (1e-9, 30)}, "too low"),
        ({"tmin": 30, "tmax": 50}, "within the data"),
        ({"control": "rest"}, "no condition 'rest'"),
        ({"control": (None, None)}, "active data hold fewer"),
        ({"noise_cov": "cov.fif"}, "noise_cov must be"),
        ({"picks": ["x1", "x2"]}, "at least 4"),
        ({"rank": 1}, "rank must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"trans": "missing-trans.fif"}, "trans must be"),
    ],
)
def test_absurd_parameters_are_refused_and_leave_no_fit(
    scene, phantom, params, message
):
    sam = scene.sam(sources=0.03).fit(phantom).set_params(**params)
    with pytest.raises((ValueError, TypeError), match=message):
        sam.fit(phantom)
    with pytest.raises(NotFittedError):
        sam.image()


def test_unusable_data_are_refused(scene, phantom):
    zeros = np.zeros((40, 100))
    for data, message in [
        (mne.io.RawArray(zeros, mne.create_info(40, 100, "eeg")), "needs MEG"),
        (mne.io.RawArray(zeros, mne.create_info(40, 100, "mag")), "no sensor geometry"),
        (mne.io.RawArray(zeros, phantom.info), "not flat"),
        (mne.io.RawArray(zeros * np.nan, phantom.info), "NaN"),
        (phantom.copy().set_annotations(mne.Annotations(0, 1, "BAD")), "annotated BAD"),
        (mne.make_ad_hoc_cov(phantom.info), "needs its Info"),
        (phantom.info, "needs a level"),
    ]:
        with pytest.raises(ValueError, match=message):
            scene.sam().fit(data)
    with pytest.raises(ValueError, match="compares two states"):
        scene.sam().fit(phantom).image("pseudo_t")


def test_another_compensation_grade_is_refused(scene, data_dir):
    raw = mne.io.read_raw(data_dir / "meg/ctf275_two_trials_raw.fif", preload=True)
    space = mne.setup_volume_source_space(pos=40.0, sphere=(*scene.origin, 0.07))
    sam = scene.sam(sources=scene.forward(raw.info, space)).fit(raw)
    raw.apply_gradient_compensation(3)
    for use in (sam.transform, sam.fit):
        with pytest.raises(ValueError, match="grade 0, but the data are at grade 3"):
            use(raw)
