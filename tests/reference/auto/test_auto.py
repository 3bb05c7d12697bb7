import re
import warnings
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import iirpeak, lfilter, welch

import mne_refnoise as rn

SINGLE_METHODS = [
    rn.SyntheticGradiometer(),
    rn.ReferenceRegression(),
    rn.ReferenceRegression(lags=0.02),
    rn.ReferenceRegression(window=4),
    rn.FDAF(),
    rn.FDAF(block=8),
]
EVERYTHING = ("drift", "mains", "vibration", "moving", "intermittent")


@pytest.mark.filterwarnings(
    "ignore:(FDAF|Ref|Synth).*raised the noise", "ignore:The references explain nothing"
)
@pytest.mark.parametrize("interference", [*zip(EVERYTHING), EVERYTHING], ids="+".join)
def test_as_good_as_the_best_single_method(room, interference):
    setting = room(45.0, interference=interference)
    cleaned = setting.cleaned(rn.AutoDenoiser())
    best = min(setting.excess(setting.cleaned(model)) for model in SINGLE_METHODS)
    assert setting.excess(cleaned) < best + 0.5
    assert setting.worst_rise(cleaned) < 0.3


@pytest.mark.parametrize("method", [rn.AutoDenoiser, rn.FDAF, rn.ReferenceRegression])
def test_a_second_cleaning_is_named_as_the_cause_of_its_harm(room, method):
    setting = room(45.0)
    model = method().fit(setting.train)
    with warnings.catch_warnings(action="ignore"):
        once = model.transform(setting.test).anonymize()
    with pytest.warns(rn.RefnoiseWarning, match="has cleaned these data before"):
        model.transform(once)


def test_the_band_that_loses_most_of_the_brain_is_named(room):
    model = rn.AutoDenoiser().fit(room(45.0).train)
    most = max(model.brain_change_[np.array(model.bands_)[:, 0] < 45])
    assert f"({100 * most:.2g} % at " in model.describe().brain


def test_an_unknown_loss_to_the_references_is_not_shown_as_none(real):
    table = rn.AutoDenoiser().fit(real("kit").raw).describe().table
    assert list(table[0])[-1] == "Brain altered by the array (%)"


def test_quiet_room_is_untouched_and_said_to_be(room):
    quiet = room(45.0, interference=())
    model = rn.AutoDenoiser()
    with pytest.warns(rn.RefnoiseWarning, match="Nothing was gained"):
        assert_array_equal(quiet.cleaned(model), quiet.before)
    assert model.steps_ == []
    assert "Nothing of the brain" in model.describe().brain
    assert model.explain().startswith("Nothing was gained")


def test_explains_itself(room):
    setting = room(45.0, interference=("mains",))
    model = rn.AutoDenoiser()
    measured = setting.change(setting.cleaned(model), 0, 250)
    assert model.change_ == pytest.approx(measured, abs=2)
    band = next(i for i, (low, high) in enumerate(model.bands_) if low < 60 < high)
    assert model.scores_[model.choices_[band]][band] < -35
    assert model.scores_["regression"][-1] > 3
    assert model.choices_[-1] == "nothing"
    assert "Chose FDAF at" in model.explain()
    assert "Brain altered" in model.explain()
    assert "interference changes" not in model.explain()
    brain = setting.simulation.parts["ongoing"]
    true_pickup = brain[37:].std() / brain[:37].std()
    assert model.brain_pickup_ == pytest.approx(true_pickup, rel=0.4)


def test_a_moving_source_is_followed_and_the_response_kept(room):
    moving = room(45.0, interference=("moving",))
    model = rn.AutoDenoiser().fit(moving.train)
    assert "The interference changes over time: sliding FDAF" in model.explain()
    evoked = moving.simulation.parts["evoked"][:, moving.split :] / 10
    probed = mne.io.RawArray(moving.test.get_data() + evoked, moving.test.info)
    kept = model.transform(probed).get_data() - model.transform(moving.test).get_data()
    share = np.sum(kept[:37] * evoked[:37]) / np.sum(evoked[:37] ** 2)
    assert share == pytest.approx(1, abs=0.15)


def test_scores_are_what_filtering_gives(room):
    model = rn.AutoDenoiser()
    data = [
        raw.get_data("mag") for raw in (model.fit_transform(room().train), room().train)
    ]
    bands = [
        b for b, c in zip(model.bands_, model.choices_, strict=True) if c == "FDAF"
    ]
    freqs, psd = welch(np.array(data), room().sfreq, nperseg=5000)
    for low, high in bands[1:]:  # drift is too slow for Welch's windows
        after, before = psd[..., (freqs >= low) & (freqs < high)].sum(axis=2)
        score = model.scores_["FDAF"][model.bands_.index((low, high))]
        assert score == pytest.approx(np.mean(10 * np.log10(after / before)), abs=1.5)
    assert len(bands) >= 6


def test_real_recordings(each_real):
    model = rn.AutoDenoiser()
    cleaned = model.fit_transform(each_real.raw)
    each_real.assert_cleaner(cleaned)
    # It takes about as much as FDAF does, and on BTi as much as regression.
    rival = rn.FDAF().fit_transform(each_real.raw)
    rival = each_real.by_mne if each_real.name == "bti" else rival
    assert each_real.changes(cleaned)[0] < each_real.changes(rival)[0] + 0.5
    assert (model.brain_pickup_ is None) == (each_real.name in ("kit", "ricoh"))


def test_real_brain_rhythms_are_not_taken_for_noise(real):
    model = rn.AutoDenoiser().fit(real("ctf").raw)
    alpha = next(i for i, (low, high) in enumerate(model.bands_) if low < 10 < high)
    assert model.scores_["regression"][alpha] < -2
    assert model.choices_[alpha] == "nothing"


def test_references_without_positions_do_not_take_a_rhythm():
    room = rn.simulation.simulate_room(
        3, brain=["ongoing", "alpha"], interference=["mains"], ref_noise=0.5, room=3
    )
    for channel in room.raw.info["chs"][37:]:
        channel["loc"][:] = np.nan
    left = rn.AutoDenoiser().fit_transform(room.raw).get_data("mag") - room.truth[:37]
    assert left.std() < 0.15 * room.truth[:37].std()


def test_regression_needs_a_clear_lead_where_the_brain_is():
    room = rn.simulation.simulate_room(12, info=rn.dros37_info(250), room=12, seed=12)
    assert "regression" not in rn.AutoDenoiser().fit(room.raw).choices_


def test_a_line_is_taken_without_the_floor_beside_it(room):
    model = rn.AutoDenoiser().fit(room(interference=("mains",)).train)
    assert sum(high - low for low, high in model.steps_[0]["bands"]) < 20


def test_fixed_weights_are_not_trusted_in_a_room_that_changes(room):
    setting = room(interference=EVERYTHING, room=12, seed=12)
    with pytest.warns(rn.RefnoiseWarning, match="references see the brain"):
        model = rn.AutoDenoiser(array=False).fit(setting.train)
    assert model.choices_[0].startswith("sliding")


def test_a_slow_coupling_gets_a_long_window(mixture):
    raw, truth, weights = mixture(n_times=80000, n_refs=1)
    reference = raw.get_data("misc")
    # The support rings at 0.8 Hz, for longer than the usual window.
    ringing = 20 * lfilter(*iirpeak(0.8, 4, fs=200), reference)
    raw[:5, :] = truth + weights @ (ringing + reference)
    train, test = raw.copy().crop(0, 300), raw.copy().crop(300)

    def error(model):
        left = model.fit(train).transform(test).get_data("mag") - truth[:, 60000:]
        return left[:, 2000:-2000].var()

    model = rn.AutoDenoiser(ref_picks="misc")
    assert error(model) < 0.1 * error(rn.FDAF(ref_picks="misc"))
    assert model.choices_[2] == "FDAF (15 s window)"
    assert model.choices_[-1] == "FDAF"
    assert "long enough for finer steps" in model.explain()


def test_a_long_real_recording_gains_from_a_long_window(data_dir):
    raw = rn.read_recording(data_dir / "other" / "seafloor_raw.fif").load_data()
    train, test = raw.copy().crop(0, 432), raw.copy().crop(432)
    models = rn.AutoDenoiser(), rn.FDAF(window=8), rn.FDAF()
    cleaned = [model.fit(train).transform(test).get_data("mag")[0] for model in models]
    freqs, psd = welch(np.array(cleaned), 500, nperseg=8000)
    for low, high in (0, 0.5), (0.5, 2), (2, 13), (13, 250):
        auto, *single = 10 * np.log10(psd[:, (freqs > low) & (freqs <= high)].sum(1))
        assert auto < min(single) + 0.5


@pytest.mark.parametrize("minutes", [3, 30])
def test_interference_late_in_a_long_recording_is_found(mixture, minutes):
    raw, truth, weights = mixture(n_times=12000 * minutes, n_refs=1)
    machine = 30 * np.sin(2 * np.pi * 23 * raw.times) * (raw.times > 50 * minutes)
    reference = machine + raw.get_data("misc")[0] / 100
    raw[:, :] = np.vstack([truth + weights * machine, reference])
    cleaned = rn.AutoDenoiser(ref_picks="misc").fit_transform(raw).get_data("mag")
    assert np.std((cleaned - truth)[:, -1000:]) < 0.3


def test_interference_at_three_sensors_of_many_is_found():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((201, 4000))
    data[[51, 52, 53]] += 10 * data[200]
    info = mne.create_info(201, 200.0, ["mag"] * 200 + ["ref_meg"])
    cleaned = rn.AutoDenoiser(info=info).fit_transform(data)
    assert_allclose(cleaned[:200].std(axis=1), 1, atol=0.15)


def test_too_short(mixture):
    with pytest.raises(ValueError, match="too short"):
        rn.AutoDenoiser(ref_picks="misc").fit(mixture(n_times=30)[0])


def test_a_released_model_that_levelled_segments_opens(tmp_path):
    folder = Path(__file__).parents[2] / "core" / "models" / "version-1"
    with np.load(folder / "auto.npz") as file:
        arrays = dict(file)
    header = arrays["header"].item()
    levelled = re.sub(r'("levels_segments_": *)false', r"\1true", header)
    np.savez(tmp_path / "auto.npz", **arrays | {"header": np.array(levelled)})
    with pytest.warns(rn.RefnoiseWarning, match="each segment keeps its mean"):
        model = rn.read_model(tmp_path / "auto.npz")
    with np.load(folder / "auto.samples.npz") as file:
        tolerance = 1e-4 * file["output"].std()
        assert_allclose(model.transform(file["input"]), file["output"], 0, tolerance)
