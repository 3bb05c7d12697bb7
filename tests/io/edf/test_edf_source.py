"""From EDF to EDF: the source is kept, and only what was changed is replaced."""

import datetime
import pickle
import warnings

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.core.provenance import add_mark
from mne_refnoise.core.recording import Recording
from mne_refnoise.io.sources import applied_marks

pytestmark = pytest.mark.filterwarnings("error")
EEG = ["Fp1", "Fp2", "Cz"]
SLEEP = {
    **dict.fromkeys(EEG, 200),
    "ECG": (200, {"unit": "mV", "low": 3, "high": -3}),
    "Resp": 25,
    "EMG": 64,
    "SpO2": (1, {"unit": "%", "low": 0, "high": 100}),
    "Status": (10, {"unit": "mV"}),
}
READERS = {
    "ours": rn.read_recording,
    "ours, loaded": lambda path: rn.read_recording(path).load_data(),
    "MNE's": mne.io.read_raw,
    "MNE's, loaded": lambda path: mne.io.read_raw(path, preload=True),
}
by_reader = pytest.mark.parametrize("read", READERS.values(), ids=READERS)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 8 * 777)


@pytest.fixture
def sleep(make_edf, tmp_path):
    notes = [(2, b"+2.1234567\x150\x14lights off"), (19, b"+19\x1530\x14Sleep stage W")]
    return make_edf(tmp_path / "sleep.edf", SLEEP, notes=notes)


def model_for(raw, picks=EEG):
    """Fit a cleaning that changes some channels and needs the samples around each."""
    model = rn.ReferenceRegression(picks=picks, ref_picks=["ECG"], lags=0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rn.RefnoiseWarning)  # there is nothing to gain
        return model.fit(raw)


def contents(path):
    """Return each signal's header and digital values, as EDFlib reads them."""
    with pyedflib.EdfReader(str(path)) as file:
        return {
            header["label"]: (header, file.readSignal(i, digital=True).tolist())
            for i, header in enumerate(file.getSignalHeaders())
        }


def written(inst, source, name="out.edf"):
    return rn.write_recording(inst, source.with_name(name), overwrite=True)[0]


def notes(raw):
    onsets = np.round(raw.annotations.onset - raw.first_time, 4)
    return sorted(
        zip(onsets.tolist(), raw.annotations.description.tolist(), strict=True)
    )


def expect(*patterns):
    """Let the named warnings pass, for the rest of a test."""
    for pattern in patterns:
        warnings.filterwarnings("ignore", pattern)


@by_reader
@pytest.mark.parametrize("route", ["transform", "stream", "two streams"])
def test_only_what_was_cleaned_is_replaced(sleep, read, route):
    expect("Limited 1 annotation")
    raw, truth = read(sleep), mne.io.read_raw(sleep, preload=True)
    model = model_for(truth)
    cleaned = model.transform(raw) if route == "transform" else model.stream(raw)
    truth = model.transform(truth)
    if route == "two streams":
        cleaned, truth = model.stream(cleaned), model.transform(truth)
    output = written(cleaned, sleep)
    before, after = contents(sleep), contents(output)
    assert list(after) == list(before)
    for label in before.keys() - EEG:
        assert after[label] == before[label]
    assert after["Fp1"][1] != before["Fp1"][1]
    for key in ("transducer", "prefilter", "dimension", "sample_frequency"):
        assert after["Fp1"][0][key] == before["Fp1"][0][key]
    assert output.read_bytes()[:256] == sleep.read_bytes()[:256]
    assert edfio.read_edf(output).annotations == edfio.read_edf(sleep).annotations
    assert_allclose(mne.io.read_raw(output).get_data(EEG), truth.get_data(EEG), 0, 5e-9)


@pytest.mark.parametrize("read", [rn.read_recording, mne.io.read_raw])
@pytest.mark.parametrize("seconds", [7, 8])
def test_mixed_rates_read_from_disk_as_in_memory(make_edf, tmp_path, read, seconds):
    path = make_edf(tmp_path / "in.edf", SLEEP, seconds)
    truth = mne.io.read_raw(path, preload=True).get_data()[::-1, 33:]
    raw = read(path).crop(0.165).reorder_channels(list(SLEEP)[::-1])
    recording = Recording(pickle.loads(pickle.dumps(raw)))
    sizes = np.abs(truth).max(axis=1, keepdims=True)
    for start, stop in [(0, 1), (5, 999), (1000, recording.n_times)]:
        block = recording.read(np.arange(len(SLEEP)), start, stop)
        assert_allclose(block / sizes, truth[:, start:stop] / sizes, 0, 1e-8)


@pytest.mark.parametrize("ecg_rate", [1000, 256])
def test_slower_eeg_is_cleaned_at_its_own_rate(make_edf, tmp_path, ecg_rate):
    waves = 9000 * np.sin(np.outer([0.1, 2.1], np.arange(4000)))
    signals = {"Fp1": (200, {"values": waves.sum(axis=0)}), "Fp2": 200, "ECG": ecg_rate}
    path = make_edf(tmp_path / "in.edf", signals)
    raw = rn.read_recording(path).load_data().apply_function(lambda x: x / 3, "Fp1")
    raw.apply_function(lambda x: x + raw.get_data("ECG")[0], "Fp2")
    old, (scaled, mixed, _) = (
        edfio.read_edf(path),
        edfio.read_edf(written(raw, path)).signals,
    )
    assert scaled.sampling_frequency == 200
    # Where the rates are no multiples, the interpolation lacks samples beyond the ends.
    assert_allclose(scaled.data[75:-75], old.signals[0].data[75:-75] / 3, atol=0.01)
    # This one now holds more than its own rate can.
    assert_allclose(mixed.data, 1e6 * raw.get_data("Fp2")[0], atol=0.01)


@by_reader
@pytest.mark.parametrize("loaded_later", [False, True])
def test_cropping_picking_and_renaming(sleep, read, loaded_later):
    expect("Limited 1 annotation", "Loading an EDF with mixed")
    raw = read(sleep).crop(2, 12).pick(["SpO2", "ECG", "Resp", "Fp1"])
    raw.rename_channels({"SpO2": "SaO2"}).set_channel_types({"ECG": "ecg"})
    raw = raw.load_data() if loaded_later else raw
    with pytest.warns(rn.RefnoiseWarning, match="exactly 2001 samples"):
        output = written(model_for(raw, ["Fp1"]).stream(raw), sleep)
    before, after = contents(sleep), contents(output)
    assert list(after) == ["SaO2", "ECG", "Resp", "Fp1"]
    assert after["SaO2"] == (
        before["SpO2"][0] | {"label": "SaO2"},
        before["SpO2"][1][2:13],
    )
    assert (
        after["Resp"][1] == before["Resp"][1][50:301] + before["Resp"][1][300:301] * 24
    )
    back = mne.io.read_raw(output)
    assert back.info["meas_date"].second == 2
    assert notes(back) == [(0.1235, "lights off"), (10.005, "BAD_ACQ_SKIP")]


def test_a_crop_between_slow_samples_takes_the_nearest(sleep):
    expect("Limited 1 annotation")
    raw = rn.read_recording(sleep).crop(2.8, 7.8, include_tmax=False)
    with pytest.warns(rn.RefnoiseWarning, match="between two samples of EMG, SpO2,"):
        after = contents(written(raw, sleep))
    before = contents(sleep)
    assert after["SpO2"][1] == before["SpO2"][1][3:8]
    assert after["Resp"][1] == before["Resp"][1][70:195]
    assert edfio.read_edf(sleep.with_name("out.edf")).starttime.microsecond == 800_000


def test_joined_files_keep_their_values(make_edf, tmp_path):
    paths = [make_edf(tmp_path / f"{n}.edf", SLEEP, n) for n in (3, 5)]
    raws = [mne.io.read_raw(path) for path in paths]
    model = model_for(raws[1])
    joined = mne.concatenate_raws([model.stream(raw) for raw in raws])
    after, (first, second) = contents(written(joined, paths[0])), map(contents, paths)
    for label in ("ECG", "SpO2", "Status"):
        assert after[label] == (first[label][0], first[label][1] + second[label][1])


def test_joined_files_of_other_scales_keep_their_volts(make_edf, tmp_path):
    signals = {"Cz": 100}, {"Cz": (100, {"low": -200, "high": 200})}
    paths = [make_edf(tmp_path / f"{i}.edf", s, 3) for i, s in enumerate(signals)]
    joined = mne.concatenate_raws([mne.io.read_raw(path) for path in paths])
    back = mne.io.read_raw(written(joined, paths[0]))
    assert_allclose(back.get_data(), joined.get_data(), 0, 5e-9)


def test_a_night_keeps_its_records_and_its_date_moves_at_midnight(make_edf, tmp_path):
    texts = {"time": "23.59.30", "duration": 30, "reserved": ""}
    path = make_edf(tmp_path / "in.edf", {"Cz": 3000}, 3, **texts)
    after = edfio.read_edf(written(rn.read_recording(path).crop(30), path))
    assert after.data_record_duration == 30
    assert after.local_recording_identification == "Startdate 03-MAR-2020 A1 T2 E3"


def test_a_date_that_was_blanked_by_hand_stays_so(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, date="01.01.85", reserved="")
    assert written(rn.read_recording(path), path).read_bytes() == path.read_bytes()


def test_an_annotation_of_two_lines_is_kept(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, notes=[(1, b"+1\x14a\nb")])
    assert notes(rn.read_recording(path)) == [(1, "a\nb")]


def test_a_scaled_trigger_keeps_its_codes_as_bdf(make_edf, tmp_path):
    scale = {"unit": "", "low": 0, "high": 65535, "values": np.arange(2000) - 2**15}
    path = make_edf(tmp_path / "in.edf", {"Cz": 100, "Status": (100, scale)})
    back = mne.io.read_raw(written(rn.read_recording(path), path, "out.bdf"))
    assert_array_equal(back["Status"][0][0], np.arange(2000))


def test_resampling_and_added_channels(sleep):
    expect("Limited 1 annotation")
    raw = mne.io.read_raw(sleep, preload=True).pick(["Fp1", "Cz", "SpO2"]).resample(100)
    raw = mne.set_bipolar_reference(raw, "Fp1", "Cz", drop_refs=False)
    output = written(raw, sleep)
    assert [h["dimension"] for h, _ in contents(output).values()] == [
        "uV",
        "uV",
        "%",
        "uV",
    ]
    sizes = np.ptp(raw.get_data(), axis=1, keepdims=True)
    assert_allclose(
        mne.io.read_raw(output).get_data() / sizes, raw[:][0] / sizes, 0, 1e-5
    )


@pytest.mark.parametrize("reserved", ["EDF+C", ""])
@pytest.mark.parametrize("days", [None, 0, 400])
def test_anonymising_takes_effect(make_edf, tmp_path, reserved, days):
    path = make_edf(tmp_path / "in.edf", SLEEP, reserved=reserved)
    raw = rn.read_recording(path).anonymize(days)
    output = written(model_for(raw).stream(raw), path)
    for word in (b"P-17", b"van_der", b"ward", b"A1", b"E3"):
        assert word not in output.read_bytes()[:256]
    assert mne.io.read_raw(output).info["meas_date"] == raw.info["meas_date"]
    assert contents(output)["SpO2"] == contents(path)["SpO2"]


def test_a_changed_subject_or_date_takes_effect(sleep):
    expect("Limited 1 annotation")
    raw = rn.read_recording(sleep)
    raw.info["subject_info"]["his_id"] = "sub 1"
    header = edfio.read_edf(written(raw, sleep))
    assert header.local_patient_identification == "sub_1 F 02-MAY-1951 Aa_van_der_Bb"
    assert header.local_recording_identification.endswith("2020 A1 T2 E3")
    raw.set_meas_date(datetime.datetime(2001, 2, 3, tzinfo=datetime.UTC))
    header = edfio.read_edf(written(raw, sleep))
    assert header.local_recording_identification == "Startdate 03-FEB-2001 X X X"


def test_free_text_stays_when_annotations_need_edf_plus(make_edf, tmp_path):
    texts = {"patient": "Subject 17, night 2", "recording": "Lab B", "reserved": ""}
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, **texts)
    raw = rn.read_recording(path)
    assert written(raw, path).read_bytes() == path.read_bytes()
    raw.annotations.append(1, 0, "mark")
    with pyedflib.EdfReader(str(written(raw, path))) as file:
        assert file.getPatientAdditional() == "Subject 17, night 2"
        assert file.getRecordingAdditional() == "Lab B"
        assert file.getStartdatetime() == datetime.datetime(2020, 3, 2, 10)


def test_filters_and_marks_are_entered_for_changed_signals_alone(make_edf, tmp_path):
    expect("Channels contain different")
    signals = {"Cz": 200, "Pz": (200, {"filters": "HP: DC; LP: 80 Hz"}), "EMG": 200}
    path = make_edf(tmp_path / "in.edf", signals)
    raw = mne.io.read_raw(path, preload=True).set_channel_types({"EMG": "emg"})
    add_mark(raw.filter(None, 30).info, "gain#0a1b2c3d")
    output = written(raw, path)
    assert [header["prefilter"] for header, _ in contents(output).values()] == [
        "HP:0.3Hz LP:30Hz N:50Hz gain#0a1b2c3d",
        "HP: DC; LP:30Hz gain#0a1b2c3d",
        "HP:0.3Hz LP:35Hz N:50Hz",
    ]
    for name in ("again.edf", "again_raw.fif"):
        back = mne.io.read_raw(written(mne.io.read_raw(output).anonymize(), path, name))
        assert applied_marks(back, back.info) == ["gain#0a1b2c3d"]


def test_reader_options_are_allowed_for(make_edf, tmp_path):
    signals = {"EEG Fp1": (100, {"unit": ""}), "ECG I": 100, "EMG": 400}
    path = make_edf(tmp_path / "in.edf", signals)
    options = {"units": "uV", "infer_types": True, "exclude": ["EMG"]}
    raw = rn.read_recording(path, **options).load_data()
    output = written(raw.apply_function(lambda x: x / 2, "Fp1"), path)
    old, new = edfio.read_edf(path).signals, edfio.read_edf(output).signals
    assert [signal.label for signal in new] == ["EEG Fp1", "ECG I"]
    assert_allclose(new[0].data, old[0].data / 2, atol=0.01)


def test_the_source_can_be_named(sleep):
    expect("Limited 1 annotation")
    raw = mne.io.read_raw(sleep, preload=True)
    array = mne.io.RawArray(raw.get_data(), raw.info)
    output = rn.write_recording(array, sleep.with_name("out.edf"), source=sleep)[0]
    assert contents(output) == contents(sleep)


def test_a_named_source_lends_its_fields_to_channels_by_type(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", {"ECG I": (100, {"unit": "mV"})})
    raw = mne.io.read_raw(path, infer_types=True)
    array = mne.io.RawArray(raw.get_data(), raw.info)
    output = rn.write_recording(array, tmp_path / "out.edf", source=path)[0]
    assert edfio.read_edf(output).signals[0].physical_dimension == "mV"


@pytest.mark.parametrize("start", [0, 12])
@pytest.mark.parametrize("name", ["out.edf", "out_raw.fif"])
@by_reader
def test_discontinuous_files(make_edf, tmp_path, read, name, start):
    expect("Omitted 1 annotation", ".*is discontinuous")
    starts = [0.25 + second for second in (*range(5), *range(15, 25), *range(40, 45))]
    stated = [
        (4, b"+4.25\x14before"),
        (4, b"+9\x14during"),
        (7, b"+17.25\x151\x14BAD_between"),
        (13, b"+23.25\x14two\nlines"),
        (18, b"+43.75\x14last"),
    ]
    path = make_edf(tmp_path / "in.edf", SLEEP, notes=stated, starts=starts)
    raw = read(path).crop(start)
    raw.annotations.append(17.5, 0, "the user's")
    edges = [1000, 3000, 4000] if not start else [600, 1600]
    assert [stop for _, stop in Recording(raw).segments] == edges
    back = mne.io.read_raw(written(model_for(raw).stream(raw), path, name))
    expected = [
        *[(4, "before"), (5, "BAD boundary (pause of 10 s)"), (5, "EDGE boundary")],
        *[(5, "during"), (7, "BAD_between")],
        (13, "two lines" if name == "out.edf" else "two\nlines"),
        *[(15, "BAD boundary (pause of 15 s)"), (15, "EDGE boundary")],
        *[(17.5, "the user's"), (18.5, "last")],
    ]
    assert notes(back) == [(t - start, text) for t, text in expected if t >= start]
    if name == "out.edf":
        assert contents(back.filenames[0])["SpO2"][1] == contents_of_d(path)[start:]
        clock = edfio.read_edf(back.filenames[0]).starttime
        assert clock == datetime.time(10, 0, 22 if start else 0, 250_000)


def contents_of_d(path):
    """EDFlib does not open discontinuous files."""
    return edfio.read_edf(path).get_signal("SpO2").digital.tolist()


def test_mnes_reading_of_a_discontinuous_file_is_warned_of(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", SLEEP, 4, starts=[0, 1, 7, 8])
    with pytest.warns(rn.RefnoiseWarning, match="discontinuous.*read_recording"):
        Recording(mne.io.read_raw(path), dropouts=True)
    Recording(rn.read_recording(path), dropouts=True)


@pytest.mark.parametrize("starts", [[0, 1, 2, 3], [0, 1.001, 2, 3.001], [0, 0, 0, 0]])
def test_a_discontinuous_file_without_gaps_has_no_joins(make_edf, tmp_path, starts):
    path = make_edf(tmp_path / "in.edf", SLEEP, 4, starts=starts)
    assert Recording(rn.read_recording(path)).segments == [(0, 800)]


def test_removed_annotations_stay_removed(make_edf, tmp_path):
    expect("Omitted 1 annotation")
    stated = [(1, b"+1\x14Mrs Bb"), (19, b"+25\x14Mrs Bb leaves")]
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, notes=stated)
    raw = rn.read_recording(path)
    assert len(edfio.read_edf(written(raw, path)).annotations) == 2
    assert b"Mrs" not in written(raw.set_annotations(None), path).read_bytes()


def test_annotations_at_one_time_keep_their_own_ends(make_edf, tmp_path):
    expect("Limited 2 annotation")
    stated = [(19, b"+19\x1530\x14Sleep stage W"), (19, b"+19\x154\x14Arousal")]
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, notes=stated)
    kept = edfio.read_edf(written(rn.read_recording(path), path)).annotations
    assert {n.text: n.duration for n in kept} == {"Sleep stage W": 30, "Arousal": 4}


def test_annotations_in_other_code_pages(make_edf, tmp_path):
    stated = [(1, b"+1\x14" + "глаза".encode("cp1251")), (3, b"+9\x14\xe4\xe0")]
    path = make_edf(
        tmp_path / "in.edf", {"Cz": 100}, 4, notes=stated, starts=[0, 1, 8, 9]
    )
    with pytest.warns(rn.RefnoiseWarning, match="Latin-1.*encoding=cp1251"):
        rn.read_recording(path)
    output = written(rn.read_recording(path, encoding="cp1251"), path)
    assert {"глаза", "да"} < {note.text for note in edfio.read_edf(output).annotations}


def test_bdf_is_written_as_bdf(make_edf, tmp_path):
    status = np.tile([-(2**23) + 3, 2**22 + 2**16 + 255], 2000)
    limits = {"low": -(2**23), "high": 2**23 - 1, "unit": "Boolean", "values": status}
    signals = SLEEP | {"Status": (200, limits)}
    path = make_edf(tmp_path / "in.bdf", signals, reserved="24BIT", patient="")
    raw = rn.read_recording(path)
    cleaned = model_for(raw).transform(raw)
    output = written(cleaned, path, "out.bdf")
    before, after = contents(path), contents(output)
    assert all(after[label] == before[label] for label in before.keys() - EEG)
    assert output.read_bytes()[:256] == path.read_bytes()[:256]
    assert_allclose(
        mne.io.read_raw(output).get_data(EEG), cleaned.get_data(EEG), 0, 2e-11
    )

    expect("EDF's 16 bits cannot hold")
    with pytest.warns(rn.RefnoiseWarning, match="lower 16 bits of Status"):
        narrow = written(raw, path)
    assert_array_equal(mne.io.read_raw(narrow)["Status"][0][0, :2], [3, 255])
    assert contents(narrow)["SpO2"][0]["sample_frequency"] == 1


def test_a_header_that_strict_readers_refuse_is_put_right(make_edf, tmp_path):
    expect("Physical range is not defined", "Scaling factor will not be defined")
    signals = {
        "Réf": (100, {"unit": "µV", "low": "-500,5", "high": "   500"}),
        "Off": (100, {"low": 0, "high": 0}),
        "Odd": (100, {"first": "-2048.0", "last": "2047\0\0\0\0"}),
        "Wide": (100, {"first": 0, "last": 65535}),
    }
    texts = {"patient": "Müller", "recording": "Startdate 02-mar-2020", "n_records": -1}
    path = make_edf(tmp_path / "in.edf", signals, time="10.00.00", **texts)
    expect("Number of records from the header")
    raw = rn.read_recording(path)
    with pytest.warns(rn.RefnoiseWarning, match="'Müller X X X' to 'Muller X X X'"):
        output = written(raw, path)
    assert list(contents(output)) == ["Ref", "Off", "Odd", "Wide"]
    assert_allclose(mne.io.read_raw(output).get_data(), raw.get_data(), 1e-5, 1e-9)


@pytest.mark.parametrize(
    ("date", "time", "expected"),
    [
        ("00.00.00", "22.15.00", b"01.01.8522.15.02"),
        ("02/03/20", "23:59:59", b"03.03.2000.00.01"),
    ],
)
def test_a_start_that_mne_cannot_read_is_kept(make_edf, tmp_path, date, time, expected):
    expect("Invalid measurement date")
    texts = {"patient": " Bb, 31-FEB-1951 left handed", "recording": "", "reserved": ""}
    path = make_edf(tmp_path / "in.edf", {"Cz": 100}, date=date, time=time, **texts)
    header = written(rn.read_recording(path).crop(2), path).read_bytes()
    assert header[168:184] == expected
    assert b"Bb, 31-FEB-1951 left handed" in header


def test_a_fast_trigger_does_not_stretch_the_time(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", {"Cz": 100, "Status": (400, {"unit": ""})})
    raw = rn.read_recording(path)
    assert (raw.n_times / raw.info["sfreq"], raw.get_channel_types()) == (
        20,
        ["eeg", "stim"],
    )
    assert contents(written(raw, path)) == contents(path)


def test_a_source_that_is_gone_is_done_without(make_edf, tmp_path):
    raw = mne.io.read_raw(path := make_edf(tmp_path / "in.edf", SLEEP), preload=True)
    make_edf(path, {"Cz": 100}, 200, patient="someone else")
    output = written(raw.pick(EEG), path)
    assert b"someone" not in output.read_bytes()
    assert_allclose(mne.io.read_raw(output).get_data(), raw.get_data(), 0, 5e-9)


def test_an_average_does_not_replace_the_recording_it_was_cut_from(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", {"Cz": 100})
    average = mne.make_fixed_length_epochs(mne.io.read_raw(path)).average()
    with pytest.raises(ValueError, match="is an input"):
        written(average, path, path.name)
    assert written(average, path) == written(average, path)


def test_gaps_are_joins_also_under_a_header_that_denies_them(make_edf, tmp_path):
    given = {"notes": [(3, b"+61.5\x14late")], "reserved": "EDF+C"}
    path = make_edf(tmp_path / "in.edf", SLEEP, 4, starts=[0, 1, 60, 61], **given)
    raw = rn.read_recording(path)
    assert Recording(raw).segments == [(0, 400), (400, 800)]
    assert notes(raw)[-1] == (3.5, "late")
    # Stamps that merely count the records tell of no gap.
    path = make_edf(tmp_path / "in.edf", SLEEP, 4, duration=0.5)
    assert Recording(rn.read_recording(path)).segments == [(0, 800)]


def test_joins_outlast_a_hypnogram_set_in_their_place(make_edf, tmp_path):
    path = make_edf(tmp_path / "in.edf", SLEEP, 4, starts=[0, 1, 60, 61])
    raw = rn.read_recording(path).set_annotations(mne.Annotations(0, 4, "N2"))
    for inst in raw, mne.io.read_raw(written(raw, path)):
        assert Recording(inst).segments == [(0, 400), (400, 800)]


def test_microvolts_in_shift_jis_stay_microvolts(make_edf, tmp_path):
    expect(".*plain ASCII")
    path = make_edf(tmp_path / "in.edf", {"Cz": (100, {"unit": "\x83\xcaV"})})
    raw = mne.io.read_raw(path)
    assert_array_equal(mne.io.read_raw(written(raw, path)).get_data(), raw.get_data())


def test_a_flat_slow_signal_is_flat_from_disk_too(make_edf, tmp_path):
    flat = (64, {"values": np.full(64 * 20, 1234)})
    raw = rn.read_recording(make_edf(tmp_path / "in.edf", {"Cz": 200, "Pz": flat}))
    assert list(Recording(raw).live(["Cz", "Pz"])) == [True, False]
