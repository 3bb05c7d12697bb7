"""FIF output: what it cannot hold, and which files it may replace."""

import datetime
import os
import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mne_refnoise as rn
from mne_refnoise import write_recording
from mne_refnoise.io.sources import source_files
from mne_refnoise.io.writing import check_format, existing_output

pytestmark = pytest.mark.filterwarnings("error")
SPLIT = "1.3MB"  # MNE keeps 1 MB of each part in reserve


def eeg(n_times=1000, names=("Fp1", "Cz"), types="eeg", sfreq=250.0):
    data = 2e-5 * np.random.default_rng(0).standard_normal((len(names), n_times))
    return mne.io.RawArray(data, mne.create_info(list(names), sfreq, types))


def long(kind):
    raw = eeg(100_000)
    return raw if kind == "raw" else mne.make_fixed_length_epochs(raw, 10, preload=True)


@pytest.mark.parametrize("fmt", ["single", "double"])
@pytest.mark.parametrize("kind", ["raw", "epo"])
def test_fif_keeps_its_precision(tmp_path, fmt, kind):
    read = mne.io.read_raw_fif if kind == "raw" else mne.read_epochs
    inst = eeg() if kind == "raw" else mne.make_fixed_length_epochs(eeg())
    inst.save(source := tmp_path / f"in_{kind}.fif", fmt=fmt)
    changed = read(source, preload=True).apply_function(lambda x: x / 3)
    write_recording(changed, output := tmp_path / f"out_{kind}.fif")
    is_exact = np.array_equal(read(output).get_data(), changed.get_data())
    assert is_exact == (fmt == "double")
    with pytest.raises(ValueError, match="is an input"):
        write_recording(changed, source, overwrite=True)


@pytest.mark.parametrize("kind", ["raw", "epo", "ave"])
def test_text_in_any_script_comes_back(tmp_path, kind):
    names = ["Posição", "Posicao", "전극 with a long name", "전국 with a long name"]
    texts = ["глаза: открыты", "R&ampD", "geöffnet 👁"]
    raw = eeg(names=names)
    raw.set_annotations(
        mne.Annotations([1, 2, 3], 0, texts, ch_names=[[], names[2:], []])
    )
    raw.set_eeg_reference(projection=True).info["bads"] = names[::2]
    raw.info["subject_info"], raw.info["description"] = {"last_name": "Łuk"}, "睁眼"
    inst = raw
    if kind != "raw":
        inst = mne.Epochs(raw, baseline=None, proj=False, preload=True)
        inst = inst if kind == "epo" else inst[texts[0]].average(picks="all")
    path = write_recording(inst, tmp_path / f"a-{kind}.fif")[0]
    reader = {"raw": mne.io.read_raw, "epo": mne.read_epochs, "ave": mne.read_evokeds}
    back = reader[kind](path)
    back = back[0] if kind == "ave" else back
    for key in ("ch_names", "bads", "subject_info", "description"):
        assert back.info[key] == inst.info[key] == raw.info[key]
    assert back.info["projs"][0]["data"]["col_names"] == names
    if kind == "ave":
        assert back.comment == texts[0]
    else:
        assert list(back.annotations.description) == texts
        assert back.annotations.ch_names[1] == tuple(names[2:])
        assert getattr(back, "event_id", None) == getattr(inst, "event_id", None)


@pytest.mark.parametrize("year", [1900, 2050])
def test_a_date_out_of_range_is_noted(tmp_path, year):
    date = datetime.datetime(year, 1, 1, tzinfo=datetime.UTC)
    raw = eeg().set_meas_date(date)
    raw.annotations.append(2, 0, "")
    check_format(raw.crop(1), path := tmp_path / "a_raw.fif")
    with pytest.warns(rn.RefnoiseWarning, match=f"1901 to 2038.*{year}"):
        write_recording(raw, path)
    back = mne.io.read_raw(path)
    assert date.isoformat() in back.info["description"]
    assert back.annotations.onset[0] - back.first_time == 1
    assert raw.info["meas_date"] == raw.annotations.orig_time == date


@pytest.mark.parametrize(
    ("top", "cal", "fmt"), [(2**28 + 5, 1, "double"), (99, 0.3, "single")]
)
def test_trigger_codes_stay_exact(tmp_path, top, cal, fmt):
    codes = np.arange(top - 99, top + 1.0)
    raw = eeg(100, ["Cz", "STI"], ["eeg", "stim"]).apply_function(
        lambda _: codes, "STI"
    )
    raw.info["chs"][1]["cal"] = cal
    back = mne.io.read_raw(write_recording(raw, tmp_path / "a_raw.fif")[0])
    assert_array_equal(back["STI"][0][0], codes)
    assert back.orig_format == fmt


@pytest.mark.parametrize("span", [(3, 1), (1, 1), (0, 1)])
def test_samples_under_an_acquisition_skip_are_written(tmp_path, span):
    raw = eeg().set_annotations(mne.Annotations(*span, "BAD_ACQ_SKIP"))
    back = mne.io.read_raw(write_recording(raw, tmp_path / "a_raw.fif")[0])
    np.testing.assert_allclose(back.get_data(), raw.get_data(), 1e-6)


def test_annotations_that_single_precision_moves_are_warned_of(tmp_path):
    raw = mne.io.RawArray(np.ones((1, 9)), mne.create_info(1, 1e3), first_samp=10**8)
    raw.set_annotations(mne.Annotations(0.003, 0, "late"))
    with pytest.warns(rn.RefnoiseWarning, match="single precision"):
        write_recording(raw, tmp_path / "a_raw.fif")


def test_several_averages(tmp_path):
    epochs = mne.make_fixed_length_epochs(eeg(), preload=True)
    averages = [epochs[:2].average(), epochs[2:].average()]
    path = write_recording(
        [*averages, epochs.standard_error()], tmp_path / "a-ave.fif"
    )[0]
    with pytest.warns(rn.RefnoiseWarning, match="standard errors"):
        back = rn.read_recording(path)
    np.testing.assert_allclose([e.data for e in back], [e.data for e in averages], 1e-6)
    with pytest.raises(ValueError, match="is an input"):
        write_recording(back, path, overwrite=True)
    with pytest.raises(ValueError, match="same channels"):
        check_format([averages[0], averages[1].pick("Cz")], path)


@pytest.mark.parametrize("kind", ["raw", "epo"])
@pytest.mark.parametrize("old", ["neuromag", "bids"])
@pytest.mark.parametrize("new", ["neuromag", "bids", "whole"])
def test_replacing_leaves_no_old_parts(tmp_path, kind, old, new):
    path, inst = tmp_path / f"sub-1_{kind}.fif", long(kind)
    parts = write_recording(inst, path, split_size=SPLIT, split_naming=old)
    assert len(parts) > 2
    assert parts == existing_output(path)
    assert len(rn.read_recording(parts[0])) == len(inst)
    with pytest.raises(FileExistsError):
        write_recording(inst, path)
    (namesake := tmp_path / f"sub-1_{kind}-9.fif").write_bytes(parts[-1].read_bytes())
    options = {} if new == "whole" else {"split_size": "1.6MB", "split_naming": new}
    parts = write_recording(inst, path, overwrite=True, **options)
    assert set(tmp_path.iterdir()) == {*parts, namesake}


def test_what_a_killed_run_left_is_removed(tmp_path):
    path = tmp_path / "a_raw.fif"
    write_recording(long("raw"), path, split_size=SPLIT)[0].unlink()
    (tmp_path / ".a_raw.fif.partial-x").mkdir()
    parts = write_recording(long("raw"), path, overwrite=True, split_size="1.6MB")
    assert set(tmp_path.iterdir()) == set(parts)


def test_an_old_first_part_never_leads_on_to_new_ones(tmp_path, monkeypatch):
    def interrupted(draft, part, move=os.replace):
        move(draft, part)
        raise KeyboardInterrupt

    write_recording(long("raw"), path := tmp_path / "a_raw.fif", split_size=SPLIT)
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_recording(long("raw"), path, overwrite=True, split_size=SPLIT)
    assert not path.exists()


def test_the_longest_name_is_written(tmp_path):
    assert write_recording(eeg(), tmp_path / f"{'睁' * 82}_raw.fif")[0].exists()


def test_an_info_that_fif_cannot_hold_is_refused_before_the_fit(tmp_path):
    raw = eeg()
    raw.info["proc_history"].append({"creator": "by hand", "date": (2**40, 0)})
    with pytest.raises(ValueError, match="cannot save this recording's Info"):
        check_format(raw, tmp_path / "a_raw.fif")


def test_a_memory_map_outlasts_the_writing(tmp_path):
    (source,) = write_recording(eeg(), tmp_path / "a_raw.fif")
    raw = mne.io.read_raw(source, preload=str(mapped := tmp_path / "samples.dat"))
    write_recording(raw, tmp_path / "b_raw.fif")
    assert mapped.exists()


def test_joined_files_of_two_precisions_are_streamed(tmp_path):
    files = [
        eeg().save(tmp_path / f"{f}_raw.fif", fmt=f)[0] for f in ("single", "double")
    ]
    with pytest.warns(RuntimeWarning, match="same data format"):
        raw = mne.concatenate_raws([mne.io.read_raw(file) for file in files])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rn.RefnoiseWarning)  # there is nothing to gain
        stream = (
            rn.ReferenceRegression(picks="Fp1", ref_picks="Cz").fit(raw).stream(raw)
        )
        assert_array_equal(stream["Cz"][0], raw["Cz"][0])


def test_a_renamed_copy_does_not_take_its_originals_parts_along(tmp_path):
    parts = write_recording(long("raw"), tmp_path / "a_raw.fif", split_size=SPLIT)
    (copy := tmp_path / "b_raw.fif").write_bytes(parts[0].read_bytes())
    write_recording(eeg(), copy, overwrite=True)
    assert all(part.exists() for part in parts)


def test_no_input_is_replaced_whatever_stands_on_it(tmp_path):
    raws = write_recording(long("raw"), tmp_path / "a_raw.fif", split_size=SPLIT)
    epochs = write_recording(long("epo"), tmp_path / "b-epo.fif", split_size=SPLIT)
    other = write_recording(eeg(), tmp_path / "c_raw.fif")[0]
    (link := tmp_path / "link_raw.fif").symlink_to(other)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rn.RefnoiseWarning)  # there is nothing to gain
        model = rn.ReferenceRegression(picks="Fp1", ref_picks="Cz").fit(eeg())
    streams = [model.stream(mne.io.read_raw(path)) for path in (raws[0], link)]
    joined = model.stream(mne.concatenate_raws(streams))
    for inst, files in [
        (joined, [*raws, other]),
        (mne.make_fixed_length_epochs(joined), [*raws, other]),
        (
            model.transform(mne.make_fixed_length_epochs(mne.io.read_raw(other))),
            [other],
        ),
        (mne.io.read_raw(raws[0]).crop(390).load_data(), raws),
        (mne.read_epochs(epochs[0]), epochs),
        (mne.read_epochs(epochs[0], preload=False)[:1], epochs),
    ]:
        assert len(source_files(inst)) == len(files)
        for file in files:
            with pytest.raises(ValueError, match="is an input"):
                write_recording(inst, file, overwrite=True)


def test_epochs_and_averages_that_forgot_their_file_do_not_replace_it(tmp_path):
    (raw_file,) = write_recording(eeg(), tmp_path / "a_raw.fif")
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw(raw_file), preload=True)
    (epochs_file,) = write_recording(epochs, tmp_path / "a-epo.fif")
    average = mne.read_epochs(epochs_file).average()
    for inst, file in [(epochs, raw_file), (average, raw_file), (average, epochs_file)]:
        with pytest.raises(ValueError, match="is an input.*source="):
            write_recording(inst, file, overwrite=True)
    write_recording(epochs, epochs_file, overwrite=True)  # a rerun
    write_recording(average, raw_file, overwrite=True, source=epochs_file)
    write_recording(eeg(), raw_file, overwrite=True)
    write_recording(long("epo"), raw_file, overwrite=True)  # from no file at all
