import mne
import pytest

import mne_refnoise as rn
from mne_refnoise.cli.main import main


@pytest.fixture
def command(capsys):
    """Run a command, and return its status, output and error output."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def noisy():
    """Ten seconds of a few DROS-37 channels and a reference triplet."""
    raw = rn.simulation.simulate_room(10, info=rn.dros37_info(250.0)).raw
    return raw.pick([*range(8), 37, 38, 39])


@pytest.fixture
def recording(noisy, tmp_path):
    noisy.save(path := tmp_path / "in_raw.fif")
    return path


@pytest.fixture
def read():
    return lambda path: mne.io.read_raw(path, verbose="error").get_data()
