"""Virtual sensors, exports, files and plots."""

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.beamformer import lead_fields


def brightest(fname):
    """Return where a NIfTI file's maximum is, in metres."""
    image = nibabel.load(fname)
    cell = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    return apply_trans(image.affine, cell) / 1000


@pytest.fixture
def surface(scene):
    """Two hemispheres of scattered points, the first of them at the source."""
    rng = np.random.default_rng(0)
    parts = []
    for side, first in ((101, scene.first), (102, scene.second)):
        points = (
            first + rng.uniform(-0.02, 0.02, (40, 3)) * (np.arange(40) > 0)[:, None]
        )
        normals = np.tile([0.6, 0.8, 0.0], (40, 1))
        part = mne.setup_volume_source_space(pos={"rr": points, "nn": normals})[0]
        parts.append(part | {"type": "surf", "id": side, "patch_inds": None})
    return mne.SourceSpaces(parts)


def test_a_virtual_sensor_recovers_the_moment(scene, rng):
    info = rn.dros40_info()
    direction = np.cross(scene.first - scene.origin, (0, 1, 0))
    direction *= np.sign(direction[0]) / np.linalg.norm(direction)
    moment = 20e-9 * np.sin(np.arange(5000) / 3)
    data = np.outer(lead_fields(info, scene.first)[:, 0] @ direction, moment)
    raw = mne.io.RawArray(data + 5e-15 * rng.standard_normal(data.shape), info)
    sam = scene.sam(sources=[scene.first]).fit(raw)
    assert_allclose(sam.orientations_[0], direction, atol=0.01)
    assert_allclose(sam.transform(raw).data[0], moment, atol=2e-9)
    elsewhere = scene.sam(sources=0.02).fit(raw).transform(raw, scene.first)
    assert_allclose(elsewhere.get_data()[0], moment, atol=2e-9)
    noise = mne.io.RawArray(5e-15 * rng.standard_normal(data.shape), info)
    assert_allclose(
        sam.transform(noise, weight_norm="unit-noise-gain").data.std(), 1, 0.05
    )


@pytest.mark.parametrize("date", [None, 1e9])
def test_chosen_points_keep_the_container(scene, phantom, date):
    raw = mne.io.RawArray(phantom.get_data(), phantom.info, first_samp=512)
    raw.set_meas_date(date).set_annotations(mne.Annotations(0.5, 0.1, "blink"))
    events = np.array([[560, 0, 1], [640, 0, 2], [766, 0, 1]])
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.1, 0.1, baseline=None)
    sam = raw.refnoise.sam(sources=0.02)
    peaks = sam.peaks(count=1)
    courses = sam.transform(raw, peaks)
    assert courses.first_samp == 512
    assert_allclose(courses.annotations.onset, raw.annotations.onset)
    assert_allclose(courses.get_data()[0], sam.transform(raw).data[peaks[0]["index"]])
    trials = sam.transform(epochs, peaks)
    cut = mne.Epochs(courses, events, None, -0.1, 0.1, baseline=None)
    assert_allclose(trials.get_data(), cut.get_data(), atol=1e-20)
    assert (trials.event_id, trials.drop_log) == (epochs.event_id, cut.drop_log)
    average = sam.transform(epochs.average(), peaks)
    assert_allclose(average.data, trials.get_data().mean(axis=0), atol=1e-20)
    assert [stc.tmin for stc in sam.transform(epochs)] == [epochs.tmin] * 2
    as_array = sam.set_params(info=raw.info).transform(epochs.get_data(), peaks)
    assert_allclose(as_array, trials.get_data())


def test_virtual_sensors_keep_annotations_and_filter_settings(scene, tmp_path):
    raw = rn.simulation.simulate_phantom(duration=6).filter(2, 30, method="iir")
    marks = mne.Annotations([1.2, 4.3], [0, 0.1], ["a", "b"], ch_names=[["x1"], []])
    events = mne.make_fixed_length_events(raw.set_annotations(marks))
    epochs = mne.Epochs(raw, events, None, 0, 0.9, None, decim=2, preload=True)
    sam = scene.sam(sources=0.03, band=(5, 40)).fit(raw)
    for inst in (raw, epochs, epochs.average()):
        info = sam.transform(inst, [0]).info
        assert (info["highpass"], info["lowpass"]) == (5, 30)
    sam.transform(epochs, [0]).save(tmp_path / "virtual-epo.fif")
    found = mne.read_epochs(tmp_path / "virtual-epo.fif").get_annotations_per_epoch()
    assert [[mark[2] for mark in own] for own in found] == [
        [],
        ["a"],
        [],
        [],
        ["b"],
        [],
    ]


def test_junk_in_a_bad_span_spoils_no_virtual_sensor_beside_it(scene, phantom):
    phantom.set_annotations(mne.Annotations(0.5, 0.125, "BAD_jump"))
    sam = scene.sam(sources=0.03, band=(5, 40)).fit(phantom)
    expected = sam.transform(phantom, [0]).get_data(reject_by_annotation="omit")
    phantom[:, 130:150] = 1e-9
    assert_allclose(
        sam.transform(phantom, [0]).get_data(reject_by_annotation="omit"), expected
    )


def test_mne_applies_the_exported_beamformer(scene, phantom):
    phantom.add_proj(
        mne.compute_proj_raw(phantom.copy().filter(50, None, method="iir"), n_mag=1)
    )
    sam = scene.sam(sources=0.02).fit(phantom)
    expected = sam.transform(phantom).data
    phantom.reorder_channels(phantom.ch_names[::-1])
    assert_allclose(sam.transform(phantom).data, expected)
    stc = mne.beamformer.apply_lcmv_raw(phantom, sam.to_beamformer(phantom.info))
    assert isinstance(stc, mne.VolSourceEstimate)
    assert_allclose(stc.data, expected, atol=1e-18)
    with pytest.raises(ValueError, match="missing x3"):
        sam.transform(phantom.drop_channels("x3"))


@pytest.mark.parametrize("fixed", [False, True])
def test_a_surface_forward_is_used_as_it_is(scene, phantom, surface, fixed, tmp_path):
    forward = scene.forward(phantom.info, surface)
    forward = mne.convert_forward_solution(forward, force_fixed=fixed, use_cps=False)
    sam = rn.SAM(sources=forward).fit(phantom)
    assert isinstance(sam.image(), mne.SourceEstimate)
    assert sam.peaks()[0]["index"] == 0
    sam.save_nifti(tmp_path / "surface.nii")
    assert_allclose(brightest(tmp_path / "surface.nii"), scene.first, atol=0.005)
    assert nibabel.load(tmp_path / "surface.nii").header["sform_code"] == 0
    forward["sol"]["data"] *= 2
    halved = rn.SAM(sources=forward).fit(phantom).transform(phantom, scene.first + 1e-4)
    assert_allclose(2 * halved.get_data(), sam.transform(phantom, [0]).get_data())


def test_nifti_peak_reads_back_in_every_frame(scene, phantom, trans, tmp_path):
    sam = scene.sam().fit(phantom)
    peak = sam.positions_[sam.image().data.argmax()]
    fname = tmp_path / "image.nii.gz"
    sam.save_nifti(fname)
    assert_allclose(brightest(fname), peak, atol=1e-6)
    with pytest.raises(FileExistsError):
        sam.save_nifti(fname)
    for given in (trans, mne.transforms.invert_transform(trans)):
        sam.save_nifti(fname, trans=given, overwrite=True)
        assert_allclose(brightest(fname), apply_trans(trans, peak), atol=1e-6)
    # In FreeSurfer's layout, surface RAS is scanner RAS less the volume's centre.
    affine = [[-1, 0, 0, 4 + 7], [0, 0, 1, -4 - 5], [0, -1, 0, 4 + 20], [0, 0, 0, 1]]
    t1 = nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), np.array(affine, float))
    t1.to_filename(tmp_path / "T1.mgz")
    sam.save_nifti(fname, trans=trans, mri=tmp_path / "T1.mgz", overwrite=True)
    expected = apply_trans(trans, peak) + (0.007, -0.005, 0.02)
    assert_allclose(brightest(fname), expected, atol=1e-6)
    sam.save_nifti(fname, sam.image("event_related").crop(0, 0.02), overwrite=True)
    assert nibabel.load(fname).header.get_zooms() == (8, 8, 8, 1 / 256)


def test_a_grid_in_the_mri_frame_stays_exact(scene, phantom, trans, tmp_path):
    centre = apply_trans(trans, scene.origin)
    space = mne.setup_volume_source_space(pos=12.0, sphere=(*centre, 0.085))
    forward = scene.forward(phantom.info, space, trans)
    for sam in (scene.sam(sources=space, trans=trans), rn.SAM(sources=forward)):
        assert_allclose(sam.fit(phantom).positions_, forward["source_rr"], atol=1e-8)
        with pytest.warns(rn.RefnoiseWarning, match="surface RAS"):
            sam.save_nifti(tmp_path / "a.nii", overwrite=True)
        peak = apply_trans(trans, sam.positions_[sam.image().data.argmax()])
        assert_allclose(brightest(tmp_path / "a.nii"), peak, atol=1e-6)
        assert "MRI" in sam.plot(show=False).axes[0].get_xlabel()


@pytest.mark.parametrize("with_forward", [False, True])
def test_a_saved_model_gives_the_same(scene, phantom, tmp_path, with_forward):
    sources = scene.forward(phantom.info) if with_forward else 0.02
    noise = mne.make_ad_hoc_cov(phantom.info)
    sam = scene.sam(sources=sources, band=(5, 30), control=(0, 0.4), noise_cov=noise)
    sam.fit(phantom).save(tmp_path / "sam.npz")
    again = rn.read_model(tmp_path / "sam.npz")
    assert repr(again) == repr(sam) and again.describe().table == sam.describe().table
    for kind in ("normalized", "pseudo_f"):
        assert_allclose(again.image(kind).data, sam.image(kind).data, rtol=1e-9)
    assert_allclose(again.transform(phantom).data, sam.transform(phantom).data)
    with pytest.raises(ValueError, match="needs samples"):
        again.image("kurtosis")
    assert_allclose(*(m.image("kurtosis", phantom).data for m in (sam, again)))


def test_peaks_are_separate_sources_and_not_shoulders(scene, rng):
    courses = rng.standard_normal((2, 2000)) * [[8], [3]]
    raw = scene.raw(list(zip((scene.first, scene.second), courses, strict=True)))
    first, second, *rest = scene.sam(sources=0.005).fit(raw).peaks(min_distance=0)
    for peak, position in ((first, scene.first), (second, scene.second)):
        assert_allclose([peak[axis] for axis in "xyz"], position, atol=0.004)
    assert all(peak["value"] < second["value"] / 2 for peak in rest)


def test_the_plot_shows_the_peak_where_it_is(scene, phantom):
    sam = scene.sam().fit(phantom)
    peak = 1000 * sam.positions_[sam.image().data.argmax()]
    axes = sam.plot(show=False).axes
    for ax, shown in zip(axes, ([1, 2], [0, 2], [0, 1]), strict=False):
        plane = ax.images[0].get_array().T
        low, high = np.reshape(ax.images[0].get_extent(), (2, 2)).T
        cell = np.array(np.unravel_index(plane.argmax(), plane.shape))
        assert_allclose(low + (cell + 0.5) / plane.shape * (high - low), peak[shown])
    assert_array_equal(list(sam.describe().table[0].values())[:3], peak.round(1))


def test_time_courses_that_cannot_fit_are_refused(scene, phantom, monkeypatch):
    sam = scene.sam().fit(phantom)
    monkeypatch.setattr("mne_refnoise.core.checks.memory_limit", lambda: 10**7)
    with pytest.raises(ValueError, match="points="):
        sam.transform(phantom)
    with pytest.raises(ValueError, match="Crop or decimate"):
        sam.image("event_related")
    with pytest.raises(ValueError, match="rows of positions_"):
        sam.transform(phantom, [10**7])
