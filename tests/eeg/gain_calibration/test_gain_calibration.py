import warnings

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from mne_refnoise import GainCalibration, RefnoiseWarning, read_model, write_recording
from mne_refnoise.simulation.calibration import simulate_calibration
from mne_refnoise.simulation.eyes import simulate_eyes

pytestmark = pytest.mark.filterwarnings("error::mne_refnoise.RefnoiseWarning")
GAINS = np.array([1.0, 1.1, 0.9, 1.05, 0.95, 1.2, 0.85])
TIMES = np.arange(5000) / 250


def as_raw(data):
    return mne.io.RawArray(data, mne.create_info(len(data), 250.0, "eeg"))


def noisy(wave, noise=0.1):
    rng = np.random.default_rng(0)
    return GAINS[:, None] * wave + noise * rng.standard_normal((len(GAINS), len(TIMES)))


def test_table_1_of_the_paper():
    n_times, spectrum, peak, stated = 7040, [], [], []
    for seed in range(10):
        raw = simulate_calibration(
            ch_names=100,
            duration=n_times / 1000,
            sfreq=1000,
            amplitude=1.0,
            gains=np.ones(100),
            max_delay=0,
            max_offset=0,
            seed=seed,
        ).raw
        model = GainCalibration(amplitude=1.0).fit(raw)
        spectrum += list(model.gains_)
        stated += list(model.uncertainties_)
        peak += list(raw.get_data()[:, 25])
    for name, values in (("peak", peak), ("spectrum", spectrum), ("stated", stated)):
        print(f"{name}: mean {np.mean(values):.5f}, SD {np.std(values, ddof=1):.5f}")
    limit = 0.2 * np.sqrt(2 / n_times)
    assert np.std(spectrum) == pytest.approx(limit, rel=0.07)
    assert np.mean(stated) == pytest.approx(limit, rel=0.05)
    assert np.mean(spectrum) == pytest.approx(1, abs=5e-4)
    assert np.std(peak) / np.std(spectrum) > 50


@settings(max_examples=25)
@given(
    waveform=st.sampled_from(["sine", "square", "triangle", "sawtooth"]),
    freq=st.floats(1, 24),
    amplitude=st.sampled_from([1e-13, 50e-6, 100.0]),
    seed=st.integers(0, 99),
)
def test_finds_frequency_shape_gains_and_delays(waveform, freq, amplitude, seed):
    truth = simulate_calibration(
        waveform,
        ch_names=5,
        freq=freq,
        amplitude=amplitude,
        noise=0.02,
        max_offset=1e3,
        seed=seed,
    )
    model = GainCalibration(amplitude=amplitude).fit(truth.raw)
    assert model.freq_ == pytest.approx(freq, abs=1e-3)
    assert model.waveform_ == waveform
    np.testing.assert_allclose(model.gains_, truth.gains, atol=4e-3)
    expected = truth.delays - np.median(truth.delays)
    np.testing.assert_allclose(model.delays_, expected, atol=1e-3 / freq)


@pytest.mark.parametrize(
    "wave",
    [
        signal.square(2 * np.pi * 2.13 * TIMES, duty=0.1),
        0.5 * np.sin(2 * np.pi * 2.13 * TIMES) + np.sin(4 * np.pi * 2.13 * TIMES),
        np.sin(2 * np.pi * 2.13 * TIMES) + 0.1 * np.sin(4 * np.pi * 2.13 * TIMES),
    ],
    ids=["pulses", "strong second harmonic", "skewed sine"],
)
def test_any_periodic_waveform(wave):
    model = GainCalibration(amplitude=np.ptp(wave) / 2).fit(as_raw(noisy(wave, 0.05)))
    assert model.freq_ == pytest.approx(2.13, abs=1e-3)
    np.testing.assert_allclose(model.gains_, GAINS, rtol=0.02)


@pytest.mark.parametrize("wave", [np.sin, signal.square])
def test_a_signal_without_noise_is_not_clipped(wave):
    data = np.round(200 * noisy(wave(2 * np.pi * 10 * TIMES), 0))
    np.testing.assert_allclose(GainCalibration().fit(as_raw(data)).gains_, GAINS, 3e-3)


def through_amplifier(wave, time_constants, order=1, low_pass=35):
    """Return what channels of gain GAINS record of a wave that is on already."""
    rows = []
    for seconds in np.resize(time_constants, len(GAINS)):
        high = signal.butter(order, 1 / (2 * np.pi * seconds), "high", fs=250)
        low = signal.butter(2, low_pass, fs=250)
        rows.append(signal.lfilter(*low, signal.lfilter(*high, wave))[len(TIMES) :])
    return as_raw(noisy(np.array(rows), 0.02))


def square(freq, duty=0.5):
    return signal.square(2 * np.pi * freq * np.arange(10_000) / 250 + 0.1, duty)


@pytest.mark.parametrize("waveform", ["auto", "square"])
@pytest.mark.parametrize(
    "freq, duty, time_constants, order",
    [
        (0.5, 0.5, 0.3, 1),
        (0.25, 0.5, 0.1, 1),
        (1.03, 0.5, 1.0, 1),
        (0.5, 0.5, 1.0, 1),
        (2.0, 0.5, 0.1, 1),
        (0.5, 0.5, 0.3, 2),
        (0.5, 0.25, 0.3, 1),
        (0.5, 0.5, [0.25, 0.3, 0.35], 1),
    ],
)
def test_a_clinical_square_wave(waveform, freq, duty, time_constants, order):
    raw = through_amplifier(square(freq, duty), time_constants, order)
    model = GainCalibration(amplitude=1, waveform=waveform).fit(raw)
    assert model.waveform_ == ("square" if duty == 0.5 else "rectangular")
    np.testing.assert_allclose(model.gains_, GAINS, rtol=0.03)


def filtered_square(freq, high_pass, low_pass):
    """Filter before sampling, by (hertz, order); a negative order has zero phase."""
    wave = signal.square(2 * np.pi * freq * np.arange(32_000) / 1000 + 0.7)
    for kind, (edge, order) in ("high", high_pass), ("low", low_pass):
        sections = signal.butter(abs(order), edge, kind, fs=1000, output="sos")
        wave = (signal.sosfilt if order > 0 else signal.sosfiltfilt)(sections, wave)
    return as_raw(noisy(wave[8000:28_000:4], 0.02))


@pytest.mark.parametrize(
    "freq, high_pass, low_pass",
    [
        (10, (5, 1), (100, 2)),
        (10, (0.5, 1), (35, 2)),
        (1, (1.6, 1), (15, 2)),
        (0.5, (5, 1), (70, 2)),
        (2, (0.5, -1), (40, -4)),
    ],
)
def test_a_square_wave_through_unstated_filters(freq, high_pass, low_pass):
    model = GainCalibration(amplitude=1).fit(filtered_square(freq, high_pass, low_pass))
    np.testing.assert_allclose(model.gains_, GAINS, rtol=0.04)


@pytest.mark.parametrize("waveform", ["auto", "square"])
@pytest.mark.parametrize(
    "freq, high_pass, low_pass",
    [
        (10, (5, 1), (35, 2)),  # the two leave the third harmonic its size
        (20, (10, 1), (100, 2)),
        (10, (0.5, 1), (15, 2)),  # the harmonics have a triangle's sizes
        (2, (5, 1), (15, 2)),  # it sags while it rises
        (2, (1.6, 2), (15, 4)),  # it rings
        (0.5, (5, 2), (30, -4)),  # a hundredth of the fundamental is left
    ],
)
def test_a_square_wave_whose_height_is_lost(freq, high_pass, low_pass, waveform):
    raw = filtered_square(freq, high_pass, low_pass)
    with pytest.raises(ValueError, match="too distorted.*relative gains"):
        GainCalibration(amplitude=1, waveform=waveform).fit(raw)


def test_a_height_that_the_filters_hide_leaves_relative_gains():
    digital = as_raw(noisy(square(0.5)[: len(TIMES)], 0.02)).filter(3, None)
    triangle = signal.sawtooth(2 * np.pi * 0.5 * np.arange(10_000) / 250, 0.5)
    for raw, waveform in (
        (digital, "auto"),
        (through_amplifier(triangle, 0.3), "triangle"),
        (through_amplifier(triangle, 0.3), "auto"),
    ):
        with pytest.raises(ValueError, match="too distorted.*relative gains"):
            GainCalibration(amplitude=1, waveform=waveform).fit(raw)
        np.testing.assert_allclose(GainCalibration().fit(raw).gains_, GAINS, 0.02)


def test_a_square_wave_that_has_lost_its_harmonics():
    raw = filtered_square(10, (0.1, 1), (18, -8))
    with pytest.warns(RefnoiseWarning, match="near 1.27.*Name the waveform"):
        GainCalibration(amplitude=1).fit(raw)
    with pytest.warns(RefnoiseWarning, match="too distorted"):
        model = GainCalibration(amplitude=1, waveform="square").fit(raw)
    np.testing.assert_allclose(model.gains_, GAINS, 0.01)


@pytest.mark.parametrize("freq", [20, 25])
def test_a_square_wave_of_few_samples_is_not_called_distorted(freq):
    model = GainCalibration(amplitude=1).fit(as_raw(noisy(square(freq)[:5000], 0.02)))
    np.testing.assert_allclose(model.gains_, GAINS, 0.03)


def test_a_sine_that_filters_may_have_lowered_is_reported():
    def sine(freq):
        return np.sin(2 * np.pi * freq * np.arange(10_000) / 250)

    stated = as_raw(noisy(sine(10)[:5000], 0.02)).filter(None, 13, method="iir")
    for raw in (
        through_amplifier(sine(1), 0.3),
        through_amplifier(sine(20), 0.3, low_pass=15),
        stated,
    ):
        with pytest.warns(RefnoiseWarning, match="filter may take that much"):
            GainCalibration(amplitude=1).fit(raw)


def test_delays_all_round_the_cycle_are_not_inversions():
    phases = 2 * np.pi * (10 * TIMES - np.arange(7)[:, None] / 7)
    model = GainCalibration().fit(as_raw(noisy(np.sin(phases))))
    np.testing.assert_allclose(model.gains_, GAINS, 0.01)


def test_noise_in_a_band():
    source = np.random.default_rng(1).standard_normal(len(TIMES))
    data = noisy(np.array([np.roll(source, lag) for lag in range(7)]), 0.4)
    data[2] *= -1
    with pytest.warns(RefnoiseWarning, match=r"2 \(inverted\)"):
        model = GainCalibration(freq=(5, 100)).fit(as_raw(data))
    np.testing.assert_allclose(model.gains_, GAINS, rtol=0.025)
    np.testing.assert_allclose(model.delays_ * 250, np.arange(7) - 3, atol=0.1)


def test_a_lesser_line_in_a_band_of_noise_is_not_the_signal():
    rng, times = np.random.default_rng(1), np.arange(60_000) / 250
    data = np.outer(GAINS, rng.standard_normal(len(times)))
    data += 0.3 * rng.standard_normal(data.shape)
    data += np.outer(GAINS[::-1], 0.3 * np.sin(2 * np.pi * 16.7 * times))
    model = GainCalibration(freq=(5, 100)).fit(as_raw(data))
    np.testing.assert_allclose(model.gains_, GAINS, rtol=0.04)


def test_mains_and_drift_are_passed_over():
    hum = np.outer(GAINS[::-1], 10 * np.sin(2 * np.pi * 50.03 * TIMES))
    data = noisy(np.sin(2 * np.pi * 7.7 * TIMES)) + hum + 20 * TIMES
    np.testing.assert_allclose(GainCalibration().fit(as_raw(data)).gains_, GAINS, 0.01)
    with pytest.raises(ValueError, match="mains hum.*freq=50"):
        GainCalibration().fit(as_raw(hum))
    assert GainCalibration(freq=50).fit(as_raw(hum)).freq_ == pytest.approx(50.03)


def test_a_generator_that_drifts():
    times = np.arange(100_000) / 250
    raw = as_raw(np.outer(GAINS, np.sin(2 * np.pi * (10 + 2e-4 * times) * times)))
    np.testing.assert_allclose(GainCalibration().fit(raw).gains_, GAINS, 1e-6)


def test_a_generator_that_is_weaker_than_the_noise():
    model = GainCalibration().fit(as_raw(noisy(np.sin(2 * np.pi * 10 * TIMES), 4.5)))
    assert np.all(np.abs(model.gains_ - GAINS) < 4 * model.uncertainties_)


def test_a_generator_whose_pace_wavers():
    wave = np.sin(2 * np.pi * 7 * TIMES + np.sin(0.5 * TIMES) / 2)
    model = GainCalibration().fit(as_raw(noisy(wave, 0.01)))
    np.testing.assert_allclose(model.gains_, GAINS, 0.01)


def test_a_pop_in_one_of_many_channels():
    truth = simulate_calibration(ch_names=64, noise=0.05, duration=10)
    data = truth.raw.get_data()
    data[3, 750:762] += 200e-6
    model = GainCalibration(amplitude=50e-6).fit(as_raw(data))
    np.testing.assert_allclose(model.gains_, truth.gains, 0.007)


def test_a_generator_that_stops():
    raw = as_raw(noisy(np.sin(2 * np.pi * 10 * TIMES) * (TIMES < 9)))
    with pytest.warns(RefnoiseWarning, match="steady in only 40%"):
        model = GainCalibration(amplitude=1).fit(raw)
    np.testing.assert_allclose(model.gains_, GAINS, 0.015)


@pytest.mark.parametrize("rows", [2, slice(None)], ids=["one channel", "all"])
def test_a_transient_that_nobody_annotated(rows):
    data = noisy(np.sin(2 * np.pi * 10 * TIMES))
    data[rows, 1100:1300] += 100 * np.random.default_rng(1).standard_normal(200)
    np.testing.assert_allclose(GainCalibration().fit(as_raw(data)).gains_, GAINS, 0.01)


def test_bad_spans_nan_and_epochs():
    data = noisy(np.sin(2 * np.pi * 10.3 * TIMES))
    epochs = mne.make_fixed_length_epochs(as_raw(data), 1.0, preload=True)
    data[0, 1000:2000] *= 3
    data[1, 3000] = np.nan
    raw = as_raw(data).set_annotations(mne.Annotations(4, 4, "BAD"))
    for inst in (raw, epochs):
        model = GainCalibration(amplitude=1).fit(inst)
        np.testing.assert_allclose(model.gains_, GAINS, 0.01)
    assert np.isnan(model.transform(raw).get_data()).sum() == 1


@pytest.fixture
def faulty():
    gains = [*GAINS, 0, -1, 3, 1.1, 1]
    names = [*"abcdefg", "dead", "$x$", "loud", "clipped", "flat"]
    raw = simulate_calibration(ch_names=names, gains=gains, max_offset=0).raw
    raw.apply_function(lambda x: x.clip(max=40e-6), "clipped")
    return raw.apply_function(lambda x: 0 * x + 1e-3, "flat", channel_wise=True)


def test_faulty_channels_are_flagged_and_left(faulty):
    faulty.rename_channels({"dead": "open"})
    with pytest.warns(RefnoiseWarning, match="Not rescaling open"):
        model = GainCalibration(picks="eeg").fit(faulty)
    assert model.flags_ == {
        "open": ["dead"],
        "$x$": ["inverted"],
        "loud": ["outlying"],
        "clipped": ["clipped"],
        "flat": ["dead"],
    }
    assert model.table()[9]["gain"] == pytest.approx(3, rel=0.02)
    with pytest.warns(RefnoiseWarning, match="Not rescaling"):
        result = model.transform(faulty).get_data()
    np.testing.assert_array_equal(result[7:], faulty.get_data()[7:])
    np.testing.assert_allclose(result[:7], faulty[:7][0] / GAINS[:, None], rtol=0.02)
    figure = model.plot()
    figure.canvas.draw()
    assert len(figure.axes[0].texts) == 5


def test_corrects_another_recording_once(tmp_path):
    eeg = simulate_eyes("none", duration=4, sfreq=100).raw
    truth = simulate_calibration(ch_names=eeg.ch_names[::-1], noise=0.02)
    GainCalibration(amplitude=50e-6).fit(truth.raw).save(tmp_path / "gains.npz")
    model = read_model(tmp_path / "gains.npz")
    recorded = mne.io.RawArray(eeg.get_data() * truth.gains[::-1, None], eeg.info)
    corrected = model.transform(recorded)
    np.testing.assert_allclose(corrected.get_data(), eeg.get_data(), rtol=2e-3)

    write_recording(corrected, tmp_path / "once.edf")
    write_recording(mne.io.read_raw(tmp_path / "once.edf"), tmp_path / "copy.edf")
    corrected.copy().anonymize().save(tmp_path / "anonymous_raw.fif")
    anonymous = mne.io.read_raw(tmp_path / "anonymous_raw.fif")
    write_recording(anonymous, tmp_path / "anonymous.edf")
    edf = mne.io.read_raw(tmp_path / "anonymous.edf")
    write_recording(edf.copy().anonymize(), tmp_path / "back_raw.fif")
    for again in (
        *(corrected, anonymous, edf, edf.copy().anonymize()),
        *(mne.io.read_raw(tmp_path / name) for name in ("copy.edf", "back_raw.fif")),
    ):
        with pytest.raises(ValueError, match="already been applied"):
            model.transform(again)
    matrix, names = model.spatial_filter()
    np.testing.assert_allclose(matrix @ recorded.get_data(names), corrected[names][0])


@pytest.mark.parametrize("projection", [False, True])
def test_mixed_channels_are_warned_of(projection):
    raw = as_raw(noisy(np.sin(2 * np.pi * 10 * TIMES)))
    model, mixed = GainCalibration().fit(raw), raw.copy()
    if projection:
        vector = dict(nrow=1, ncol=2, row_names=None, col_names=["0", "3"])
        vector["data"] = np.array([[1.0, -1.0]])
        mixed.add_proj(mne.Projection(data=vector)).apply_proj()
    else:
        mixed.set_eeg_reference([])
    for step in (model.transform, GainCalibration().fit):
        with pytest.warns(RefnoiseWarning, match="re-referenced or projected"):
            step(mixed)


def test_each_unit_has_its_own_median():
    data = noisy(np.sin(2 * np.pi * 10 * TIMES), 0.01)[[0, 1, 2, 0, 1, 2]]
    info = mne.create_info(6, 250.0, ["mag"] * 3 + ["eeg"] * 3)
    info["chs"][0]["cal"] = 0.5
    data[:3] *= 1e-9
    model = GainCalibration(info=info).fit(data)
    np.testing.assert_allclose(model.gains_, np.tile(GAINS[:3], 2), rtol=2e-3)
    assert list(model.nominal_gains_[:2]) == [0.5, 1]
    with pytest.raises(ValueError, match="different units"):
        GainCalibration(info=info, amplitude=1).fit(data)


@pytest.mark.parametrize("freq", [None, 10, (8, 12), (1, 40)])
def test_no_common_signal_is_refused(freq):
    alpha = simulate_eyes(duration=20, alpha=40e-6).raw
    for raw in (alpha, as_raw(noisy(0)), as_raw(np.ones((3, 1000)))):
        with pytest.raises(ValueError, match="no common calibration signal"):
            GainCalibration(freq=freq).fit(raw)


def pulses(cycles, at, width):
    return np.exp(-0.5 * (((cycles - at + 0.5) % 1 - 0.5) / width) ** 2)


def spike_wave(cycles):
    return pulses(cycles, 0.1, 0.03) + 0.8 * pulses(cycles, 0.5, 0.15)


def heartbeat(cycles):
    return pulses(cycles, 0.3, 0.015) + 0.25 * pulses(cycles, 0.6, 0.06)


FIELD = np.linspace(1, 0.3, 19)
RHYTHMS = {
    "seizure": (spike_wave(3 * TIMES), FIELD),
    "even seizure": (spike_wave(3 * TIMES), 1),
    "slowing seizure": (spike_wave((3.3 - 0.015 * TIMES) * TIMES), FIELD),
    "paced heart": (heartbeat(1.2 * TIMES), FIELD),
    "heart": (heartbeat(1.2 * TIMES + 0.03 * np.sin(1.5 * TIMES)), 1),
    "alpha": (np.sin(2 * np.pi * 10 * TIMES), FIELD),
    "even alpha": (np.sin(2 * np.pi * 10 * TIMES + np.sin(0.9 * TIMES)), 0.2),
    "wavering alpha": (np.sin(2 * np.pi * 10 * TIMES + np.sin(1.3 * TIMES) / 2), 0.2),
    "notched mains": (np.sin(2 * np.pi * 100 * TIMES), 1),
    "aliased mains": (np.sin(2 * np.pi * 180 * TIMES), 1),
}


@pytest.mark.parametrize("name", RHYTHMS)
def test_rhythms_in_eeg_are_refused(name):
    wave, field = RHYTHMS[name]
    data = simulate_eyes("none", duration=20, seed=3).brain + 300e-6 * np.outer(
        field, wave
    )
    for freq in (None, (1, 20)) if np.ndim(field) else (None,):
        with pytest.raises(ValueError, match="no common calibration signal"):
            GainCalibration(freq=freq).fit(as_raw(data))


@pytest.mark.parametrize(
    "field, wave",
    [
        (np.geomspace(1, 0.05, 30), np.sin(230 * TIMES)),
        (np.linspace(1, 0.3, 8), heartbeat(1.2 * TIMES)),
    ],
    ids=["head coil", "paced heart"],
)
def test_a_source_near_the_sensors_is_refused(field, wave):
    noise = 0.001 * np.random.default_rng(0).standard_normal((len(field), len(TIMES)))
    with pytest.raises(ValueError, match="of all sizes"):
        GainCalibration().fit(as_raw(np.outer(field, wave) + noise))


def test_what_eeg_channels_share_is_refused():
    brain = simulate_eyes("none", duration=20).brain
    waxing = (1 + 0.4 * np.sin(2 * TIMES)) * np.sin(2 * np.pi * 10 * TIMES)
    slowing = np.sin(2 * np.pi * (3.5 - 0.06 * TIMES) * TIMES)
    for data, freq in [
        (brain[:2, :1500] + 300e-6 * pulses(TIMES[:1500] / 1.5, 0.5, 0.08), None),
        ((brain + 60e-6 * waxing)[:, :2500], None),
        (brain + 1.5 * brain[0, ::-1], (1, 30)),  # an active reference
        (brain + 1e-3 * np.outer(FIELD, slowing), (1, 20)),
    ]:
        with pytest.raises(ValueError, match="no common calibration signal"):
            GainCalibration(freq=freq).fit(as_raw(data))


def test_a_steady_rhythm_in_a_few_channels_of_eeg_is_doubted():
    brain = simulate_eyes("none", duration=20).brain[:4]
    raw = as_raw(brain + 150e-6 * noisy(np.sin(2 * np.pi * 2 * TIMES), 0)[:4])
    with pytest.warns(RefnoiseWarning, match="few channels.*the brain's"):
        GainCalibration().fit(raw)
    np.testing.assert_allclose(GainCalibration(freq=2).fit(raw).freq_, 2, 1e-3)


def test_a_generator_is_recognised_over_eeg():
    brain = simulate_eyes("none", duration=20).brain[: len(GAINS)]
    raw = as_raw(brain + 200e-6 * noisy(np.sin(2 * np.pi * 20 * TIMES), 0))
    np.testing.assert_allclose(GainCalibration().fit(raw).gains_, GAINS, 0.01)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"freq": 200}, "freq must be"),
        ({"freq": "ten"}, "freq must be"),
        ({"freq": (12, 8)}, "freq must be"),
        ({"freq": 1e-3}, "fewer than 3 cycles"),
        ({"freq": 13}, "no steady line at 13"),
        ({"freq": 9.7}, "no steady line at 9.7"),
        ({"amplitude": 0}, "amplitude must be"),
        ({"waveform": "round"}, "waveform must be"),
        ({"max_ratio": 1}, "max_ratio must be"),
    ],
)
def test_absurd_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        GainCalibration(**params).fit(simulate_calibration(ch_names=3).raw)


def test_unusable_recordings():
    raw = simulate_calibration(ch_names=3, max_offset=0).raw
    with pytest.warns(RefnoiseWarning, match="unit or amplitude is wrong"):
        GainCalibration(amplitude=50).fit(raw)
    with pytest.raises(ValueError, match="too few"):
        GainCalibration().fit(raw.copy().crop(0, 0.05))
    with pytest.raises(ValueError, match="too few channels.*use picks"):
        GainCalibration().fit(as_raw(raw.get_data() * [[1], [0], [0]]))
    with pytest.raises(ValueError, match="clipped"):
        GainCalibration().fit(as_raw(raw.get_data().clip(-40e-6, 40e-6)))


def test_biosemi_file(data_dir):
    raw = mne.io.read_raw_bdf(data_dir / "eeg/Newtest17-256.bdf")
    with pytest.warns(RefnoiseWarning, match="A1"):
        model = GainCalibration().fit(raw)
    assert model.flags_ == {"A1": ["inverted", "outlying"]}
    assert model.freq_ == pytest.approx(2.638, abs=1e-3)
    assert model.gains_[0] == pytest.approx(1.60, abs=0.01)
    extremes = model.gains_[1:].min(), model.gains_[1:].max()
    assert extremes == pytest.approx((0.986, 1.008), abs=1e-3)

    # Gains from one half equalise the other.
    first, second = raw.copy().crop(0, 30), raw.copy().crop(30)
    with pytest.warns(RefnoiseWarning, match="A1"):
        corrected = GainCalibration().fit(first).transform(second)
    sizes = [r.load_data().filter(2, 3.3)[1:16][0].std(1) for r in (second, corrected)]
    before, after = (size.std() / size.mean() for size in sizes)
    print(f"SD between channels: {before:.2%} before, {after:.3%} after")
    assert after < before / 5


@pytest.mark.parametrize("name", ["MB0400FU.EDF", "test_raw.set"])
def test_real_eeg_is_refused(data_dir, name):
    warnings.filterwarnings("ignore", "All channels stand still at 0.08")
    with pytest.raises(ValueError, match="no common calibration signal"):
        GainCalibration().fit(mne.io.read_raw(data_dir / "eeg" / name))
