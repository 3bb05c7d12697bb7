import os
import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.core import mne_private, numba_cache
from mne_refnoise.core.channels import picked_names, projector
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


def test_computed_raw_behaves_like_a_file(raw):
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1, n_grad=0, n_eeg=0))
    data = raw.get_data()
    computed = mne_private.ComputedRaw(raw, lambda start, stop: data[:, start:stop])
    assert computed.first_samp == 250
    assert_array_equal(computed.copy().crop(1).pick("b").get_data(), data[1:2, 100:])
    expected = projector(raw.info["projs"], raw.ch_names) @ data
    assert_allclose(computed.apply_proj().get_data(), expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore::mne_refnoise.RefnoiseWarning")
def test_stream_can_be_read_in_any_order(raw, monkeypatch):
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 1)
    model = rn.ReferenceRegression(lags=0.02).fit(raw)
    expected, stream = model.transform(raw).get_data(), model.stream(raw)
    model.set_params(lags=0).fit(raw)
    for start, stop in ((700, 900), (10, 600), (255, 257), (999, 1000)):
        assert_array_equal(stream.get_data(None, start, stop), expected[:, start:stop])
    assert_array_equal(stream.copy().load_data().get_data(), expected)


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


@pytest.mark.parametrize("name", ["c,rfDC", "c,rfhp0.1Hz", "renamed"])
def test_bti_files_go_to_mnes_reader_with_their_config(
    raw, tmp_path, monkeypatch, name
):
    calls = []
    monkeypatch.setattr(mne.io, "read_raw_bti", lambda *args: calls.append(args) or raw)
    for file in (name, "config"):
        (tmp_path / file).write_bytes(b"1")
    assert rn.read_recording(tmp_path / name) is raw
    assert calls == [(tmp_path / name, tmp_path / "config", None)]
