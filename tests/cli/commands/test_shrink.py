import mne
import numpy as np
import pytest
from scipy.io import savemat

from mne_refnoise import WaveletShrinkage, write_recording
from mne_refnoise.simulation.evoked import simulate_evoked


@pytest.fixture
def truth(run):
    """Write 20 trials of 1.01 s, in which every second response is inverted."""
    truth = simulate_evoked(20, ch_names=3, sfreq=100, tmin=-0.2, tmax=0.8, snr=0)
    data = truth.epochs.get_data() * np.resize([1, -1], 20)[:, None, None]
    raw = mne.io.RawArray(np.hstack(data), truth.epochs.info)
    onsets = 0.2 + 1.01 * np.arange(20)
    raw.set_annotations(mne.Annotations(onsets, 0, ["up", "down"] * 10))
    write_recording(raw, "run.edf")
    mne.Epochs(raw, tmin=-0.2, tmax=0.8, preload=True).save("in-epo.fif")
    return truth.evoked.data


@pytest.mark.parametrize("source", ["run.edf", "in-epo.fif"])
def test_shrink_writes_trials_or_averages(run, truth, source):
    for output in ("out-ave.fif", "out.edf", "out-epo.fif"):
        printed = run(f"shrink {source} --event up down -o {output}")
    assert "no longer independent" in printed
    averages, epochs = mne.read_evokeds("out-ave.fif"), mne.read_epochs("out-epo.fif")
    plain = mne.read_epochs("in-epo.fif")
    np.testing.assert_array_equal(epochs.events[:, 0], plain.events[:, 0])
    for average, name, sign in zip(averages, ("up", "down"), (1, -1), strict=True):
        assert (average.comment, average.nave) == (name, 10)
        np.testing.assert_allclose(
            epochs[name].average().data, average.data, atol=1e-11
        )
        error = np.linalg.norm(average.data - sign * truth)
        assert error < 0.8 * np.linalg.norm(plain[name].average().data - sign * truth)
    edf = mne.io.read_raw("out.edf")
    joined = np.hstack([average.data for average in averages])
    np.testing.assert_allclose(edf.get_data(), joined, atol=1e-9)
    assert list(edf.annotations.description) == ["up", "EDGE boundary", "down"]
    np.testing.assert_allclose(edf.annotations.onset, [0.2, 1.01, 1.21])


@pytest.mark.parametrize("count", [1, 2])
def test_shrink_takes_averages(run, truth, count):
    averages = mne.read_epochs("in-epo.fif").average(by_event_type=True)[:count]
    mne.write_evokeds("in-ave.fif", averages)
    run("shrink in-ave.fif -o out-ave.fif --alpha 0.2 --level 2 --wavelet haar")
    model = WaveletShrinkage(alpha=0.2, level=2, wavelet="haar")
    for before, after in zip(averages, mne.read_evokeds("out-ave.fif"), strict=True):
        np.testing.assert_allclose(
            after.data, model.fit_transform(before).data, 0, 1e-11
        )
    assert "holds no trials" in run("shrink in-ave.fif -o out-epo.fif", 1)


@pytest.mark.parametrize("conditions", ["together", "separate"])
def test_the_report_shows_every_condition(run, truth, conditions, monkeypatch):
    figures = {}
    monkeypatch.setattr(
        mne.Report, "add_figure", lambda _, fig, name, **__: figures.update({name: fig})
    )
    run(f"shrink in-epo.fif -o out-ave.fif --conditions {conditions} --report r.html")
    panels = figures["Conditions"].axes
    row = figures["Conditions"].get_supylabel().removesuffix(" (µV)")
    for axes, mean in zip(panels, mne.read_evokeds("out-ave.fif"), strict=True):
        assert axes.get_title() == f"{mean.comment} (n = 10)"
        shrunk = axes.lines[1].get_ydata()
        np.testing.assert_allclose(shrunk, 1e6 * mean.get_data(row)[0], atol=1e-4)


def test_shrink_finds_triggers(run, truth):
    raw = mne.io.read_raw("run.edf", preload=True).set_annotations(None)
    status = np.full((1, raw.n_times), 2.0**16)
    status[0, 20::202] += 7
    trigger = mne.io.RawArray(status, mne.create_info(["Status"], 100.0, "stim"))
    raw.add_channels([trigger], force_update_info=True).save("run_raw.fif")
    run("shrink run_raw.fif -o out-epo.fif --tmax 0.5")
    epochs = mne.read_epochs("out-epo.fif")
    assert (epochs.event_id, len(epochs), epochs.tmax) == ({"7": 7}, 10, 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "'down' (10), 'up' (10)"),
        ("--event left", "no event 'left'"),
        ("--event up --tmax 800", "in seconds"),
        ("--event up --tmin 1", "--tmax must"),
        ("--event up --alpha 3", "alpha"),
    ],
)
def test_shrink_refuses(run, truth, tmp_path, options, message):
    assert message in run(f"shrink run.edf -o out-ave.fif {options}", 1)
    assert not (tmp_path / "out-ave.fif").exists()


@pytest.mark.filterwarnings("ignore:.*Measure amplitudes on the plain average")
@pytest.mark.parametrize("option", ["", "separate", "pooled"])
def test_shrink_treats_conditions_as_python_does(run, option):
    options = {"sfreq": 100, "tmin": -0.2, "tmax": 0.6, "noise": "eeg"}
    epochs = simulate_evoked(40, ch_names=3, **options).epochs
    epochs.events[10:, 2], epochs.event_id = 2, {"rare": 1, "common": 2}
    epochs.apply_baseline((None, 0)).save("in-epo.fif", fmt="double")
    printed = run(
        f"shrink in-epo.fif -o out-ave.fif {option and '--conditions'} {option}"
    )
    assert "% of the response's amplitude is kept" in printed
    assert ("Do not compare" in printed) == (option == "separate")
    assert "no longer independent" not in printed
    model = WaveletShrinkage(conditions="pooled" if option else "together")
    for written in mne.read_evokeds("out-ave.fif"):
        part = epochs[written.comment]
        model.fit(part if option == "separate" else epochs)
        expected = model.transform(part.average()).data
        np.testing.assert_allclose(written.data, expected, 0, 1e-11)


def test_shrink_leaves_out_standard_errors(run, truth):
    epochs = mne.read_epochs("in-epo.fif")["up"]
    mne.write_evokeds("in-ave.fif", [epochs.average(), epochs.standard_error()])
    assert "standard errors" in run("shrink in-ave.fif -o out-ave.fif --alpha 0.1")
    assert [each.kind for each in mne.read_evokeds("out-ave.fif")] == ["average"]


def test_shrink_takes_epoched_eeglab_and_spares_its_samples(run, truth, tmp_path):
    epochs = mne.read_epochs("in-epo.fif")
    names = ["up", "down"] * 10
    events = [(name, 21.0 + 101 * i, i + 1) for i, name in enumerate(names)]
    fields = {
        "data": "in.fdt",
        "nbchan": 3,
        "trials": 20,
        "pnts": 101,
        "srate": 100.0,
        "xmin": -0.2,
        "xmax": 0.8,
        "chanlocs": np.rec.fromarrays([["Fz", "Cz", "Pz"]], names="labels"),
        "event": np.rec.fromrecords(events, names="type,latency,epoch"),
        "epoch": np.rec.fromarrays([np.arange(1, 21), names], names="event,eventtype"),
    }
    savemat("in.set", {"EEG": fields})
    (1e6 * epochs.get_data()).swapaxes(1, 2).astype("<f4").tofile("in.fdt")
    run("shrink in.set -o set-ave.fif")
    run("shrink in-epo.fif -o fif-ave.fif")
    for name in ("up", "down"):
        first, second = (mne.read_evokeds(f"{x}-ave.fif", name) for x in ("set", "fif"))
        np.testing.assert_allclose(first.data, second.data, 0, 1e-10)
    (tmp_path / "link-ave.fif").symlink_to("in.fdt")
    assert "is an input" in run("shrink in.set -o link-ave.fif --overwrite", 1)


def test_shrink_passes_reader_options_and_writes_bdf(run, truth):
    line = "shrink run.edf --event up down --read-option exclude=['1'] -o"
    run(f"{line} out.bdf")
    run(f"{line} out-ave.fif")
    bdf, averages = mne.io.read_raw("out.bdf"), mne.read_evokeds("out-ave.fif")
    assert bdf.ch_names == ["0", "2"]
    joined = np.hstack([average.data for average in averages])
    np.testing.assert_allclose(bdf.get_data(), joined, atol=1e-10)
