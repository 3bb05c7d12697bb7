import errno
import os
import re
import shutil

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tqdm import tqdm

import mne_refnoise as rn
from mne_refnoise.core.streaming import BlockReader


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def assert_refused(result, message):
    status, _, error = result
    assert status == 1
    assert re.search(f"^Error: .*{message}", error, re.MULTILINE), error
    assert "Traceback" not in error


@pytest.mark.filterwarnings("ignore:.* raised the noise")
@pytest.mark.parametrize(
    "options, model",
    [
        ("", rn.AutoDenoiser()),
        ("--method fdaf --block 5", rn.FDAF(block=5)),
        ("--method regression --lags 0.01", rn.ReferenceRegression(lags=0.01)),
        ("--method gradiometer", rn.SyntheticGradiometer()),
    ],
)
def test_equals_python(command, recording, tmp_path, read, options, model):
    output = tmp_path / "out_raw.fif"
    status, printed, _ = command("clean", recording, "-o", output, *options.split())
    assert status == 0
    assert float(re.search(r"^45-70 Hz +(\S+)", printed, re.MULTILINE)[1]) < -15
    expected = model.fit_transform(mne.io.read_raw(recording)).get_data()
    assert_allclose(read(output), expected, rtol=1e-6, atol=1e-20)
    assert_array_equal(read(output)[8:], read(recording)[8:])


@pytest.mark.parametrize("pattern", ["MQKIT*.con", "Artemis*.bin", "ctf151*-ave.fif"])
def test_real_files(command, data_dir, tmp_path, pattern):
    (source,) = (data_dir / "meg").glob(pattern)
    assert command("clean", source, "-o", tmp_path / "out.fif")[0] == 0
    before, after = map(rn.read_recording, (source, tmp_path / "out.fif"))
    assert after.ch_names == before.ch_names
    assert rn.quality.band_change(before, after).median[-1] <= (
        0.001 if "ave" in pattern else -5
    )


def test_eeg_defaults_to_the_blink_filter(command, eyes, tmp_path, read):
    rn.write_recording(eyes.raw, tmp_path / "in.edf")
    status, printed, _ = command("clean", tmp_path / "in.edf", "-o", tmp_path / "o.edf")
    assert status == 0
    assert (
        printed.startswith("Found:")
        and "BlinkFilter" in printed
        and "Treated: Fp1" in printed
    )
    assert np.corrcoef(read(tmp_path / "o.edf")[0], eyes.brain[0])[0, 1] > 0.9


@pytest.fixture(scope="module")
def eyes():
    return rn.simulation.simulate_eyes(duration=30)


def with_mains(raw):
    hum = 40e-6 * np.sin(2 * np.pi * 50.02 * raw.times)
    return raw.copy().apply_function(lambda x: x + hum, "eeg")


@pytest.mark.parametrize("most_to_load", [0, 10**9])
def test_mains_and_blinks(command, eyes, tmp_path, read, monkeypatch, most_to_load):
    monkeypatch.setattr("mne_refnoise.cli.cleaning._MOST_VALUES_TO_LOAD", most_to_load)
    monkeypatch.chdir(tmp_path)
    with_mains(eyes.raw).save("in_raw.fif")
    clean = ("clean", "in_raw.fif", "-o", "a.fif", "--save-model", "m.npz")
    apply = ("apply", "m.npz", "in_raw.fif", "-o", "b.fif", "--overwrite")
    status, printed, error = command(*clean, "--mains")
    assert status == 0 and "--mains" not in error
    assert printed.index("ArrayDenoiser") < printed.index("BlinkFilter")
    assert (read("a.fif")[0] - eyes.brain[0]).std() < 0.5 * eyes.brain[0].std()
    command(*apply)
    assert_array_equal(read("b.fif"), read("a.fif"))

    assert "Add --mains" in command(*clean, "--overwrite")[2]
    assert (read("a.fif")[0] - eyes.brain[0]).std() > 25e-6
    command(*apply)
    assert_array_equal(read("b.fif"), read("a.fif"))


@pytest.mark.parametrize(
    "options, params",
    [
        ("--eog Fp2", {"eog": ["Fp2"]}),
        ("--eog none --assume-frontal", {"eog": None, "assume_frontal": True}),
    ],
)
def test_options_of_the_blink_filter(command, eyes, tmp_path, options, params):
    eyes.raw.save(source := tmp_path / "in_raw.fif")
    outputs = ("-o", tmp_path / "o.fif", "--save-model", model := tmp_path / "m.npz")
    assert command("clean", source, *outputs, *options.split())[0] == 0
    assert rn.read_model(model).get_params() == rn.BlinkFilter(**params).get_params()


def test_meg_without_references(command, tmp_path, read):
    room = rn.simulation.simulate_opm_room(6)
    room.raw.save(source := tmp_path / "in_raw.fif")
    arguments = ("clean", source, "-o", out := tmp_path / "o.fif", "--overwrite")
    for options, name in (
        ((), "AutoDenoiser"),
        (("--method", "array"), "ArrayDenoiser"),
    ):
        assert f"{name}()" in command(*arguments, *options)[1]
        # Each channel keeps its mean.
        assert read(out).std(axis=1).mean() < 0.1 * read(source).std(axis=1).mean()
    assert_refused(command(*arguments, "--no-array"), "reference")


def test_a_label_that_edf_respells_is_still_compared(command, eyes, tmp_path):
    raw = eyes.raw.copy().rename_channels({"Fp1": "Fp1-Réf"})
    (source,) = rn.write_recording(raw, tmp_path / "a_raw.fif")
    status, printed, _ = command("clean", source, "-o", tmp_path / "o.edf")
    assert status == 0 and "median of 19 channels" in printed


def test_reader_options_and_bdf(command, eyes, tmp_path):
    rn.write_recording(eyes.raw, source := tmp_path / "in.bdf")
    option = ("--read-option", "exclude=['Cz']")
    assert command("clean", source, "-o", out := tmp_path / "o.bdf", *option)[0] == 0
    kept = [name for name in eyes.raw.ch_names if name != "Cz"]
    assert mne.io.read_raw_bdf(out).ch_names == kept


@pytest.mark.filterwarnings("ignore:.* raised the noise")
def test_several_averages_are_treated_alike(command, noisy, tmp_path):
    parts = np.split(noisy.get_data(), [1200], axis=1)
    means = [
        mne.EvokedArray(p, noisy.info, comment=c)
        for p, c in zip(parts, "ab", strict=True)
    ]
    mne.write_evokeds(source := tmp_path / "in-ave.fif", means)
    out, model = tmp_path / "out-ave.fif", tmp_path / "model.npz"
    options = ("--method", "regression", "--save-model", model)
    assert command("clean", source, "-o", out, *options)[0] == 0
    for before, after in zip(*map(mne.read_evokeds, (source, out)), strict=True):
        assert after.comment == before.comment
        assert after.data[0].std() < 0.2 * before.data[0].std()
        assert_allclose(
            after.data, rn.read_model(model).transform(before).data, 1e-5, 1e-19
        )
    blinks = command("clean", source, "-o", tmp_path / "x.fif", "--method", "blinks")
    assert_refused(blinks, "holds averages")


def test_empty_room_named_references_and_saved_model(
    command, noisy, recording, tmp_path, read
):
    room = noisy.copy().crop(0, 5)
    room.save(tmp_path / "room_raw.fif", fmt="double")
    refs = ["REF 038", "REF 040"]
    options = [
        "--method",
        "fdaf",
        "--refs",
        *refs,
        "--fit-on",
        tmp_path / "room_raw.fif",
    ]
    model = tmp_path / "model.npz"
    command(
        "clean", recording, "-o", tmp_path / "a.fif", *options, "--save-model", model
    )
    command("apply", model, recording, "-o", tmp_path / "b.fif")
    expected = rn.FDAF(ref_picks=refs).fit(room).transform(mne.io.read_raw(recording))
    assert_allclose(read(tmp_path / "a.fif"), expected.get_data(), 1e-6, 1e-20)
    assert_array_equal(read(tmp_path / "b.fif"), read(tmp_path / "a.fif"))


def test_a_room_with_other_channels(command, noisy, recording, tmp_path, read):
    run = noisy.copy().drop_channels(gone := [noisy.ch_names[0], "REF 040"])
    run.save(source := tmp_path / "run_raw.fif")
    options = ("-o", out := tmp_path / "o.fif", "--method", "fdaf", "--overwrite")
    status, _, error = command("clean", source, *options, "--fit-on", recording)
    assert status == 0 and all(name in error for name in gone)
    expected = rn.FDAF().fit_transform(mne.io.read_raw(source)).get_data()
    assert_allclose(read(out), expected, 1e-6, 1e-20)

    marked = noisy.copy()
    marked.info["bads"] = ["REF 040"]  # good in the empty room
    marked.save(source, overwrite=True)
    assert command("clean", source, *options, "--fit-on", recording)[0] == 0
    assert_allclose(read(out)[1:-1], expected, 1e-6, 1e-20)

    run.rename_channels({name: f"x{name}" for name in run.ch_names[2:]})
    run.save(source, overwrite=True)
    other_system = command("clean", source, *options, "--fit-on", recording)
    assert_refused(other_system, "missing.*fit was on .*in_raw.fif")


@pytest.mark.parametrize("on_terminal", [True, False])
def test_progress(command, eyes, tmp_path, monkeypatch, on_terminal):
    def at_once(**options):
        return tqdm(**options | {"delay": 0})

    monkeypatch.setattr("mne_refnoise.core.streaming.tqdm", at_once)
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 1)
    monkeypatch.setattr("sys.stderr.isatty", lambda: on_terminal)
    eyes.raw.copy().pick(range(6)).crop(0, 10).save(source := tmp_path / "in_raw.fif")
    options = ("--method", "regression", "--refs", "Fp1")
    status, _, error = command("clean", source, "-o", tmp_path / "o.edf", *options)
    titles = {"Cleaning", "Cleaning, pass 2"} if on_terminal else set()
    assert status == 0 and set(re.findall("(Cleaning[^:]*): +0%", error)) == titles


def test_split_files_both_ways(command, long, tmp_path, read, monkeypatch):
    monkeypatch.setattr("mne_refnoise.cli.cleaning._MOST_VALUES_TO_LOAD", 0)
    source, output = tmp_path / "in_raw.fif", tmp_path / "sub-01_meg.fif"
    long.save(source, split_size="2MB")
    options = ["--method", "fdaf", "--split-size", "2MB"]
    assert command("clean", source, "-o", output, *options)[0] == 0
    assert len(mne.io.read_raw(source).filenames) > 1
    assert len(mne.io.read_raw(output).filenames) > 1
    expected = rn.FDAF().fit_transform(mne.io.read_raw(source, preload=True))
    assert_allclose(read(output), expected.get_data(), 1e-6, 1e-20)
    part = tmp_path / "in_raw-1.fif"
    assert_refused(
        command("clean", source, "-o", part, "--overwrite", *options), "input"
    )
    other = ("--fit-on", source, "--overwrite")
    assert_refused(command("clean", output, "-o", part, *other, *options), "input")
    part.unlink()
    assert_refused(command("clean", source, "-o", tmp_path / "o.fif"), "missing")


@pytest.mark.parametrize(
    "options, message",
    [
        ("missing.fif -o out.fif", "no file missing.fif"),
        ("missing -o out", "no file .*missing"),
        ("in_raw.fif -o in_raw.fif --overwrite", "is an input"),
        ("in_raw.fif -o old.fif", "exists already.*--overwrite"),
        ("in_raw.fif -o nowhere/out.fif", "no folder"),
        ("in_raw.fif -o out.txt", "must end in .fif or .edf"),
        ("in_raw.fif -o out.edf", "MEG"),
        ("in_raw.fif -o out.fif --refs nope", "no channel 'nope'"),
        ("in_raw.fif -o out.fif --order 2", "needs --method gradiometer"),
        ("in_raw.fif -o out.fif --method fdaf --window -1", "window must be"),
        ("in_raw.fif -o out.fif --method blinks", "no EEG"),
        ("in_raw.fif -o out.fif --report out.pdf", "must end in .html"),
        ("in_raw.fif -o out.fif --method fdaf --no-array", "--no-array needs"),
        ("in_raw.fif -o out.fif --fit-on auto", "BIDS dataset"),
        ("in_raw.fif -o out.fif --read-option colour=red", "colour"),
        ("in_raw.fif -o out.fif --jobs 0", "--jobs must be"),
        ("in_raw.fif old.fif -o out.fif", "must be a folder"),
        ("old.fif -o out.fif", "is empty"),
    ],
)
def test_refusals(command, recording, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.fif").touch()
    original = recording.read_bytes()
    assert_refused(command("clean", *options.split()), message)
    assert names_in(tmp_path) == ["in_raw.fif", "old.fif"]
    assert recording.read_bytes() == original


@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
@pytest.mark.parametrize(
    "pattern",
    ["meg/MQKIT*.con", "meg/bti*.fif", "meg/Artemis*.bin", "eeg/MB*.EDF", "eeg/*.bdf"],
)
def test_truncated_files(command, data_dir, tmp_path, pattern, share):
    (source,) = data_dir.glob(pattern)
    if source.suffix == ".bin":
        shutil.copy(source.with_suffix(".txt"), tmp_path)
    content = source.read_bytes()
    (tmp_path / source.name).write_bytes(content[: int(share * len(content)) + 1])
    result = command("clean", tmp_path / source.name, "-o", tmp_path / "out.fif")
    assert_refused(result, "truncated")
    assert not (tmp_path / "out.fif").exists()


@pytest.mark.parametrize(
    "failure, status, message",
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "disk is full"),
    ],
)
def test_failure_midway_keeps_the_old_output(
    command, recording, tmp_path, monkeypatch, failure, status, message
):
    serve = BlockReader.__call__

    def fail_later(self, rows, start, stop):
        if start > 1000:
            raise failure
        return serve(self, rows, start, stop)

    monkeypatch.setattr(BlockReader, "__call__", fail_later)
    (output := tmp_path / "out.fif").write_text("earlier")
    result = command(
        "clean", recording, "-o", output, "--overwrite", "--method", "fdaf"
    )
    assert result[0] == status and message in result[2]
    assert names_in(tmp_path) == ["in_raw.fif", "out.fif"]
    assert output.read_text() == "earlier"


def test_a_closed_pipe_costs_no_output(command, recording, tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)  # as head does
    outputs = ("-o", tmp_path / "o.fif", "--save-model", tmp_path / "m.npz")
    with open(writing, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        status, _, error = command(
            "clean", recording, *outputs, "--method", "fdaf", "--verbose"
        )
    assert status == 0 and "pipe" not in error
    assert names_in(tmp_path) == ["in_raw.fif", "m.npz", "o.fif"]


def test_apply_refuses_other_files(command, recording, tmp_path):
    result = command("apply", recording, recording, "-o", tmp_path / "out.fif")
    assert_refused(result, "not an mne-refnoise model")
    assert_refused(command("apply", "m.npz", tmp_path, "-o", "out"), "one recording")


def test_demo(command, tmp_path, read):
    status, printed, _ = command("demo", "-o", folder := tmp_path / "new" / "demo")
    assert status == 0 and "45-70 Hz" in printed
    expected = ["demo_clean_raw.fif", "demo_raw.fif", "report.html", "spectrum.png"]
    assert names_in(folder) == expected
    before, after = (read(folder / name)[:37] for name in expected[1::-1])
    assert after.std(axis=1).mean() < 0.05 * before.std(axis=1).mean()
    assert_refused(command("demo", "-o", folder), "exists already")
