import mne
import numpy as np
import pytest

from mne_refnoise import read_model, write_recording
from mne_refnoise.simulation.calibration import simulate_calibration


def test_calibrate(run, tmp_path):
    truth = simulate_calibration("square", ch_names=4, gains=[1, 1.1, 0.9, -1])
    write_recording(truth.raw, "cal.edf")
    printed = run("calibrate cal.edf -o model.npz --amplitude 50e-6 --tmin 2")
    gains = read_model("model.npz").gains_
    np.testing.assert_allclose(gains, np.abs(truth.gains), atol=0.01)
    row = next(line for line in printed.splitlines() if line.startswith("3 "))
    assert f"{gains[3]:#.5g}" in row
    assert row.endswith("inverted")

    run("calibrate cal.edf -o equal.edf --band 8 12")
    sizes = mne.io.read_raw("equal.edf").get_data().std(axis=1)
    np.testing.assert_allclose(sizes, sizes[0], rtol=0.02)
    for options, message in [
        ("-o model.npz", "exists already"),
        ("-o cal.edf --overwrite", "is an input"),
        ("-o table.csv", "must end in .npz"),
        ("-o new.npz --freq 13", "no common calibration signal"),
        ("-o new.npz --tmin 99", "--tmin must"),
    ]:
        assert message in run(f"calibrate cal.edf {options}", 1)
    assert len(list(tmp_path.iterdir())) == 3


def test_reader_options_bdf_and_no_second_correction(run):
    pyedflib = pytest.importorskip("pyedflib")
    truth = simulate_calibration(ch_names=["Fp1", "Fp2", "Cz", "spare"], noise=0.01)
    write_recording(truth.raw, "cal.bdf")
    run("calibrate cal.bdf -o equal.bdf --read-option exclude=['spare']")
    signals, headers, _ = pyedflib.highlevel.read_edf("equal.bdf")
    assert "spare" not in " ".join(header["label"] for header in headers)
    np.testing.assert_allclose(signals.std(axis=1), signals[0].std(), rtol=2e-3)

    run("calibrate cal.bdf -o gains.npz")
    run("apply gains.npz cal.bdf -o once.edf")
    assert "already been applied" in run("apply gains.npz once.edf -o twice.edf", 1)
