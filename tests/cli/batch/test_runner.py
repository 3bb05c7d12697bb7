import csv
import importlib
import shutil

import mne
import pytest
from numpy.testing import assert_array_equal

from mne_refnoise.cli.batch import runner

FAST = ("--method", "fdaf")


def test_a_bad_file_and_a_rerun(
    command, study, noisy, tmp_path, read, summary, statuses
):
    (study / "b_raw.fif").write_text("not a recording")
    out = tmp_path / "clean"
    assert command("clean", study, "-o", out, "--jobs", 2, *FAST)[0] == 1
    assert statuses(out) == ["cleaned", "failed", "cleaned"]
    first, bad, _ = summary(out).values()
    assert "Cannot read" in bad["message"]
    assert "b_raw.fif" in bad["message"] and float(first["change_db"]) < -20
    command("clean", study / "a_raw.fif", "-o", tmp_path / "alone.fif", *FAST)
    assert_array_equal(read(out / "a_raw.fif"), read(tmp_path / "alone.fif"))

    stamp = (out / "a_raw.fif").stat().st_mtime_ns
    noisy.save(study / "b_raw.fif", overwrite=True)
    for module in ("matplotlib.pyplot", "mne.report.report"):
        importlib.import_module(module)  # once, and not in the forked process too
    report = ("--report", out / "all.html")
    assert command("clean", study, "-o", out, *report, *FAST)[0] == 0
    assert statuses(out) == ["skipped", "cleaned", "skipped"]
    assert (out / "a_raw.fif").stat().st_mtime_ns == stamp
    assert summary(out)["a_raw.fif"] == first | {
        "status": "skipped",
        "seconds": summary(out)["a_raw.fif"]["seconds"],
    }
    page = (out / "all.html").read_text("utf-8")
    assert "c_raw.fif" in page and 'href="c_raw.fif.html"' not in page
    assert 'href="b_raw.fif.html"' in page
    assert (out / "b_raw.fif.html").exists()
    command("clean", study / "b_raw.fif", "-o", out, "--overwrite", *FAST)
    assert not (out / "b_raw.fif.html").exists()


def test_other_options_are_noticed(command, study, tmp_path, read, summary, statuses):
    out, other = tmp_path / "out", ("--method", "regression")
    command("clean", study, "-o", out, *FAST)
    old = read(out / "a_raw.fif")
    for _ in range(2):  # the complaint must not become the record
        status, _, error = command("clean", study, "-o", out, *other)
        assert status == 1 and "other options (method='fdaf')" in error
        assert statuses(out) == ["outdated"] * 3
    assert_array_equal(read(out / "a_raw.fif"), old)
    command("clean", study / "b_raw.fif", "-o", out, *other, "--overwrite")
    assert statuses(out) == ["cleaned", "earlier", "earlier"]
    moved = shutil.copytree(out, tmp_path / "moved", copy_function=shutil.copy)
    saved = moved / "summary.csv"  # as Excel saves it in much of Europe
    with saved.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    with saved.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    assert command("clean", study, "-o", moved, *FAST)[0] == 1
    assert statuses(moved) == ["skipped", "outdated", "skipped"]
    assert "other options" not in summary(moved)["a_raw.fif"]["message"]


def test_other_inputs_are_noticed(command, study, noisy, tmp_path, statuses):
    noisy.save(room := tmp_path / "room_raw.fif")
    arguments = ("clean", study, "-o", out := tmp_path / "out", "--fit-on", room, *FAST)
    command(*arguments)
    marked = noisy.copy()
    marked.info["bads"] = noisy.ch_names[:1]
    marked.save(study / "b_raw.fif", overwrite=True)
    assert command(*arguments)[0] == 1
    assert statuses(out) == ["skipped", "outdated", "skipped"]
    noisy.copy().crop(1).save(room, overwrite=True)
    command(*arguments)
    assert statuses(out) == ["outdated"] * 3


@pytest.mark.parametrize("edit", ["one sample", "an onset"])
def test_small_edits_are_noticed(command, noisy, tmp_path, statuses, edit):
    raw = noisy.copy().set_annotations(mne.Annotations(2, 0, "tone"))
    raw.save(source := tmp_path / "a_raw.fif")
    arguments = ("clean", source, "-o", out := tmp_path / "out", *FAST)
    command(*arguments)
    if edit == "one sample":
        raw[0, 777] = 0
    else:
        raw.annotations.onset += 0.03
    raw.save(source, overwrite=True)
    assert command(*arguments)[0] == 1 and statuses(out) == ["outdated"]


def test_outputs_without_a_record_are_called_so(command, study, tmp_path, summary):
    command("clean", study / "a_raw.fif", "-o", out := tmp_path / "out", *FAST)
    (out / "summary.csv").unlink()
    for _ in range(2):
        command("clean", study / "a_raw.fif", "-o", out, "--method", "regression")
        (row,) = summary(out).values()
        assert row["status"] == "skipped" and row["method"].startswith("FDAF")
        assert "not on record" in row["message"] and not row["options"]
    mne.io.read_raw(study / "b_raw.fif").crop(1).save(
        study / "a_raw.fif", overwrite=True
    )
    command("clean", study / "a_raw.fif", "-o", out, *FAST)
    assert summary(out)["a_raw.fif"]["status"] == "outdated"


def test_an_interrupted_run_is_on_record(
    command, study, tmp_path, monkeypatch, statuses
):
    def interrupt(*_):
        shutil.copytree(out, tmp_path / "killed")  # as kill -9 would leave it
        raise KeyboardInterrupt

    out, other = tmp_path / "out", ("--method", "regression")
    command("clean", study, "-o", out, *FAST)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "_announce", interrupt)
        assert command("clean", study, "-o", out, *other, "--overwrite")[0] == 130
    assert statuses(out) == ["cleaned", "waiting", "waiting"]
    command("clean", study, "-o", out, *other)
    assert statuses(out) == ["skipped", "outdated", "outdated"]
    command("clean", study, "-o", tmp_path / "killed", *FAST)
    assert statuses(tmp_path / "killed") == ["outdated"] * 3  # any may be replaced


def test_a_job_that_a_cluster_repeats_counts_as_cleaned(
    command, study, tmp_path, monkeypatch, statuses
):
    def twice(jobs, _):  # as when a worker dies before its result is fetched
        list(in_processes(jobs, 1))
        yield from in_processes(jobs, 1)

    in_processes = runner.in_processes
    monkeypatch.setattr(runner, "in_processes", twice)
    command("clean", study / "a_raw.fif", "-o", tmp_path / "out", *FAST)
    assert statuses(tmp_path / "out") == ["cleaned"]


def test_replacing_a_split_output_leaves_no_parts(command, long, tmp_path):
    (study := tmp_path / "study").mkdir()
    long.save(study / "a_raw.fif")
    arguments = ("clean", study, "-o", out := tmp_path / "out", *FAST)
    command(*arguments, "--split-size", "2MB")
    assert len(list(out.glob("*.fif"))) > 1
    command(*arguments, "--overwrite")
    assert [path.name for path in out.glob("*.fif")] == ["a_raw.fif"]


def test_links_to_a_split_room_and_to_nothing(command, noisy, study, tmp_path, summary):
    for name in ("room", "annex"):
        (tmp_path / name).mkdir()
    noisy.save(room := tmp_path / "room/room_raw.fif", split_size=2**20 + 60_000)
    assert len(mne.io.read_raw(room).filenames) > 1
    for number, part in enumerate(sorted(room.parent.iterdir())):
        part.symlink_to(part.rename(tmp_path / f"annex/key{number}.fif"))
    (study / "d_raw.fif").symlink_to(tmp_path / "annex/absent.fif")
    command("clean", study, "-o", tmp_path / "out", "--fit-on", room, *FAST)
    *others, absent = summary(tmp_path / "out").values()
    assert {(r["status"], r["fitted_on"]) for r in others} == {("cleaned", room.name)}
    assert absent["status"] == "failed" and "datalad get" in absent["message"]


def test_a_file_without_samples(command, noisy, study, tmp_path, statuses):
    mne.make_ad_hoc_cov(noisy.info).save(cov := tmp_path / "x-cov.fif")
    out = tmp_path / "out"
    assert command("clean", study / "a_raw.fif", "-o", out, "--fit-on", cov)[0] == 1
    assert command("clean", cov, study / "a_raw.fif", "-o", out, *FAST)[0] == 0
    assert statuses(out) == ["ignored", "cleaned"]


def test_summary_holds_no_formulas(command, noisy, tmp_path, summary, statuses):
    names = ["=1+1_raw.fif", "@a;=b_raw.fif", '-é, "x"_raw.fif']
    for name in names:
        noisy.save(tmp_path / name)
    out = tmp_path / "out"
    arguments = ("clean", *(tmp_path / name for name in names), "-o", out)
    assert command(*arguments, *FAST)[0] == 0
    assert list(summary(out)) == ["'=1+1_raw.fif", "'@a;'=b_raw.fif", f"'{names[2]}"]
    assert all((out / name).exists() for name in names)
    command(*arguments)
    assert statuses(out) == ["outdated"] * 3


def test_someone_elses_summary_is_kept(command, study, tmp_path):
    (tmp_path / "summary.csv").write_text("subject,age")
    assert "exists already" in command("clean", study, "-o", tmp_path)[2]
    assert (tmp_path / "summary.csv").read_text() == "subject,age"
