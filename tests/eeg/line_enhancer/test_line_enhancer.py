import re
import warnings

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from mne_refnoise import AdaptiveLineEnhancer, RefnoiseWarning
from mne_refnoise.core.recording import Recording
from mne_refnoise.eeg.line_enhancer.prediction import (
    NLMS_GUARD,
    LinePredictor,
    Settings,
)
from mne_refnoise.simulation.clinical import simulate_clinical_eeg
from mne_refnoise.simulation.eyes import simulate_eyes

pytestmark = pytest.mark.filterwarnings("error::mne_refnoise.RefnoiseWarning")

FRONTAL = ["Fp1", "Fp2", "F3", "F4"]


def rhythmic(**options):
    defaults = {"ch_names": FRONTAL, "amplitude": 60e-6, "duration": 40, "sfreq": 125}
    return simulate_eyes("rhythmic", **defaults | options)


def mean_r(cleaned, truth, first=0):
    pairs = zip(cleaned[:, first:], truth[:, first:], strict=True)
    return np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs])


@pytest.mark.parametrize("n_channels, spacing", [(1, 1), (2, 1), (1, 3)])
@pytest.mark.parametrize("algorithm", ["lms", "nlms", "rls"])
def test_kernels_equal_padasip(algorithm, n_channels, spacing):
    filters = pytest.importorskip("padasip").filters
    n_taps, delay, step = 9, 4, 0.02
    noise = np.random.default_rng(0).standard_normal((n_channels, 1500))
    data = noise + np.sin(0.3 * np.arange(1500))
    setup = Settings(algorithm, n_taps, delay, spacing, step, 100.0, False, 0.0)
    ours = LinePredictor(setup, np.zeros((1, n_taps)), np.ones(n_channels), 0)
    predictions = ours(data)[0][:, setup.reach :]

    times = np.arange(setup.reach, data.shape[1])
    taps = data[:, times[:, None] - delay - spacing * np.arange(n_taps)]
    peer = {
        "lms": filters.FilterLMS(n_taps, mu=step / n_taps, w="zeros"),
        "nlms": filters.FilterNLMS(n_taps, mu=step, eps=NLMS_GUARD * n_taps, w="zeros"),
        "rls": filters.FilterRLS(n_taps, mu=1 - step, eps=1 / step, w="zeros"),
    }[algorithm]
    expected, _, history = peer.run(data[0, times], taps[0])
    assert_allclose(predictions[0], expected, atol=1e-9)
    assert_allclose(predictions[-1], np.sum(history * taps[-1], axis=1), atol=1e-9)
    assert_allclose(ours.weights[0], peer.w, atol=1e-9)


@pytest.mark.parametrize(
    "algorithm, sfreq",
    [("nlms", 100), ("nlms", 250), ("nlms", 2000), ("lms", 250), ("rls", 125)],
)
def test_defaults_remove_a_rhythm_from_new_data(algorithm, sfreq):
    model = AdaptiveLineEnhancer(algorithm=algorithm).fit(rhythmic(sfreq=sfreq).raw)
    new = rhythmic(sfreq=sfreq, seed=1, duration=20)
    assert mean_r(new.raw.get_data(), new.brain) < 0.45
    assert mean_r(model.transform(new.raw).get_data(), new.brain, 5 * sfreq) > 0.94


def test_shared_weights_do_as_well_as_each_channels_own():
    sim = rhythmic()
    models = [AdaptiveLineEnhancer(shared=shared) for shared in (True, False)]
    shared, own = (
        mean_r(model.fit_transform(sim.raw).get_data(), sim.brain, 625)
        for model in models
    )
    assert [len(model.weights_) for model in models] == [1, 4]
    assert shared > own - 0.01 > 0.93


def test_papers_test_on_real_eeg(data_dir):
    raw = mne.io.read_raw(data_dir / "eeg" / "test_raw.set", preload=True)
    raw.pick([0, 2, 3, 4]).filter(0.5, 30).crop(140, 155).resample(250)
    brain = raw.get_data()
    phase = 2 * np.pi * raw.times - np.deg2rad([0, 45, 45, 22.5])[:, None]
    eyes = np.array([1, 0.7, 0.7, 1])[:, None] * np.sin(phase)
    model = AdaptiveLineEnhancer(info=raw.info)
    cleaned = model.fit_transform(brain + eyes * np.sqrt(10 * brain.var() / eyes.var()))
    assert mean_r(cleaned, brain, 5 * 250) > 0.93
    with pytest.warns(RefnoiseWarning, match="no ocular rhythm"):
        assert mean_r(model.fit_transform(brain), brain) > 0.98


def test_clean_eeg_with_steady_alpha_is_kept():
    sim = simulate_eyes("none", ch_names=FRONTAL)
    data = sim.brain + 30e-6 * np.sin(2 * np.pi * 9 * sim.raw.times)
    with pytest.warns(RefnoiseWarning, match="BlinkFilter"):
        cleaned = AdaptiveLineEnhancer(info=sim.raw.info).fit_transform(data)
    assert mean_r(cleaned, data) > 0.99


def test_predicting_the_eeg_itself_is_reported():
    model = AdaptiveLineEnhancer(n_taps=16, delay=1 / 250, step=0.1)
    with pytest.warns(RefnoiseWarning, match="does not look ocular"):
        model.fit(simulate_eyes("none", duration=20, ch_names=["Fp1"]).raw)


def test_a_rhythm_at_the_back_of_the_head_is_reported():
    sim = rhythmic(ch_names=None)
    with pytest.warns(RefnoiseWarning, match="away from the eyes"):
        AdaptiveLineEnhancer(lead="O1", info=sim.raw.info).fit(
            sim.brain + sim.eyes[::-1]
        )


@pytest.mark.parametrize("end", [30, 30.25, 30.4])
@pytest.mark.parametrize("options", [{}, {"shared": False}, {"algorithm": "rls"}])
def test_no_ghost_when_the_rhythm_stops(options, end):
    sim = rhythmic(duration=70, amplitude=100e-6, seed=2)
    times = sim.raw.times
    data = sim.brain + sim.eyes * ((times < end) | (times > 50))
    model = AdaptiveLineEnhancer(info=sim.raw.info, **options)
    with pytest.warns(RefnoiseWarning, match=r"stops or changes at 29-3\d s"):
        error = model.fit_transform(data) - sim.brain
    assert np.abs(error[:2, (times > end) & (times < end + 4)]).max() < sim.brain.std()
    assert error[:, (times > 10) & (times < end - 1)].std() < 0.15 * sim.eyes.std()
    # No causal filter can know at once; then less is added than the EEG's own peaks.
    for each in error, model.online().process(data) - sim.brain:
        after = each[:, (times > end + 0.25) & (times < 50)]
        assert np.abs(after).max() < 3 * sim.brain.std()
        assert after.std() < 0.3 * sim.brain.std()
        assert each[:, times > 62].std() < 0.15 * sim.eyes.std()


@pytest.mark.parametrize("pause", [2.5, 20])
def test_a_brain_wave_that_continues_the_rhythm_is_kept(pause, monkeypatch):
    sim = simulate_eyes("none", duration=50, sfreq=100, ch_names=["Fp1"])
    times, wave = sim.raw.times, np.sin(2 * np.pi * sim.raw.times)
    brain = sim.brain + 80e-6 * wave * (times > 30) * (times < 30.4)
    data = brain + 100e-6 * wave * ((times < 30) | (times > 30 + pause))
    model = AdaptiveLineEnhancer(info=sim.raw.info).fit(data[:, :3000])
    with pytest.warns(RefnoiseWarning, match="stops or changes"):
        cleaned = model.transform(data)
    assert np.abs(cleaned - brain)[:, 3000:3040].max() < 30e-6
    assert_array_equal(cleaned[:, :2850], model.online().process(data)[:, :2850])
    monkeypatch.setattr(Recording, "chunk_size", 301)  # a chunk ends at the stop
    with pytest.warns(RefnoiseWarning, match="stops or changes"):
        assert_allclose(model.transform(data), cleaned, atol=1e-12)


@pytest.mark.parametrize("rate, amplitude, blink", [(0.3, 30e-6, 0), (1, 100e-6, 3e-4)])
def test_a_slow_rhythm_or_a_blink_is_no_stop(rate, amplitude, blink):
    sim = rhythmic(duration=80, rate=rate, amplitude=amplitude, ch_names=["Fp1"])
    rest = simulate_eyes(duration=80, sfreq=125, ch_names=["Fp1"], amplitude=blink).raw
    gated, textbook = (
        AdaptiveLineEnhancer(info=rest.info, highpass=highpass).fit_transform(
            rest.get_data() + sim.eyes
        )
        - rest.get_data()
        for highpass in (0.08, None)
    )
    assert gated[:, 625:].std() < 1.2 * textbook[:, 625:].std()


@pytest.mark.parametrize("nuisance", ["mains", "drift", "alpha"])
def test_a_rhythm_under_something_larger_is_found(nuisance):
    sim = rhythmic()
    times = sim.raw.times
    rest = (
        sim.brain
        + {
            "mains": 500e-6 * np.sin(2 * np.pi * 50 * times),
            "drift": 20e-6 * times,
            "alpha": 200e-6 * np.sin(2 * np.pi * 10 * times),
        }[nuisance]
    )
    model = AdaptiveLineEnhancer(info=sim.raw.info)
    error = (model.fit_transform(rest + sim.eyes) - rest)[:, 625:]
    assert model.removed_ == pytest.approx(1 - error.var() / sim.eyes.var(), abs=0.25)
    assert error.var() < 0.1 * sim.eyes.var()


def burst(times, freq, start, stop):
    cycles = 2 * np.pi * freq * times
    wave = np.sin(cycles) + 0.4 * np.cos(2 * cycles)
    return 150e-6 * wave * (times >= start) * (times < stop)


@pytest.mark.parametrize("eyes", ["rhythmic", "none"])
@pytest.mark.parametrize(
    "freq, ch_names", [(3, None), (3, ["Fp1"]), (1.6, None), (1.75, ["Fp1"])], ids=str
)
def test_a_seizure_that_the_fit_never_saw_is_reported(eyes, freq, ch_names):
    sim = simulate_eyes(eyes, sfreq=125, ch_names=ch_names, amplitude=60e-6)
    model = AdaptiveLineEnhancer(info=sim.raw.info)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found no ocular rhythm")
        model.fit(sim.raw)
    field = np.linspace(1, 0.5, len(sim.brain))
    seizure = np.outer(field, burst(sim.raw.times, freq, 30, 45))
    with pytest.warns(RefnoiseWarning, match=r"seizure|changes at 4[45]") as said:
        model.transform(sim.raw.get_data() + seizure)
    assert re.search(r"at (29|3\d)-4\d s.*seizure", str(said[-1].message))


@pytest.mark.parametrize("montage", ["mastoids", "bipolar"])
def test_short_seizures_amid_the_eyes_rhythm_are_reported(montage):
    options = {"montage": montage, "duration": 60, "sfreq": 100, "seed": 4}
    sim = simulate_clinical_eeg("spike-and-wave", eyes="none", **options)
    blinks = simulate_clinical_eeg([], **options).eyes
    field = blinks[:, np.abs(blinks[0]).argmax()]
    eyes = np.outer(80e-6 * field / field[0], np.sin(np.pi * sim.raw.times))
    model = AdaptiveLineEnhancer(info=sim.raw.info).fit(sim.brain - sim.waves + eyes)
    with pytest.warns(RefnoiseWarning, match="brain rhythm or a seizure"):
        model.transform(sim.brain + eyes)


def test_slow_waves_that_wax_and_wane_are_reported_without_a_scalp_pattern():
    sim = simulate_eyes("none", sfreq=100, duration=120, ch_names=["Fp1", "Fp2"])
    band = signal.butter(2, (0.7, 1), "band", fs=100, output="sos")
    waves = signal.sosfilt(band, np.random.default_rng(0).standard_normal(12_000))
    model = AdaptiveLineEnhancer(info=sim.raw.info)
    with pytest.warns(RefnoiseWarning, match="slow waves of sleep"):
        model.fit_transform(sim.brain + 50e-6 * waves / waves.std())


@pytest.mark.parametrize(
    "freq, ch_names, reason",
    [
        (3, ["Fp1", "Fp2"], "faster than"),
        (1.5, ["Fp1", "Fp2"], "faster than"),
        (1.75, ["Fp1", "F3", "Fz"], "faster than"),
        (1, ["Cz", "Fp1"], "away from the eyes"),
        (1, ["C3", "O1"], "away from the eyes"),
        (1.5, None, "away from the eyes"),
    ],
)
def test_a_steady_brain_rhythm_is_reported_at_the_fit(freq, ch_names, reason):
    sim = simulate_eyes("none", sfreq=125, ch_names=ch_names, duration=30)
    field = np.linspace(1, 0.5, len(sim.brain))
    data = sim.brain + np.outer(field, burst(sim.raw.times, freq, 0, 30))
    with pytest.warns(RefnoiseWarning, match=reason):
        AdaptiveLineEnhancer(info=sim.raw.info).fit(data)


@pytest.mark.parametrize("freq, ch_names", [(1.1, ["Fp1"]), (1.8, ["Fp1", "Cz"])])
def test_eyes_on_few_channels_pass_and_a_lack_of_evidence_is_stated(freq, ch_names):
    sim = simulate_eyes("none", sfreq=125, ch_names=ch_names, duration=30)
    eyes = np.outer([100e-6, 15e-6], np.sin(2 * np.pi * freq * sim.raw.times))
    model = AdaptiveLineEnhancer(info=sim.raw.info)
    model.fit_transform(sim.brain + eyes[: len(ch_names)])
    assert ("cannot show" in str(model.describe().remarks)) == (len(ch_names) == 1)


def test_an_average_reference_of_few_channels_is_no_scalp_pattern():
    raw = rhythmic(ch_names=["Fp1", "Fp2", "O1", "O2"]).raw.set_eeg_reference()
    assert "cannot show" in str(AdaptiveLineEnhancer().fit(raw).describe().remarks)


def test_a_channel_that_is_mostly_flat_adapts_no_faster_for_it():
    sim = rhythmic(duration=120, sfreq=50, ch_names=FRONTAL[:2])
    data = sim.raw.get_data()
    data[1, :500] = data[1, 1000:] = 0
    model = AdaptiveLineEnhancer(algorithm="lms", shared=False, info=sim.raw.info)
    first, second = model.fit(data).powers_  # they divide the step
    assert 0.5 < second / first < 2


def test_a_lead_that_has_become_bad_is_reported():
    raw = rhythmic().raw
    model = AdaptiveLineEnhancer().fit(raw)
    raw.info["bads"] = [model.lead_]
    with pytest.warns(RefnoiseWarning, match="lead channel .* is marked as bad"):
        model.transform(raw)


def test_the_irregular_delta_of_sleep_stays():
    sim = simulate_eyes("none", sfreq=125, duration=120, slow_waves=60e-6)
    with pytest.warns(RefnoiseWarning, match="no ocular rhythm|brain rhythm"):
        cleaned = AdaptiveLineEnhancer().fit_transform(sim.raw).get_data()
    assert np.vdot(cleaned, sim.brain) > 0.9 * np.vdot(sim.brain, sim.brain)
    assert (cleaned - sim.brain).var() < 0.1 * sim.brain.var()


@pytest.mark.parametrize(
    "options",
    [{}, {"shared": False, "n_taps": 40}, {"n_taps": 12, "algorithm": "rls"}],
)
def test_online_equals_offline_for_any_blocks(options):
    sim = rhythmic(duration=80, ch_names=FRONTAL[:2])
    data = sim.raw.get_data()
    data[0, 3000:3005] = np.nan
    model = AdaptiveLineEnhancer(info=sim.raw.info, **options).fit(data)
    offline = model.transform(data)
    assert_array_equal(np.isnan(offline), np.isnan(data))

    @settings(max_examples=10)
    @given(st.lists(st.integers(0, data.shape[1]), max_size=12))
    def check(cuts):
        online = model.online()
        blocks = np.split(data, sorted([*cuts, *range(900, 920)]), axis=1)
        assert_array_equal(np.hstack([online.process(b) for b in blocks]), offline)

    check()
    with pytest.raises(ValueError, match="shape"):
        model.online().process(data.T)


@pytest.mark.parametrize("n_taps", [None, 32])
def test_divergence_is_an_error(n_taps):
    with pytest.raises(ValueError, match="diverged.*smaller step"):
        AdaptiveLineEnhancer(algorithm="lms", n_taps=n_taps, step=5).fit(rhythmic().raw)


def test_rls_with_a_short_memory_survives_filtered_data():
    sim = rhythmic(duration=120, ch_names=["Fp1"], sfreq=250)
    raw = sim.raw.filter(None, 20)
    cleaned = AdaptiveLineEnhancer(algorithm="rls", n_taps=24, step=0.002)
    assert cleaned.fit_transform(raw).get_data().std() < 0.7 * raw.get_data().std()


def test_drift_stays_and_a_bad_span_leaves_no_echo():
    sim = rhythmic(duration=60)
    drift = 1e-2 + 5e-6 * sim.raw.times
    data = sim.raw.get_data() + drift
    data[:, 2500:2625] += 1.0
    raw = mne.io.RawArray(data, sim.raw.info)
    raw.annotations.append(20, 1, "BAD_pop")
    cleaned = AdaptiveLineEnhancer().fit_transform(raw).get_data() - drift
    assert np.abs(cleaned[:, 2625:]).max() < 200e-6
    assert mean_r(cleaned, sim.brain, 30 * 125) > 0.93


def test_long_recording_on_disk_gives_the_same(tmp_path):
    sim = rhythmic(duration=600, sfreq=100, ch_names=None)
    sim.raw.save(tmp_path / "long_raw.fif", fmt="double")
    on_disk = mne.io.read_raw(tmp_path / "long_raw.fif")
    streamed = AdaptiveLineEnhancer().fit(on_disk).stream(on_disk).get_data()
    assert_array_equal(streamed, AdaptiveLineEnhancer().fit_transform(sim.raw)[:][0])
    assert mean_r(streamed, sim.brain, 500) > 0.94


@pytest.mark.parametrize(
    "name, value",
    [
        ("algorithm", "kalman"),
        ("n_taps", 0),
        ("n_taps", 10**12),
        ("delay", 250),
        ("delay", -1),
        ("step", 2),
        ("step", np.nan),
        ("shared", "yes"),
        ("lead", "Cz"),
        ("lead", "eeg"),
        ("highpass", 1e3),
    ],
)
def test_absurd_parameters_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        AdaptiveLineEnhancer(**{name: value}).fit(rhythmic(duration=10).raw)


def test_plot_shows_the_rhythm_going_and_the_weights():
    model = AdaptiveLineEnhancer(lead="F3").fit(rhythmic().raw)
    spectra, weights = model.plot(show=False).axes
    (freqs, before), (_, after) = (line.get_data() for line in spectra.lines)
    assert freqs[before.argmax()] == pytest.approx(1, abs=0.2)
    assert after[before.argmax()] < before.max() / 10
    assert_array_equal(weights.lines[-1].get_ydata(), model.weights_[0])
    assert model._table()[0]["lead"] == "F3"
