"""Real heads: the shell's grid, the MRI, and MNE's functions on ``src_``."""

import pickle
import shutil

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields
from mne_refnoise.sensors.frames import head_to_mri

CENTRE = np.array([5.0, 25.0, -15.0])  # of the MRI, in scanner millimetres


def brightest(image):
    cell = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    return apply_trans(image.affine, cell)


@pytest.fixture
def t1(tmp_path, scene, trans):
    """A FreeSurfer volume with the left hippocampus's label around the source."""
    affine = np.array(
        [[-6, 0, 0, 120], [0, 0, 6, -120], [0, -6, 0, 120], [0, 0, 0, 1.0]]
    )
    places = apply_trans(affine, np.moveaxis(np.indices((40, 40, 40)), 0, -1))
    distances = np.linalg.norm(places - 1000 * apply_trans(trans, scene.first), axis=-1)
    volume = np.select([distances < 12, distances < 60], [17, 2]).astype(np.uint8)
    affine[:3, 3] += CENTRE
    fname = tmp_path / "anna" / "mri" / "T1.mgz"
    fname.parent.mkdir(parents=True)
    nibabel.MGHImage(volume, affine).to_filename(fname)
    return fname


@pytest.fixture
def sam(scene, phantom, trans, t1):
    return scene.sam(radius=0.1, trans=trans, mri=t1).fit(phantom)


def peak_in_scanner(sam, trans):
    return 1000 * apply_trans(trans, sam.positions_[sam.image().data.argmax()]) + CENTRE


@pytest.mark.parametrize("order", ["LIA", "RAS", "LPS", "ASL"])
def test_nifti_overlays_an_mri_in_any_voxel_order(sam, trans, t1, tmp_path, order):
    image = nibabel.Nifti1Image.from_image(nibabel.load(t1))
    turn = ornt_transform(io_orientation(image.affine), axcodes2ornt(order))
    image.slicer[2:-2, :, 4:-4].as_reoriented(turn).to_filename(tmp_path / "T1w.nii")
    for mri in (None, tmp_path / "T1w.nii"):
        sam.save_nifti(tmp_path / "sam.nii", mri=mri, overwrite=True)
        written = nibabel.load(tmp_path / "sam.nii")
        assert_allclose(brightest(written), peak_in_scanner(sam, trans), atol=0.01)


def test_a_head_frame_image_claims_no_alignment(scene, phantom, t1, tmp_path):
    sam = scene.sam(sources=0.02).fit(phantom)
    sam.save_nifti(tmp_path / "sam.nii")
    header = nibabel.load(tmp_path / "sam.nii").header
    assert (header["sform_code"], header["qform_code"]) == (0, 1)
    with pytest.raises(ValueError, match="needs trans"):
        sam.save_nifti(tmp_path / "other.nii", mri=t1)
    with pytest.raises(ValueError, match="needs trans"):
        sam.set_params(mri=t1).fit(phantom)


def test_the_plot_has_the_mri_in_place_behind_it(sam, scene, t1):
    axes = sam.plot(show=False).axes
    for ax, shown in zip(axes, ([1, 2], [0, 2], [0, 1]), strict=False):
        plane = ax.images[1].get_array().T
        low, high = np.reshape(ax.images[1].get_extent(), (2, 2)).T
        cell = np.argwhere(plane > 10).mean(axis=0)
        place = low + (cell + 0.5) / plane.shape * (high - low)
        assert_allclose(place, 1000 * scene.first[shown], atol=2)
    t1.unlink()
    with pytest.warns(rn.RefnoiseWarning, match="Drawing without"):
        assert len(sam.plot(show=False).axes[0].images) == 1


def test_mne_makes_volumes_and_reads_labels_with_src(sam, trans, t1, tmp_path):
    stc, expected = sam.image(), peak_in_scanner(sam, trans)
    atlas = shutil.copy(t1, t1.with_name("aseg.mgz"))
    sam.src_.save(tmp_path / "grid-src.fif")
    for src in (sam.src_, mne.read_source_spaces(tmp_path / "grid-src.fif")):
        places = src[0]["rr"][stc.vertices[0]]
        assert_allclose(places, apply_trans(trans, sam.positions_), atol=1e-6)
        assert_allclose(brightest(stc.as_volume(src)), expected, atol=0.01)
        fine = stc.as_volume(src, mri_resolution=True)
        assert_allclose(fine.affine, nibabel.load(t1).affine, atol=1e-4)
        assert_allclose(brightest(fine), expected, atol=6)
        inside = stc.in_label("Left-Hippocampus", atlas, src)
        assert inside.data.max() == stc.data.max() and len(inside.data) < 30
    # Trilinear weights reproduce a ramp, so a label's mean is its centre.
    stc.data = apply_trans(trans, sam.positions_)
    mean = stc.extract_label_time_course((atlas, ["Left-Hippocampus"]), sam.src_)
    cells = np.argwhere(nibabel.load(t1).get_fdata() == 17).mean(axis=0)
    centre = apply_trans(nibabel.load(t1).affine, cells) - CENTRE
    assert_allclose(1000 * mean[0], centre, atol=0.01)
    assert stc.subject == "anna"


def test_mne_plots_with_src(sam, t1, tmp_path):
    pytest.importorskip("nilearn")
    assert sam.image().plot(sam.src_, subjects_dir=tmp_path, show=False).axes


def test_mne_morphs_with_src(sam, trans, t1, tmp_path):
    pytest.importorskip("dipy")
    t1.rename(t1.with_name("brain.mgz"))
    sam.set_params(mri=t1.with_name("brain.mgz"))
    options = {"zooms": 6, "niter_affine": (1,), "niter_sdr": ()}
    morph = mne.compute_source_morph(sam.src_, None, "anna", tmp_path, **options)
    image = morph.apply(sam.image(), output="nifti1")
    assert_allclose(brightest(image), peak_in_scanner(sam, trans), atol=6)


def test_src_without_anatomy_is_in_the_head_frame(scene, phantom):
    sam = scene.sam().fit(phantom)
    stc = sam.image()
    peak = sam.positions_[stc.data.argmax()]
    assert_allclose(brightest(stc.as_volume(sam.src_)), 1000 * peak, atol=0.01)
    assert_allclose(sam.src_[0]["rr"][stc.get_peak()[0]], peak, atol=1e-9)
    assert_array_equal(sam.positions_[stc.get_peak(vert_as_index=True)[0]], peak)


@pytest.mark.parametrize("spacing", [0.015, 0.05])
def test_a_grids_vertex_numbers_index_its_positions(scene, phantom, spacing, tmp_path):
    sam = scene.sam(sources=spacing).fit(phantom)
    stc, peak = sam.image(), sam.peaks()[0]
    vertex, row = stc.get_peak()[0], peak["index"]
    assert sam.positions_[vertex].tolist() == [peak[axis] for axis in "xyz"]
    for values in (sam.positions_, sam.orientations_):
        plain = np.array(values)
        assert_array_equal(values[stc.vertices[0]], plain)
        assert_array_equal(values[[vertex, row, -1], 2], plain[[row, row, -1], 2])
        for key in (np.uint64(row), np.s_[row:], np.s_[..., 0], plain > 0, [], None):
            assert_array_equal(values[key], plain[key], strict=True)
        with pytest.raises(IndexError, match="is a vertex number"):
            values[vertex : vertex + 1]
        assert_array_equal([*values], pickle.loads(pickle.dumps(values)))
        assert type(2 * values) is np.ndarray and np.isscalar(values.max())
    sam.save(tmp_path / "sam.npz")
    for again in (rn.read_model(tmp_path / "sam.npz"), pickle.loads(pickle.dumps(sam))):
        assert_array_equal(again.positions_[vertex], sam.positions_[row])
    by_vertex, by_row = (sam.transform(phantom, [i]).get_data() for i in (vertex, row))
    assert_array_equal(by_vertex, by_row)
    # Any other array refuses them, and so cannot give another source's row.
    for other in (stc.data, sam.positions_[::-1], 1000 * sam.positions_):
        with pytest.raises(IndexError):
            other[stc.vertices[0].min()]


def test_the_vertex_numbers_of_given_positions_are_their_rows(scene, phantom):
    box = box_grid((0, -0.03, 0.08), (0.04, 0.02, 0.11), 0.01)
    for points, kind in (box, "volume"), (box[1:], "discrete"), (box[::-1], "discrete"):
        sam = scene.sam(sources=points).fit(phantom)
        vertices = sam.image().vertices[0]
        assert_array_equal(vertices, np.arange(len(points)))
        assert_array_equal(vertices, sam.src_[0]["vertno"])
        assert_allclose(sam.src_[0]["rr"], points, atol=1e-9)
        assert sam.src_.kind == kind


def test_the_shell_finds_a_source_and_keeps_its_grid_in_the_skull(
    scene, data_dir, rng, tmp_path
):
    folder = data_dir / "anatomy"
    info = mne.io.read_info(folder / "sample-info.fif")
    info = mne.pick_info(info, mne.pick_types(info, "mag", exclude=()))
    trans = folder / "sample_audvis_trunc-trans.fif"
    head = {"model": "shell", "surface": folder / "sample-1280-bem.fif", "trans": trans}
    place = np.array([0.024, 0.072, 0.064])
    tangential = np.array([1, -1, 0]) / np.sqrt(2)
    pattern = lead_fields(info, place, proj=False, **head)[:, 0] @ tangential
    data = np.outer(pattern, 5e-8 * rng.standard_normal(1000))
    raw = mne.io.RawArray(data + 2e-14 * rng.standard_normal(data.shape), info)
    sam = rn.SAM(sources=0.008, **head).fit(raw)
    assert scene.error(sam, place) < 1e-6
    assert_allclose(sam.transform(raw, place).get_data().std(), 5e-8, rtol=0.1)

    # A closed surface fills the whole solid angle of the points inside it.
    mesh = mne.read_bem_surfaces(head["surface"])[0]
    points = apply_trans(head_to_mri(trans), sam.positions_)
    points = points[np.unique(KDTree(points).query(mesh["rr"][::4])[1])]  # outermost
    a, b, c = mesh["rr"][mesh["tris"].T][:, np.newaxis] - points[:, np.newaxis]
    a, b, c = (v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (a, b, c))
    angles = np.arctan2(
        (a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1)
    )
    assert_allclose(np.abs(angles.sum(axis=1)), 2 * np.pi, rtol=1e-6)
    assert len(sam.positions_) * 0.8**3 > 1200  # millilitres: a whole brain

    sam.save(tmp_path / "sam.npz")
    again = rn.read_model(tmp_path / "sam.npz")
    assert_allclose(*(m.transform(raw, place).get_data() for m in (sam, again)))
    template = rn.SAM(sources=0.008, model="shell").fit(raw)
    assert scene.error(template, place) < 0.01
