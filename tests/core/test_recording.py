import os
import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mne_refnoise as rn
from mne_refnoise.core import mne_private, numba_cache
from mne_refnoise.core.channels import picked_names
from mne_refnoise.core.recording import Recording


@pytest.fixture
def raw():
    data = np.random.default_rng(0).standard_normal((3, 1000))
    info = mne.create_info([*"abc"], 100.0, ["mag", "mag", "ref_meg"])
    info["chs"][0]["cal"] = 0.25
    return mne.io.RawArray(data, info, first_samp=250)


@pytest.mark.parametrize("date", [None, 10**9])
def test_segments_and_good_spans(raw, date):
    raw.set_meas_date(date)
    marks = mne.Annotations([2, 4, 6], [0, 1, 1], ["EDGE boundary", "bad_x", "event"])
    recording = Recording(raw.set_annotations(marks))
    assert recording.segments == [(0, 200), (200, 1000)]
    assert recording.good == [(0, 200), (200, 400), (500, 1000)]
    good = np.hstack([recording.read(np.arange(3), *span) for span in recording.good])
    assert_array_equal(good, raw.get_data(reject_by_annotation="omit"))


def test_picks(raw):
    for picks in ("meg", "mag", [0, -2], slice(2), np.array([True, True, False])):
        assert picked_names(raw.info, picks) == ["a", "b"]
    with pytest.raises(ValueError, match="no channel 'z', 7"):
        picked_names(raw.info, ["z", 7])


def test_private_names_for_copying(raw):
    epochs = mne.make_fixed_length_epochs(raw, preload=True)
    for inst in (raw, epochs, epochs.average(picks="all")):
        original = inst.get_data().copy()
        twin = mne_private.copy_around(inst, 2 * original)
        assert twin.info is not inst.info
        assert_array_equal(twin.get_data(), 2 * original)
        assert_array_equal(inst.get_data(), original)
        mne_private.samples(inst)[:] = 0
        assert not inst.get_data().any()


def test_the_rate_of_events_survives_decimation(raw):
    epochs = mne.make_fixed_length_epochs(raw.filter(None, 10), preload=True)
    assert mne_private.event_rate(epochs.decimate(2)) == 100


def test_a_recording_too_large_to_load_is_refused(raw, tmp_path, monkeypatch):
    raw.save(tmp_path / "big_raw.fif")
    model = rn.ReferenceRegression().fit(raw)
    monkeypatch.setattr("mne_refnoise.core.checks.memory_limit", lambda: 1000)
    with pytest.raises(ValueError, match="would need.*stream"):
        model.transform(mne.io.read_raw(tmp_path / "big_raw.fif"))


def test_import_loads_nothing_heavy_beyond_mnes_own():
    code = (
        "import sys, mne; mne.io.BaseRaw, mne.BaseEpochs; before = set(sys.modules); "
        "import mne_refnoise; print(*(set(sys.modules) - before))"
    )
    added = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mne_refnoise" in added
    assert not {"numba", "pywt", "nibabel", "sklearn", "matplotlib.pyplot"} & set(added)


def test_numba_gets_a_cache_folder_only_when_it_has_none(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    numba_cache.provide_if_missing()
    assert not os.environ
    monkeypatch.setattr(os, "access", lambda *_: False)
    numba_cache.provide_if_missing()
    assert os.path.isdir(os.environ["NUMBA_CACHE_DIR"])


def test_a_constant_is_flat_after_filtering_too(raw):
    raw[0] = 3e-9
    assert Recording(raw.filter(None, 20)).live([*"abc"]).tolist() == [0, 1, 1]


def test_a_long_gap_that_all_channels_share_condemns_none(raw):
    raw[:, 100:800] = np.nan
    assert Recording(raw).usable([*"abc"]) == ([*"abc"], [(0, 100), (800, 1000)])


def test_epochs_that_were_left_on_disk_cannot_replace_their_raw(raw, tmp_path):
    (path,) = raw.save(tmp_path / "raw.fif")
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw(path))
    assert path in mne_private.named_files(Recording(epochs).inst)
