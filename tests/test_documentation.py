"""The tutorials and the README's examples run as they are written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import mne_refnoise as rn
from mne_refnoise.cli.main import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", README, re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda p: p.stem
)
def test_tutorial(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert script.read_text("utf-8").count("\nfname = None\n") == 1
    runpy.run_path(script)
    assert len(pyplot.get_fignums()) >= 2
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore")
def test_readme_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python"):
        exec(block, names)
    assert rn.quality.band_change(names["raw"], names["clean"]).median[-1] < -20


def test_readme_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rn.simulation.simulate_room(4).raw.save("run1_raw.fif")
    rn.write_recording(rn.simulation.simulate_eyes(duration=20).raw, "patient.edf")
    Path("study").mkdir()
    shutil.copy("run1_raw.fif", "study")
    lines = "".join(blocks("sh")).splitlines()
    commands = [shlex.split(line, True) for line in lines if line.startswith("mne-")]
    assert commands
    for command in commands:
        assert main(command[1:]) == 0


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", README, re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [name for name in targets if not (page.parent / name).exists()] == []
