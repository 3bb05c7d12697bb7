import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.beamformer.peaks import LABELS
from mne_refnoise.cli.commands import sam as command
from mne_refnoise.cli.main import main
from mne_refnoise.simulation.phantom import simulate_phantom

POSITION = (0.0213, -0.0111, 0.1047)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_phantom(POSITION).save("in_raw.fif")
    return tmp_path


def test_defaults_write_an_image_with_the_source_in_place(capsys):
    assert main(["sam", "in_raw.fif", "-o", "image.nii.gz"]) == 0
    image = nibabel.load("image.nii.gz")
    cell = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert_allclose((image.affine @ [*cell, 1])[:3] / 1000, POSITION, atol=0.003)
    printed = capsys.readouterr()
    assert "noise floor" in printed.out and not printed.err
    assert printed.out.splitlines()[3].split()[:3] == ["20", "-10", "105"]


def test_options_reach_the_model(capsys):
    mne.make_ad_hoc_cov(rn.dros40_info()).save("noise-cov.fif")
    options = (
        "--spacing 0.02 --origin 0 -0.001 0.04 --band 5 40 --control 0 0.5 --mu 2 "
        "--kind pseudo_f --bads x1 --noise-cov noise-cov.fif --save-model sam.npz"
    )
    assert main(["sam", "in_raw.fif", "-o", "image.nii", *options.split()]) == 0
    assert "Pseudo-F" in capsys.readouterr().out
    sam = rn.read_model("sam.npz")
    assert (sam.mu_, sam.band, len(sam.ch_names_)) == (2, [5, 40], 37)
    assert_allclose([sam.origin_[1], sam.noise_floor_["mag"]], [-0.001, 20e-15])
    written = nibabel.load("image.nii").get_fdata()
    assert_allclose(written.min(), sam.image("pseudo_f").data.min(), rtol=1e-6)


def test_a_test_prints_its_threshold_and_writes_p_and_time_courses(capsys):
    raw = simulate_phantom(POSITION, duration=6)
    mne.concatenate_raws([raw, simulate_phantom(peak_to_peak=0, duration=6, seed=1)])
    raw.save("task_raw.fif")
    options = (
        "--spacing 0.01 --control 6 12 --permutations 99 --block 0.5 "
        "--p-values p.nii --virtual-sensors out_raw.fif --peaks 1 --joint "
        "--mu 2 --robust"
    )
    assert main(["sam", "task_raw.fif", "-o", "t.nii", *options.split()]) == 0
    printed = capsys.readouterr().out
    assert "robust weights" in printed and "99 permutations of 12 active" in printed
    t, p = (nibabel.load(name).get_fdata() for name in ("t.nii", "p.nii"))
    assert p.flat[t.argmax()] == 2 and not p[t == 0].any()
    course = mne.io.read_raw("out_raw.fif").get_data()[0]
    assert course[:1500].std() > 10 * course[1600:].std()


def test_anatomy_and_cleaning_reach_the_model(data_dir):
    folder = data_dir / "anatomy"
    raw = rn.simulation.simulate_room(4).raw
    model = rn.FDAF().fit(raw)
    model.save("clean.npz")
    model.transform(raw).save("clean_raw.fif")
    options = [
        "--spacing",
        "0.02",
        "--cleaning",
        "clean.npz",
        "--save-model",
        "sam.npz",
    ]
    for flag, name in (
        ("--surface", "sample-1280-bem.fif"),
        ("--trans", "sample_audvis_trunc-trans.fif"),
        ("--mri", "T1.mgz"),
    ):
        options += [flag, str(folder / name)]
    assert main(["sam", "clean_raw.fif", "-o", "image.nii", *options]) == 0
    sam = rn.read_model("sam.npz")
    assert (sam.model, sam.cleaning.methods) == ("shell", ["FDAF"])
    assert b"scanner RAS" in nibabel.load("image.nii").header["descrip"].item()


def test_one_of_several_averages_is_chosen(capsys):
    raw = simulate_phantom(POSITION)
    averages = [mne.EvokedArray(raw.get_data(), raw.info, comment=c) for c in "ab"]
    mne.write_evokeds("both-ave.fif", averages)
    arguments = ["sam", "both-ave.fif", "-o", "a.nii", "--spacing", "0.03"]
    assert main(arguments) == 1 and "a, b" in capsys.readouterr().err
    assert main([*arguments, "--condition", "b"]) == 0


def test_every_image_is_offered():
    assert set(command._KINDS) == set(LABELS)


@pytest.mark.parametrize(
    "options, message",
    [
        ("-o image.png", "must end in .nii"),
        ("-o in_raw.fif --overwrite", "is an input"),
        ("-o a.nii --spacing 5", "0.005 is 5 mm"),
        ("-o a.nii --kind pseudo_t", "Add --control"),
        ("-o a.nii --control a b", "a start and an end"),
        ("-o a.nii --forward in_raw.fif", "Cannot read in_raw.fif"),
        ("-o a.nii --trans nothing.fif", "trans must be"),
        ("-o a.nii --permutations 9 --kind power", "needs a --kind"),
        ("-o a.nii --permutations 99 --spacing 0.03", "needs single trials"),
        ("-o a.nii --p-values p.nii", "Add --permutations"),
        ("-o a.nii --joint", "Add --virtual-sensors"),
        ("-o a.nii --virtual-sensors in_raw.fif --overwrite", "is an input"),
        ("-o a.nii --read-option nonsense=1", "nonsense"),
        ("-o a.nii --bads z9", "no channel 'z9'"),
        ("-o a.nii --save-model sam.pkl", "must end in .npz"),
    ],
)
def test_mistakes_get_one_line_and_no_file(folder, capsys, options, message):
    assert main(["sam", "in_raw.fif", *options.split()]) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in folder.iterdir()] == ["in_raw.fif"]
