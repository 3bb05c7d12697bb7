import pytest


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """Run a command line in an empty folder, check its status, and return its text."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found, *printed = command(*line.split())
        assert found == status
        return "".join(printed)

    return run
