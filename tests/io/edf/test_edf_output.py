import datetime
import tracemalloc
import warnings

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mne_refnoise import (
    GainCalibration,
    RefnoiseWarning,
    read_recording,
    write_recording,
)
from mne_refnoise.io.edf.numbers import enclosing, record_layout
from mne_refnoise.simulation.calibration import simulate_calibration

pytestmark = pytest.mark.filterwarnings("error::mne_refnoise.RefnoiseWarning")
START = datetime.datetime(2021, 3, 4, 23, 59, 58, tzinfo=datetime.UTC)


def eeg(n_times=1000, sfreq=250.0, names=("EEG Fp1-Ref", "Cz."), types="eeg"):
    data = 2e-5 * np.random.default_rng(0).standard_normal((len(names), n_times))
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, types))


def round_trip(inst, path, **options):
    write_recording(inst, path, **options)
    return mne.io.read_raw_edf(path)


@given(st.floats(-1e30, 1e30, width=64), st.floats(0, 1e6), st.integers(-20, 0))
def test_limits_enclose_the_range_in_eight_characters(low, height, exponent):
    high = low + height * 10.0**exponent
    texts = enclosing(low, high)
    assert max(map(len, texts)) <= 8
    assert float(texts[0]) <= low <= high <= float(texts[1])
    assert float(texts[0]) < float(texts[1])


@settings(max_examples=60)
@given(st.integers(1, 10**9), st.sampled_from([100, 128, 160, 250, 500, 1000, 5000]))
def test_records_hold_any_number_of_samples(n_times, sfreq):
    n_times = n_times if n_times < 10**8 else n_times // sfreq * sfreq
    size, duration = record_layout(n_times, sfreq)
    assert n_times % size == 0
    assert len(duration) <= 8
    assert size / float(duration) == pytest.approx(sfreq, rel=1e-13)


@pytest.mark.parametrize(("n_times", "sfreq"), [(1000, 250), (1009, 250), (129, 128)])
def test_samples_labels_annotations_and_start(tmp_path, n_times, sfreq):
    raw = eeg(n_times + sfreq * 3, sfreq).set_meas_date(START)
    raw.info["subject_info"] = {"his_id": "case 7", "sex": 2}
    texts, channels = ["눈 blink", "BAD\nspan", "end"], [[], ["Cz."], []]
    raw.set_annotations(
        mne.Annotations([3, 3.5, 4], [0, 0.25, 0], texts, None, channels)
    )
    back = round_trip(raw.crop(3), tmp_path / "out.EDF")
    assert (back.ch_names, back.info["sfreq"]) == (raw.ch_names, sfreq)
    assert back.info["meas_date"] == START + datetime.timedelta(seconds=3)
    assert back.info["subject_info"]["his_id"] == "case_7"
    assert list(back.annotations.description) == ["눈 blink", "BAD span", "end"]
    assert list(back.annotations.onset) == [0, 0.5, 1]
    assert list(back.annotations.duration) == [0, 0.25, 0]
    assert back.annotations.ch_names[1] == ("Cz.",)
    half_step = np.ptp(raw.get_data(), axis=1).max() / 2**17 * 1.001
    np.testing.assert_allclose(back.get_data(), raw.get_data(), 0, half_step)
    other = edfio.read_edf(tmp_path / "out.EDF")
    assert (other.reserved, len(other.annotations)) == ("EDF+C", 3)
    np.testing.assert_allclose(other.signals[1].data, 1e6 * back[1][0][0], atol=1e-9)


def test_parts_of_a_second(tmp_path):
    raw = eeg().set_meas_date(START.replace(microsecond=250_000))
    raw.annotations.append(1, 0, "mark")
    back = round_trip(raw, tmp_path / "first.edf")
    assert back.info["meas_date"] == START
    assert round_trip(back, tmp_path / "second.edf").annotations.onset[0] == 1
    assert edfio.read_edf(tmp_path / "second.edf").starttime.microsecond == 250_000


LETTERS = st.characters(codec="latin-1")


@settings(max_examples=60, phases=[Phase.generate])  # shrinking takes a minute
@given(
    sfreq=st.sampled_from(
        [0.5, 100, 128, 256, 999.9, 1e3 / 3, 600.614990234375, 16384]
    ),
    n_times=st.integers(1, 3000),
    labels=st.lists(st.text(LETTERS, max_size=16), min_size=1, max_size=3, unique=True),
    kind=st.sampled_from(["eeg", "misc", "temperature"]),
    exponent=st.integers(-12, 9),
    start=st.none()
    | st.datetimes(datetime.datetime(1850, 1, 1), datetime.datetime(2200, 1, 1)),
    subject=st.text(max_size=90),
    texts=st.lists(
        st.text(min_size=1, max_size=9).filter(lambda t: "\0" not in t), max_size=3
    ),
    ending=st.sampled_from([".edf", ".bdf"]),
)
def test_every_output_opens_in_three_readers(
    tmp_path_factory,
    sfreq,
    n_times,
    labels,
    kind,
    exponent,
    start,
    subject,
    texts,
    ending,
):
    raw = eeg(n_times, sfreq, labels, kind)
    raw.apply_function(lambda x: (5e4 * x + 3) * 10.0**exponent, "all")
    raw.set_meas_date(start and start.replace(tzinfo=datetime.UTC))
    raw.info["subject_info"] = {"his_id": subject, "last_name": subject, "sex": 1}
    onsets = np.linspace(0, raw.times[-1], len(texts))
    raw.set_annotations(mne.Annotations(onsets, 0, texts))
    path = tmp_path_factory.mktemp("property") / f"out{ending}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write_recording(raw, path)
        back = mne.io.read_raw(path, stim_channel=None)
        other = (edfio.read_bdf if ending == ".bdf" else edfio.read_edf)(path)
    said = " ".join(str(warning.message) for warning in caught)
    with pyedflib.EdfReader(str(path)) as file:
        strict = np.array([file.readSignal(i) for i in range(file.signals_in_file)])
        assert len(file.readAnnotations()[0]) == len(back.annotations)
    assert len(other.annotations) == len(texts) + ("BAD_ACQ_SKIP" in said)
    assert back.n_times == n_times or "BAD_ACQ_SKIP" in said
    if "ASCII" not in said:
        assert list(other.labels) == [
            name.replace("\0", " ").strip() for name in labels
        ]
    assert back.info["sfreq"] == pytest.approx(sfreq, rel=1e-6)
    if start and "before 1970" not in said:
        assert back.info["meas_date"].replace(tzinfo=None) == start.replace(
            microsecond=0
        )
    unit, data = 1e6 if kind == "eeg" else 1, raw.get_data()
    tolerance = max(1e-4 * np.abs(data).max(), 1e-10 / unit)
    for read in (
        back.get_data() * unit,
        strict,
        np.array([s.data for s in other.signals]),
    ):
        np.testing.assert_allclose(read[:, :n_times] / unit, data, 0, tolerance)


def test_an_early_date_is_kept_unless_annotations_need_edf_plus(tmp_path):
    raw = eeg().set_meas_date(START.replace(year=1924))
    assert round_trip(raw, tmp_path / "plain.edf").info["meas_date"].year == 1924
    raw.annotations.append(1, 0, "mark")
    with pytest.warns(RefnoiseWarning, match="before 1970"):
        write_recording(raw, tmp_path / "plus.edf")
    with pyedflib.EdfReader(str(tmp_path / "plus.edf")) as file:
        assert file.getRecordingAdditional() == "04-MAR-1924"


def test_records_stay_below_ten_megabytes():
    size, duration = record_layout(60_000, 30_000.0, most=4_000_000 // 256)
    assert 2 * 256 * size < 10e6
    assert size / float(duration) == 30_000


def test_each_annotation_is_in_its_record_unless_they_crowd(tmp_path):
    raw = eeg(250_000, names=["Cz"])
    raw.annotations.append(90.5, 0, "stimulus")
    write_recording(raw, path := tmp_path / "out.edf")
    assert edfio.read_edf(path).get_annotations(90, 91)[0].text == "stimulus"
    raw.annotations.append(
        np.zeros(2000), np.zeros(2000), ["electrode impedance"] * 2000
    )
    write_recording(raw, path, overwrite=True)
    assert path.stat().st_size < 2 * 2 * raw.n_times
    assert len(edfio.read_edf(path).annotations) == 2001


@pytest.mark.parametrize(("sfreq", "most"), [(256.0, 1), (600.614990234375, 600)])
def test_padding_is_least_and_announced(tmp_path, sfreq, most):
    with pytest.warns(RefnoiseWarning, match="exactly 1009 samples"):
        back = round_trip(eeg(1009, sfreq), tmp_path / "out.edf")
    assert 1009 < back.n_times <= 1009 + most
    assert back.info["sfreq"] == pytest.approx(sfreq, rel=1e-7)
    assert back.annotations.onset[0] == pytest.approx(1009 / sfreq, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Channel names are not unique")
def test_a_sources_odd_units_and_steps_are_kept(tmp_path):
    rng = np.random.default_rng(0)
    units = ["uV", "mV", "", "UV", "%", "uV", "uV"]
    labels = ["a", "b", "c", "d", "SpO2", *["sixteen letters!"] * 2]
    signals = [
        edfio.EdfSignal(
            rng.uniform(-50, 50, 400),
            200,
            label=label,
            physical_dimension=unit,
            physical_range=(-800, 801.7),
            digital_range=(-2048, 2047),
            prefiltering="HP:0.5Hz N:50Hz",
        )
        for label, unit in zip(labels, units, strict=True)
    ]
    edfio.Edf(signals).write(source := tmp_path / "in.edf")
    raw = mne.io.read_raw_edf(source, preload=True)
    raw.apply_function(lambda x: x / 1.1, ["a", "c"])
    back = round_trip(raw, tmp_path / "out.edf")
    np.testing.assert_array_equal(back[3:][0], raw[3:][0])
    np.testing.assert_allclose(back["c"][0], raw["c"][0], atol=1e-3)
    np.testing.assert_allclose(back["a"][0], raw["a"][0], atol=1e-9)
    written = edfio.read_edf(tmp_path / "out.edf").signals
    assert [s.label for s in written] == labels
    assert [s.physical_dimension for s in written] == units
    assert {s.prefiltering for s in written} == {"HP:0.5Hz N:50Hz"}

    raw.apply_function(lambda x: x * 1e3, "b")
    with pytest.warns(RefnoiseWarning, match="resolution of b:"):
        write_recording(raw, tmp_path / "wide.edf")


def test_triggers_flat_channels_and_averages(tmp_path):
    data = np.array([[0, 3, 255, 40_000] * 25, [0.0] * 100, [1e-3] * 100])
    info = mne.create_info(["Status", "Zero", "DC"], 100.0, ["stim", "eeg", "eeg"])
    back = round_trip(mne.io.RawArray(data, info), tmp_path / "raw.edf")
    np.testing.assert_allclose(back.get_data(), data, 0, 1e-12)
    assert back.ch_names == info.ch_names
    evoked = mne.EvokedArray(data, info, tmin=-0.2, comment="flash")
    marks = round_trip(evoked, tmp_path / "average.edf").annotations
    assert (list(marks.onset), list(marks.description)) == ([0.2], ["flash"])


def test_bdf_holds_trigger_codes_of_24_bits(tmp_path):
    codes = 2**23 + np.arange(1000.0)
    raw = eeg(names=["Status"], types="stim").apply_function(lambda _: codes, "all")
    write_recording(raw, path := tmp_path / "out.bdf")
    stored = edfio.read_bdf(path).signals[0].digital
    np.testing.assert_array_equal(stored % 2**24, codes)


def test_a_drift_that_costs_resolution_is_warned_of(tmp_path):
    raw = eeg().apply_function(lambda x: x / 100 + np.linspace(0, 0.1, 1000) ** 4 * 1e3)
    with pytest.warns(RefnoiseWarning, match="too coarse.*drift"):
        write_recording(raw, tmp_path / "out.edf")


def test_what_edf_cannot_hold_is_refused(tmp_path):
    with_nan = eeg().apply_function(lambda x: np.where(x > 0, x, np.nan), "Cz.")
    with_nan.save(tmp_path / "nan_raw.fif")
    for inst, message in [
        (eeg(types=["mag", "eeg"]), "MEG"),
        (mne.make_fixed_length_epochs(eeg()), "epochs"),
        (with_nan, "NaN.*Cz"),
        (mne.io.read_raw(tmp_path / "nan_raw.fif"), "NaN.*Cz"),
        (eeg(names=["seventeen letters"]), "16 Latin"),
        (eeg(names=["전극"]), "16 Latin"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*fif"):
            write_recording(inst, tmp_path / "out.edf")
    assert [path.name for path in tmp_path.iterdir()] == ["nan_raw.fif"]


def test_a_stream_is_written_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 2**20)
    raw = simulate_calibration(ch_names=32, duration=2000, sfreq=200).raw
    model = GainCalibration().fit(raw.copy().crop(0, 10))
    tracemalloc.start()
    write_recording(model.stream(raw), tmp_path / "out.edf")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 32 * raw.n_times * 0.8
    back = mne.io.read_raw(tmp_path / "out.edf")
    np.testing.assert_allclose(back[31][0], raw[31][0] / model.gains_[31], atol=3e-9)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("MB0400FU.EDF", 0),
        ("test_edf_overlapping_annotations.edf", 0),
        ("Newtest17-256.bdf", 1e-6 / 64),
    ],
)
def test_real_files(data_dir, tmp_path, name, tolerance):
    raw = mne.io.read_raw(data_dir / "eeg" / name, verbose="error")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "EDF holds the lower 16 bits of Status")
        back = round_trip(raw, tmp_path / "out.edf")
    assert back.ch_names == raw.ch_names
    assert back.annotations == raw.annotations
    for key in ("meas_date", "sfreq", "highpass", "lowpass"):
        assert back.info[key] == raw.info[key]
    np.testing.assert_allclose(back.get_data("eeg"), raw.get_data("eeg"), 0, tolerance)
    if "Status" in raw.ch_names:
        np.testing.assert_array_equal(back["Status"][0], raw["Status"][0] % 2**16)


@pytest.mark.parametrize("name", ["MB0400FU.EDF", "Newtest17-256.bdf"])
def test_real_files_keep_their_digital_values(data_dir, tmp_path, name):
    source = data_dir / "eeg" / name
    write_recording(read_recording(source), tmp_path / name)
    read = edfio.read_bdf if name.endswith(".bdf") else edfio.read_edf
    before, after = read(source), read(tmp_path / name)
    assert after.annotations == before.annotations
    assert (tmp_path / name).read_bytes()[:192] == source.read_bytes()[:192]
    for old, new in zip(before.signals, after.signals, strict=True):
        np.testing.assert_array_equal(new.digital, old.digital)
        assert (new.physical_range, new.prefiltering) == (
            old.physical_range,
            old.prefiltering,
        )
