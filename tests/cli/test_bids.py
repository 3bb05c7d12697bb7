"""Datasets are written, and derivatives read back, by mne-bids."""

import json
import shutil
import sys
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.io.bids.brainvision import write_brainvision

mne_bids = pytest.importorskip("mne_bids")
pytestmark = pytest.mark.filterwarnings(
    "ignore:(Did not find any events|Not setting position of 1 eog)"
)
FAST = ("--method", "fdaf")


def bids_path(root, subject="01", task="a", **entities):
    return mne_bids.BIDSPath(subject=subject, task=task, root=root, **entities)


def add_meg(raw, path, day, **options):
    raw = raw.copy().set_meas_date(datetime(2020, 1, day, tzinfo=UTC))
    options |= {"format": "FIF", "allow_preload": True, "verbose": "error"}
    return mne_bids.write_raw_bids(raw, path, **options)


def into_annex(root):
    """Make every file a link to one with a meaningless name, as DataLad does."""
    files = [path for path in root.rglob("*") if path.is_file()]
    (root / ".annex").mkdir()
    for number, path in enumerate(files):
        path.symlink_to(path.rename(root / ".annex" / f"MD5E-{number}{path.suffix}"))


@pytest.fixture(scope="module")
def eyes():
    raw = rn.simulation.simulate_eyes(duration=30).raw.pick("eeg")
    raw.rename_channels({"Fp2": "IO2"}).set_channel_types({"IO2": "eog"})
    raw.info["line_freq"], raw.info["bads"] = 50, ["Pz"]
    return raw.set_annotations(mne.Annotations([2, 9], [0, 1.5], ["tone, é", "BAD_x"]))


@pytest.fixture
def eeg(eyes, tmp_path):
    """An EDF recording of which only the sidecars know types, bads and events."""
    options = {"format": "EDF", "allow_preload": True, "verbose": "error"}
    path = mne_bids.write_raw_bids(eyes, bids_path(tmp_path / "bids"), **options)
    eyes.copy().set_annotations(None).export(
        path.fpath, overwrite=True, verbose="error"
    )
    return path


@pytest.mark.parametrize("ending", [".edf", ".vhdr"])
def test_eeg_derivative(command, eeg, ending):
    if ending == ".vhdr":
        raw = mne.io.read_raw(eeg.fpath, preload=True)
        eeg.fpath.unlink()
        write_brainvision(raw, eeg.update(extension=ending).fpath, False, [])
        scans = eeg.root / "sub-01/sub-01_scans.tsv"
        scans.write_text(scans.read_text("utf-8").replace(".edf", ending), "utf-8")
    before = mne_bids.read_raw_bids(eeg).load_data()
    into_annex(eeg.root)
    out = eeg.root / "derivatives/refnoise"
    assert command("clean", eeg.root, "-o", out)[0] == 0
    after = mne_bids.read_raw_bids(bids_path(out))
    assert bids_path(out, datatype="eeg").fpath.suffix == ending
    assert after.get_channel_types() == before.get_channel_types()
    assert after.info["bads"] == ["Pz"] and after.info["line_freq"] == 50
    assert list(after.annotations.description) == ["tone, é", "BAD_x"]
    assert_allclose(after.annotations.onset, [2, 9])
    assert_allclose(after.get_data(["IO2", "Pz"]), before.get_data(["IO2", "Pz"]), 2e-7)
    expected = rn.BlinkFilter().fit_transform(before).get_data("Fp1")
    assert np.abs(expected - before.get_data("Fp1")).max() > 50e-6
    assert_allclose(after.get_data("Fp1"), expected, atol=0.1e-6)
    dataset = json.loads((out / "dataset_description.json").read_text("utf-8"))
    assert dataset["DatasetType"] == "derivative"
    assert dataset["GeneratedBy"] == [
        {"Name": "mne-refnoise", "Version": rn.__version__}
    ]
    sidecar = json.loads(next(out.rglob("*_eeg.json")).read_text("utf-8"))
    assert "BlinkFilter" in sidecar["Description"] and sidecar["TaskName"] == "a"
    source = sidecar["Sources"][0].removeprefix("bids:raw:")
    assert (out / dataset["DatasetLinks"]["raw"] / source).samefile(eeg.fpath)


def test_a_single_file_gets_its_sidecars(command, eeg, tmp_path):
    assert command("clean", eeg.fpath, "-o", out := tmp_path / "out_raw.fif")[0] == 0
    after = mne.io.read_raw(out)
    assert after.get_channel_types("IO2") == ["eog"] and after.info["bads"] == ["Pz"]
    assert after.info["line_freq"] == 50 and "BAD_x" in after.annotations.description

    out = tmp_path / "own" / eeg.fpath.relative_to(eeg.root)
    out.parent.mkdir(parents=True)
    assert command("clean", eeg.fpath, "-o", out)[0] == 0
    assert mne_bids.read_raw_bids(bids_path(tmp_path / "own")).info["bads"] == ["Pz"]


def test_places_and_the_files_own_events_reach_the_output(command, eyes, tmp_path):
    raw = eyes.copy().drop_channels("IO2")
    ch_pos = {name: [0.01, 0.002 * i, 0.09] for i, name in enumerate(raw.ch_names)}
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    raw.set_montage(
        mne.channels.make_dig_montage(ch_pos, **fiducials, coord_frame="head")
    )
    options = {"format": "EDF", "allow_preload": True, "verbose": "error"}
    path = mne_bids.write_raw_bids(raw, bids_path(tmp_path / "bids"), **options)
    assert command("clean", path.fpath, "-o", out := tmp_path / "a_raw.fif")[0] == 0
    places = [r.info["chs"][0]["loc"][:3] for r in (raw, mne.io.read_raw(out))]
    assert_allclose(*places, atol=1e-6)

    path.fpath.unlink()
    next(path.root.rglob("*_events.tsv")).unlink()
    raw.set_annotations(mne.Annotations(2, 1, "BAD_x"))
    raw.save(path.fpath.with_suffix(".fif"))  # it becomes BrainVision
    assert command("clean", path.root, "-o", out := tmp_path / "out")[0] == 0
    after = mne_bids.read_raw_bids(bids_path(out))
    assert list(after.annotations.description) == ["BAD_x"]
    assert_allclose(after.info["chs"][0]["loc"][:3], places[0], atol=1e-6)


def test_an_edited_sidecar_outdates_the_output(command, eeg, tmp_path, statuses):
    arguments = ("clean", eeg.root, "-o", out := tmp_path / "out")
    command(*arguments)
    next(out.rglob("*_eeg.json")).unlink()  # as after kill -9
    assert command(*arguments)[0] == 0 and statuses(out) == ["cleaned"]
    assert command(*arguments)[0] == 0 and statuses(out) == ["skipped"]
    for pattern, old, new in (
        ("*events.tsv", "2.0", "2.5"),
        ("*_eeg.json", "n/a", "?"),
    ):
        content = (path := next(eeg.root.rglob(pattern))).read_bytes()
        path.write_bytes(content.replace(old.encode(), new.encode()))
        assert command(*arguments)[0] == 1 and statuses(out) == ["outdated"]
        path.write_bytes(content)
    mne_bids.mark_channels(eeg, ch_names=["Cz"], status="bad")
    assert command(*arguments)[0] == 1 and statuses(out) == ["outdated"]


@pytest.mark.parametrize("whole", [True, False])
def test_without_the_extra(command, eeg, tmp_path, monkeypatch, whole):
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    arguments = (eeg.root, "-o", "out") if whole else (eeg.fpath, "-o", "out.edf")
    monkeypatch.chdir(tmp_path)
    status, _, error = command("clean", *arguments)
    assert status == 0 and "channels.tsv" in error and '"bids" extra' in error
    assert "needs mne-bids" in command("clean", *arguments, "--fit-on", "auto")[2]


def test_each_run_takes_its_own_room(command, noisy, tmp_path, summary, read):
    root, out = tmp_path / "bids", tmp_path / "out"
    rooms = [
        add_meg(
            noisy.copy().crop(start, start + 5),
            bids_path(root, "emptyroom", "noise", session=f"202001{day}"),
            day,
        )
        for start, day in ((0, 10), (4, 20))
    ]
    named = add_meg(noisy, bids_path(root, "01"), 11, empty_room=rooms[1])
    nearest = add_meg(noisy, bids_path(root, "02"), 11)
    into_annex(root)
    assert command("clean", root, "-o", out, "--fit-on", "auto", *FAST)[0] == 0
    used = [row["fitted_on"] for row in summary(out).values()]
    assert used == [rooms[1].fpath.name, rooms[0].fpath.name, "", ""]
    for run, room in ((named, rooms[1]), (nearest, rooms[0])):
        model = rn.FDAF().fit(mne.io.read_raw(room.fpath))
        expected = model.transform(mne.io.read_raw(run.fpath)).get_data()
        assert_allclose(read(run.copy().update(root=out).fpath), expected, 1e-6, 1e-20)
    found = named.copy().update(root=out).find_empty_room()
    assert found.fpath == rooms[1].copy().update(root=out).fpath
    sidecar = json.loads(next(out.rglob("sub-01*_meg.json")).read_text("utf-8"))
    assert sidecar["AssociatedEmptyRoom"].startswith("bids:raw:sub-emptyroom/")

    shutil.rmtree(root / "sub-emptyroom")
    command("clean", root, "-o", tmp_path / "none", "--fit-on", "auto", *FAST)
    for row in summary(tmp_path / "none").values():
        assert row["status"] == "failed" and "AssociatedEmptyRoom" in row["message"]


def test_split_names(command, long, tmp_path, statuses):
    raw = long.copy().set_annotations(mne.Annotations(1, 1, "BAD_x"))
    root, out = add_meg(raw, bids_path(tmp_path / "bids"), 1).root, tmp_path / "out"

    def parts():
        return sorted(path.name for path in out.rglob("*.fif"))

    for status in ("cleaned", "skipped"):
        command("clean", root, "-o", out, "--split-size", "2MB", *FAST)
        assert statuses(out) == [status]
    assert parts()[:2] == [f"sub-01_task-a_split-0{n}_meg.fif" for n in (1, 2)]
    after = mne_bids.read_raw_bids(bids_path(out))
    assert after.n_times == raw.n_times
    assert_array_equal(after.get_channel_types(), raw.get_channel_types())
    later = sorted(out.rglob("*.fif"))[1]
    error = command("clean", later, "-o", alone := tmp_path / "a_raw.fif", *FAST)[2]
    assert "first part" in error and not mne.io.read_raw(alone).annotations
    command("clean", root, "-o", out, "--overwrite", *FAST)
    assert parts() == ["sub-01_task-a_meg.fif"]
    assert "split" not in (out / "sub-01/sub-01_scans.tsv").read_text("utf-8")


def test_subjects_one_by_one_and_other_datasets(command, noisy, tmp_path):
    root, out = tmp_path / "bids", tmp_path / "out"
    for subject, into in (("01", out), ("02", out / "sub-02")):
        add_meg(noisy, bids_path(root, subject), 1)
        assert command("clean", root / f"sub-{subject}", "-o", into, *FAST)[0] == 0
        assert mne_bids.read_raw_bids(bids_path(out, subject)).n_times == noisy.n_times
    other = shutil.copytree(root, tmp_path / "other")
    for into, words in ((root, "is an input"), (other, "another dataset")):
        assert words in command("clean", root / "sub-01", "-o", into, "--overwrite")[2]
