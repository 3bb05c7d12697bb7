from functools import cache

import mne
import numpy as np
import pytest

from mne_refnoise.simulation import opm_info, simulate_opm_room


class OpmRoom:
    """30 s at 200 Hz: fit on the first 20 s, and judge on the rest."""

    def __init__(self, n_sites=64, n_axes=2, references=False, **params):
        info = opm_info(n_sites, n_axes, 200, references=references)
        params = {"info": info, "room": 20} | params
        self.simulation = simulate_opm_room(30, **params)
        self.train = self.simulation.raw.copy().crop(0, 20, include_tmax=False)
        self.test = self.simulation.raw.copy().crop(20)
        self.n_signal = len(self.test.get_data("mag"))
        self.truth = self.simulation.truth[:, 4000:]
        params |= {"brain": ["probe"], "interference": ()}
        self.probe = simulate_opm_room(10, **params).parts["probe"]

    def error(self, cleaned, rows=None):
        """Return the power of cleaned data less the truth, over the truth's, in dB."""
        rows = slice(self.n_signal) if rows is None else rows
        left = cleaned.get_data()[rows] - self.truth[rows]
        return 10 * np.log10(left.var(1).sum() / self.truth[rows].var(1).sum() + 1e-20)

    def altered(self, model, signal=None):
        """Return the relative error of a signal that is added to the data."""
        signal = self.probe if signal is None else signal
        both = mne.io.RawArray(self.test.get_data() + signal, self.test.info)
        kept = model.transform(both).get_data() - model.transform(self.test).get_data()
        return (kept - signal)[: self.n_signal].std() / signal[: self.n_signal].std()


@pytest.fixture(scope="session")
def opm_room():
    """Make an OpmRoom; the same arguments give the same one."""
    return cache(OpmRoom)


@pytest.fixture
def maxwell_filter():
    """Run MNE's SSS, or skip the test where it cannot run."""

    def run(*args, **options):
        try:
            return mne.preprocessing.maxwell_filter(*args, **options)
        except ValueError as error:
            if "fftbins" not in str(error):
                raise
            pytest.skip("This MNE's maxwell_filter does not run with this SciPy")

    return run
