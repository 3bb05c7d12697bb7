import mne
import pytest

import mne_refnoise as rn
from mne_refnoise.cli.batch.discovery import plan

SMALL_PARTS = 2**20 + 60_000  # MNE keeps a megabyte of each part in reserve


def planned(folder):
    return {s.name: t.name for s, t in plan([folder], folder / "out").items()}


def test_names(noisy, tmp_path):
    noisy.save(tmp_path / "run.fif", verbose="error")
    (tmp_path / "trial.ds").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "loop").symlink_to(tmp_path)
    for name in "a.con a.sqd run-1.fif b.edf b.EDF c.bdf .a.con out/c.con".split():  # noqa: SIM905
        (tmp_path / name).touch()
    assert planned(tmp_path) == {
        "a.con": "a_con_raw.fif",
        "a.sqd": "a_sqd_raw.fif",
        "b.edf": "b_edf.edf",
        "b.EDF": "b_EDF.edf",
        "c.bdf": "c_raw.fif",
        "run.fif": "run_raw.fif",
        "run-1.fif": "run-1_raw.fif",
        "trial.ds": "trial_raw.fif",
    }
    with pytest.raises(ValueError, match="is the input folder"):
        plan([tmp_path], tmp_path)


def test_content_counts_and_not_the_name(noisy, tmp_path):
    noisy.save(tmp_path / "s1_head.fif.gz", verbose="error")
    mne.write_cov(
        tmp_path / "noise.fif", mne.make_ad_hoc_cov(noisy.info), verbose="error"
    )
    mne.io.write_info(tmp_path / "header_raw.fif", noisy.info)
    eeg = rn.simulation.simulate_eyes(duration=5).raw
    rn.write_recording(eeg, tmp_path / "s2_eve.edf")
    for name in ("s3.rec", "s5"):
        (tmp_path / name).write_bytes((tmp_path / "s2_eve.edf").read_bytes())
    for name in (
        "damaged_raw.fif",
        "damaged-trans.fif",
        "notes.txt",
        "s4.lay",
        "s4.dat",
    ):
        (tmp_path / name).write_text("0       1       2\n" * 20)
    assert sorted(planned(tmp_path)) == [
        *("damaged_raw.fif", "s1_head.fif.gz", "s2_eve.edf", "s3.rec", "s4.lay", "s5")
    ]


def test_every_bids_recording_is_found(tmp_path):
    names = ("a_meg/c,rfDC", "a_meg/config", "b_meg.pdf/0", "b_meg.pdf/config")
    for name in (*names, "c_meg.kdf", "c_meg.json", "c_markers.sqd"):
        path = tmp_path / f"sub-01/meg/sub-01_task-{name}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    (tmp_path / "dataset_description.json").write_text("{}")
    assert planned(tmp_path) == {
        f"sub-01_task-{name}": f"sub-01_task-{name[0]}_meg.fif"
        for name in ("a_meg", "b_meg.pdf", "c_meg.kdf")
    }


def test_later_parts_are_read_through_the_first(noisy, tmp_path):
    noisy.save(tmp_path / "long_raw.fif", split_size=SMALL_PARTS)
    epochs = mne.make_fixed_length_epochs(noisy, 1.0, preload=True)
    epochs.save(tmp_path / "x-epo.fif", split_size=SMALL_PARTS)
    for name in ("a_split-1_meg.fif", "a_split-2_meg.fif", "b_split-02_meg.fif"):
        (tmp_path / name).touch()
    assert (tmp_path / "long_raw-1.fif").exists() and (
        tmp_path / "x-epo-1.fif"
    ).exists()
    assert planned(tmp_path) == {
        "long_raw.fif": "long_raw.fif",
        "x-epo.fif": "x-epo.fif",
        "a_split-1_meg.fif": "a_meg.fif",
        "b_split-02_meg.fif": "b_meg.fif",  # to fail: its first part is missing
    }
