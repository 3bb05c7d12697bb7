import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.reference.filtering import padding as prediction


@pytest.fixture(params=[rn.ReferenceRegression, rn.FDAF])
def model(request):
    return request.param(ref_picks="misc")


def with_extra_reference(raw, samples):
    extra = mne.io.RawArray([samples], mne.create_info(["extra"], 200.0, "misc"))
    return raw.copy().add_channels([extra])


@pytest.mark.parametrize(
    "make, problem",
    [
        (lambda refs: np.full_like(refs[0], 7.0), "flat"),
        (lambda refs: 5 - 3 * refs[1], "duplicated"),
        (lambda refs: np.cumsum(refs[0]).clip(-50, 50), "saturated"),
        (lambda refs: np.nan * refs[0], "NaN"),
    ],
)
def test_useless_reference_is_dropped(mixture, model, make, problem):
    raw, *_ = mixture()
    expected = model.fit_transform(raw).get_data("mag")
    raw = with_extra_reference(raw, make(raw.get_data("misc")))
    with pytest.warns(rn.RefnoiseWarning, match=f"{problem}.*extra|extra.*{problem}"):
        model.fit(raw)
    assert model.ref_names_ == ["r0", "r1", "r2"]
    assert_allclose(model.transform(raw).get_data("mag"), expected, atol=1e-9)


@pytest.mark.parametrize(
    "fname, message",
    [
        ("ArtificalSignalData_Yokogawa_1khz.con", "All references are flat"),
        ("010409_Motor_task_coregist-export_tiny_1s.con", "no reference channels"),
    ],
)
def test_no_reference_left(data_dir, fname, message):
    with pytest.raises(ValueError, match=f"{message}.*ref_picks"):
        rn.FDAF().fit(rn.read_recording(data_dir / "meg" / fname))


@pytest.mark.parametrize("in_fit", [True, False])
def test_a_jump_in_a_reference_does_not_reach_the_output(room, in_fit):
    setting = room()
    jumping = setting.test.copy()
    jumping[39, 7000:] = jumping.get_data([39], 7000) + 2e-8
    expected = rn.FDAF().fit_transform(setting.test).get_data("mag")
    with pytest.warns(rn.RefnoiseWarning, match="1 jump.*REF 040 at 14.0 s"):
        model = rn.FDAF().fit(jumping if in_fit else setting.test)
        cleaned = model.transform(jumping).get_data("mag")
    assert np.std(cleaned - expected) < 0.5 * setting.truth.std()


def test_a_step_of_the_field_itself_is_cancelled(mixture):
    raw, truth, weights = mixture()
    step = np.array([3000.0, 0, 0])
    raw[:, 2000:] = raw.get_data(start=2000) + np.r_[weights @ step, step][:, None]
    cleaned = rn.ReferenceRegression(ref_picks="misc").fit_transform(raw)
    assert np.std(cleaned.get_data("mag") - truth, axis=1).max() < 0.1


def test_brief_saturation_is_left_out_and_named(mixture, model):
    raw, truth, _ = mixture()
    raw[5, 1000:1200] = 80.0
    with pytest.warns(rn.RefnoiseWarning, match="saturated: r0 at 4.9-6.1 s"):
        cleaned = model.fit_transform(raw).get_data("mag")
    assert np.std((cleaned - truth)[:, 2000:], axis=1).max() < 0.3


def test_a_derived_reference_is_noticed(mixture):
    raw, *_ = mixture()
    raw = with_extra_reference(raw, raw.get_data("mag").mean(axis=0))
    with pytest.warns(rn.RefnoiseWarning, match="extra: derived from the signal"):
        rn.ReferenceRegression(ref_picks="misc").fit(raw)


def test_reference_that_fails_after_the_fit(mixture, model):
    raw, *_ = mixture()
    model.fit(raw)
    raw[5, :] = 0.0
    with pytest.warns(rn.RefnoiseWarning, match="r0: flat here"):
        model.transform(raw)
    raw.info["bads"] = ["r0"]
    with pytest.raises(ValueError, match="r0, which are marked as bad"):
        model.transform(raw)


def test_overlap_and_all_bad(mixture, model):
    raw, *_ = mixture()
    with pytest.raises(ValueError, match="overlap in r0"):
        rn.FDAF(picks=["a", "r0"], ref_picks=["r0"]).fit(raw)
    assert rn.FDAF(picks="meg", ref_picks=["a"]).fit(raw).ch_names_ == [*"bcde"]
    raw.annotations.append(0, 100, "BAD")
    with pytest.raises(ValueError, match="whole recording is annotated BAD"):
        model.fit(raw)


def test_unit_of_each_reference_does_not_matter(room):
    raw = room().test
    scaled = raw.copy()
    scaled[37:, :] = raw.get_data("ref_meg") * np.logspace(-3, 3, 11)[:, np.newaxis]
    results = [rn.FDAF().fit_transform(inst).get_data("mag") for inst in (raw, scaled)]
    assert_allclose(*results, rtol=0, atol=1e-18)


def test_projected_data_stay_projected(room):
    raw = room().test.copy()
    model = rn.FDAF().fit(raw)
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=2, n_grad=0, n_eeg=0))
    expected = model.transform(raw).apply_proj().get_data("mag")
    cleaned = model.transform(raw.apply_proj()).get_data("mag")
    assert_allclose(cleaned, expected, rtol=0, atol=1e-20)


def test_prediction_carries_on_mains_and_drift():
    t = np.arange(2100) / 500
    wave = np.sin(2 * np.pi * 59.9 * t) + 3 * t + 1e3
    history = wave[np.newaxis, :2000] + np.random.default_rng(0).normal(0, 1e-3, 2000)
    reflections = prediction.fit_predictor(history[:, np.newaxis], 75)
    future = prediction.continuation(
        history, prediction.error_filters(reflections), 100
    )
    assert_allclose(future[0], wave[2000:], rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "rows, times, size",
    [
        ([39], slice(7000, None), 1.0),
        (list(range(37, 48)), slice(7000, None), 2.0),
        ([38], slice(7000, 7001), 1e4),
    ],
    ids=["small jump", "all jump", "spike"],
)
def test_faults_beneath_the_mains_are_mended(room, rows, times, size):
    setting = room()
    model = rn.FDAF().fit(setting.train)
    data = setting.test.get_data()
    data[rows, times] += size * data[rows].std()
    with pytest.warns(rn.RefnoiseWarning, match=f"{len(rows)} jump"):
        cleaned = model.transform(mne.io.RawArray(data, setting.test.info))
    error = cleaned.get_data("mag") - model.transform(setting.test).get_data("mag")
    assert error.std() < 2 * setting.truth.std() < 0.05 * setting.before.std()


def test_clipped_peaks_are_noticed(room):
    raw = room().test.copy()
    samples = raw.get_data([39])
    raw[39, :] = samples.clip(None, np.quantile(samples, 0.99))
    with pytest.warns(rn.RefnoiseWarning, match="saturated.*REF 040"):
        rn.FDAF().fit(raw)


@pytest.mark.filterwarnings("ignore:Leaving", "ignore:.*raised the noise")
@pytest.mark.parametrize(
    "method",
    [rn.AutoDenoiser, rn.FDAF, rn.ReferenceRegression, rn.SyntheticGradiometer],
)
def test_broken_signal_channels_spoil_no_others(room, method):
    raw = room(24.0).train.copy().pick([*range(10), 37, 38, 39])
    expected = method().fit_transform(raw).get_data()[3:10].std(axis=1)
    data = raw.get_data()
    data[0, 5000:] += 100 * data[0].std()
    data[1, ::100] = np.nan
    data[2] = 0
    cleaned = method().fit_transform(mne.io.RawArray(data, raw.info)).get_data()
    assert_allclose(cleaned[3:10].std(axis=1), expected, rtol=0.25)
    assert not cleaned[2].any()


def test_a_shifted_baseline_is_announced(room):
    raw = room().test
    epochs = mne.Epochs(raw, mne.make_fixed_length_events(raw), None, -0.2, 0.7)
    with pytest.warns(rn.RefnoiseWarning, match="apply_baseline"):
        rn.FDAF().fit_transform(epochs)


def test_a_stimulators_spike_in_all_references_is_no_fault(room):
    data = room().test.get_data()
    data[37:, 7000] += 100 * data[37:].std()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rn.FDAF().fit(mne.io.RawArray(data, room().test.info))


def test_a_sliding_fit_names_a_gap_in_a_reference(mixture):
    raw, *_ = mixture()
    raw[5, 1000] = np.nan
    with pytest.warns(rn.RefnoiseWarning, match="References hold NaN"):
        rn.ReferenceRegression(ref_picks="misc", window=4).fit_transform(raw)


@pytest.mark.filterwarnings("error")
def test_a_join_that_is_annotated_a_sample_early_is_no_fault(mixture):
    raw, *_ = mixture(n_refs=1)
    raw[:, 3001:] = raw.get_data(start=3001) + np.repeat([[100], [1e5]], [5, 1], 0)
    raw.annotations.append(15, 0, "EDGE boundary")
    rn.ReferenceRegression(ref_picks="misc").fit(raw)


def test_mains_that_is_clipped_for_a_sample_or_two_is_noticed(mixture):
    raw, *_ = mixture()
    hum = 500 * np.sin(2 * np.pi * 49.9 * raw.times) + raw.get_data("r0")[0]
    raw = with_extra_reference(raw, hum.clip(-450, 450))
    with pytest.warns(rn.RefnoiseWarning, match=r"saturated \(extra\)"):
        rn.ReferenceRegression(ref_picks="misc").fit(raw)


def test_spikes_leave_the_level_as_it_was_and_too_many_are_named(mixture, monkeypatch):
    raw, truth, _ = mixture()
    model = rn.ReferenceRegression(ref_picks="misc").fit(raw)
    raw[5, :] = raw.get_data("r0") + 1e4 * np.isin(range(6000), range(450, 6000, 200))
    with pytest.warns(rn.RefnoiseWarning, match="Ignoring 28 jumps"):
        left = model.transform(raw).get_data("mag") - truth
    assert np.median(np.abs(left)) < 0.3
    monkeypatch.setattr("mne_refnoise.reference.filtering.screening._MOST_JUMPS", 27)
    with pytest.warns(rn.RefnoiseWarning) as caught:
        model.transform(raw)
    assert any("28 times, and only the first 27" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("error")
def test_a_computed_sine_and_a_machine_that_starts_have_no_jumps(mixture):
    raw, *_ = mixture()
    raw[5, :] = np.sin(2 * np.pi * 59.98 * raw.times) * (100 + np.abs(raw.times - 20))
    raw[6, 2000:2200] = 100 * raw.get_data("r1", 4000, 4200)
    rn.ReferenceRegression(ref_picks="misc").fit(raw)


def test_a_field_at_the_references_alone_shows_what_is_subtracted(mixture):
    raw, *_ = mixture()
    model = rn.ReferenceRegression(ref_picks="misc").fit(raw)
    raw[:5, :] = 0
    expected = -model.weights_ @ raw.get_data("misc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(model.transform(raw).get_data("mag"), expected, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_square_wave_that_follows_the_mains_is_a_sound_reference(mixture):
    raw, truth, _ = mixture(n_refs=1)
    phase = 2 * np.pi * 49.9 * raw.times
    raw[:, :] = np.vstack([truth + 10 * np.sin(phase), np.sin(phase + 1) > 0])
    assert rn.FDAF(ref_picks="misc").fit_transform(raw).get_data("mag").std() < 4
