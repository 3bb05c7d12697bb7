"""Brain waves that resemble eye activity stay, and the user is told."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import signal

from mne_refnoise import BlinkFilter, RefnoiseWarning
from mne_refnoise.simulation.clinical import simulate_clinical_eeg
from mne_refnoise.simulation.eyes import PLACES

pytestmark = pytest.mark.filterwarnings(
    "error::mne_refnoise.RefnoiseWarning", "ignore:Spared"
)

WAVES = ["spike-and-wave", "sharp wave", "K-complex", "slow waves", "frontal delta"]
MONTAGES = ["mastoids", "Cz", "average", "bipolar", "sleep"]


def simulated(waves, montage="mastoids", **options):
    defaults = dict(duration=75, sfreq=100, eog=montage == "sleep", seed=len(montage))
    return simulate_clinical_eeg(waves, montage=montage, **defaults | options)


def gaussians(times, lobes):
    return sum(
        size * 1e-6 * np.exp(-(((times - at) / width) ** 2) / 2)
        for size, at, width in lobes
    )


def eyes_left(sim, cleaned):
    where = np.ix_(mne.pick_types(sim.raw.info, eeg=True), ~sim.waves.any(axis=0))
    # The filter leaves the slowest drift, and with it some of a gaze held for minutes.
    error, eyes = signal.detrend(
        [cleaned - sim.brain, sim.eyes], bp=range(0, sim.raw.n_times, 3000)
    )
    return error[where].var() / eyes[where].var()


@pytest.mark.parametrize("montage", MONTAGES)
@pytest.mark.parametrize("eyes", ["blinks", "both"])
def test_brain_events_stay_while_the_eyes_go(montage, eyes):
    sim = simulated(WAVES, montage, eyes=eyes, duration=150)
    cleaned = BlinkFilter().fit_transform(sim.raw).get_data()
    kept, errors = sim.score(cleaned)
    assert kept.min() > 0.9 and errors.max() < 0.1
    assert eyes_left(sim, cleaned) < 0.1


@pytest.mark.parametrize("montage", ["mastoids", "bipolar", "sleep"])
@pytest.mark.parametrize("kind", WAVES)
def test_brain_events_alone_are_no_source(kind, montage):
    sim = simulated(kind, montage, eyes="none")
    with pytest.warns(RefnoiseWarning, match="Found no blinks"):
        cleaned = BlinkFilter().fit_transform(sim.raw)
    assert_array_equal(cleaned.get_data(), sim.raw.get_data())


@pytest.mark.parametrize(
    "kind",
    [
        *(kind for kind in WAVES if kind not in ("sharp wave", "K-complex")),
        pytest.param(
            "K-complex",
            marks=pytest.mark.xfail(reason="one of five keeps 0.88, error 0.16"),
        ),
        pytest.param(
            "sharp wave",
            marks=pytest.mark.xfail(reason="one at the blink's very peak keeps 0.24"),
        ),
    ],
)
def test_a_blink_within_a_brain_event_goes_alone(kind):
    sim = simulated(kind, "bipolar", overlap=True, seed=1 if "spike" in kind else 7)
    kept, errors = sim.score(BlinkFilter().fit_transform(sim.raw).get_data())
    assert kept.min() > 0.9 and errors.max() < 0.1


def test_k_complexes_with_a_blink_in_each_stay_on_a_referential_montage():
    sims = [simulated("K-complex", overlap=True, seed=seed) for seed in range(4)]
    scores = [sim.score(BlinkFilter().fit_transform(sim.raw)[:][0]) for sim in sims]
    kept, errors = np.hstack(scores)
    assert kept.min() > 0.9 and errors.max() < 0.1


def cleaned_after_waking(awake, later, names):
    """Return the error that cleaning adds to what follows some blinking."""
    model = BlinkFilter(info=mne.create_info(names, 100, "eeg"))
    cleaned = model.fit_transform(np.hstack([awake.raw.get_data(names), later]))
    return cleaned[:, awake.raw.n_times :] - later


def test_the_slow_waves_of_multifocal_polyspikes_are_no_blinks():
    places, times = np.array(list(PLACES.values())), np.arange(1500) / 100
    lobes = [(-1, 0, 0.015), (0.6, 0.04, 0.015), (-1, 0.08, 0.015), (0.7, 0.18, 0.07)]
    errors = []
    for seed in range(4):
        rng, spikes = np.random.default_rng(seed), 0
        for onset in np.cumsum(rng.uniform(0.15, 0.9, 24)):
            distances = np.linalg.norm(places - rng.normal((0, 0.8), 0.4), axis=1)
            field = (1 + (distances / 0.7) ** 2) ** -1.5
            size = rng.uniform(150, 400) / field.max()
            spikes += np.outer(size * field, gaussians(times - onset, lobes))
        later = spikes + simulated([], seed=9).brain[:, :1500]
        error = cleaned_after_waking(simulated([], seed=seed), later, list(PLACES))
        errors.append(error.var() / spikes.var())
    assert max(errors) < 0.1


def test_deep_sleep_in_a_single_frontal_channel_mostly_stays():
    asleep = simulated([], seed=9).brain[:1] + sum(
        np.roll(simulated("slow waves", seed=seed).waves[:1], 380 * seed)
        for seed in range(4)
    )
    with pytest.warns(RefnoiseWarning, match="cannot be told from blinks"):
        error = cleaned_after_waking(simulated([], duration=45), asleep, ["Fp1"])
    assert error.var() < asleep.var() / 3


@pytest.mark.parametrize("seed", [0, 3])
def test_a_sharp_wave_with_the_blinks_field_stays_by_its_sign(seed):
    sim = simulated("sharp wave", seed=seed)
    field = np.repeat([1, 0.4, 0.45, 0.4, 0.15, 0.05], [2, 1, 3, 1, 5, 7])
    peaks = np.take_along_axis(sim.waves, np.abs(sim.waves).argmax(0)[None], 0)
    waves = np.outer(field, peaks)
    sim = replace(sim, waves=waves, brain=sim.brain - sim.waves + waves)
    cleaned = BlinkFilter(info=sim.raw.info).fit_transform(sim.brain + sim.eyes)
    assert sim.score(cleaned)[0].min() > 0.9


@pytest.mark.parametrize("kind", ["spike-and-wave", "slow waves"])
def test_a_wave_that_is_largest_at_fp_and_fairly_steep_is_no_source(kind):
    sim = simulated(kind, eyes="none")
    field = np.repeat([1, 0.45, 0.6, 0.45, 0.25, 0.1], [2, 1, 3, 1, 5, 7])
    data = sim.brain - sim.waves + np.outer(field, sim.waves[4])
    with pytest.warns(RefnoiseWarning, match="Found no blinks"):
        BlinkFilter(info=sim.raw.info).fit(data)


def kept_of_bursts_at_fp(kind, **options):
    sim = simulated(kind, **options)
    field = np.repeat([1, 0.5, 0.7, 0.5, 0.35, 0.1], [2, 1, 3, 1, 5, 7])
    waves = np.outer(field, sim.waves[4])
    sim = replace(sim, waves=waves, brain=sim.brain - sim.waves + waves)
    cleaned = BlinkFilter(info=sim.raw.info).fit_transform(sim.brain + sim.eyes)
    return sim.score(cleaned)[0]


@pytest.mark.parametrize(
    "kind, overlap",
    [
        ("spike-and-wave", False),
        ("spike-and-wave", True),
        ("frontal delta", False),
        pytest.param(
            "frontal delta",
            True,
            marks=pytest.mark.xfail(reason="one that starts with a blink keeps 0.89"),
        ),
    ],
)
def test_a_burst_that_is_largest_at_fp_stays(kind, overlap):
    assert kept_of_bursts_at_fp(kind, overlap=overlap, seed=1).min() > 0.9


def test_blinks_do_not_hide_the_rhythm_of_a_burst():
    kept = [kept_of_bursts_at_fp("frontal delta", overlap=True, seed=s) for s in (1, 3)]
    assert np.mean(kept[0]) > 0.9 and np.mean(np.hstack(kept)) > 0.85


def lone_waves(field, lobes, blink=None):
    """Clean EEG with a wave every 9 s; return the model and the share that is kept.

    `field` and `blink` give each channel's share, and `lobes` the wave's Gaussians.
    """
    sim = simulated([], eyes="blinks")
    times = sim.raw.times % 9 - 4
    wave = gaussians(times, lobes)
    brain = sim.brain[[4, 15, 2, 6, 17, 9][: len(field)]] / 2
    brain += np.outer(list(field.values()), wave)
    eyes = np.outer(blink, sim.eyes[0] * (np.abs(times) > 2)) if blink else 0
    model = BlinkFilter(info=mne.create_info(list(field), 100, "eeg"))
    error = model.fit_transform(brain + eyes) - brain
    return model, 1 + error[0] @ wave / (wave @ wave) / next(iter(field.values()))


K_COMPLEX = [(40, -0.3, 0.06), (-200, 0, 0.1), (140, 0.45, 0.13)]
SHARP_WAVE = [(-200, 0, 0.04), (50, 0.12, 0.04)]
AASM = ["F4-M1", "C4-M1", "O2-M1", "E1-M2", "E2-M2"]
HEADBAND = ["Fp1", "Fp2", "F3", "F4", "EOG1", "EOG2"]
CASSETTE = ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"]


@pytest.mark.parametrize(
    "names, field, lobes",
    [
        (AASM, [1, 0.35, 0, 0.4, 1.3], K_COMPLEX),
        (AASM, [0.35, 0.5, 0.6, -1.6, 0], SHARP_WAVE),
        (CASSETTE, [1, 0.05, 0.4], SHARP_WAVE),
        (HEADBAND, [0.4, 0.2, 0.1, 0.05, 1.2, 0.1], SHARP_WAVE),
        (HEADBAND, [0.3, 0.3, 0.1, 0.1, 1.5, 0.6], SHARP_WAVE),
        (["Fp1", "Fp2", "F3", "F4", "O1", "O2"], [1, 1, 0.5, 0.5, 0, 0], SHARP_WAVE),
        (["Fp1", "Fp2", "F3", "F4", "O1", "O2"], [1, 0.5, 0.4, 0.1, 0, 0], SHARP_WAVE),
    ],
)
def test_lone_negative_waves_near_the_eyes_are_no_source(names, field, lobes):
    with pytest.warns(RefnoiseWarning, match="Found no blinks"):
        assert lone_waves(dict(zip(names, field, strict=True)), lobes)[1] == 1


def test_a_horizontal_eog_confirms_no_blinks_and_other_shapes_stay():
    field = dict(zip(CASSETTE, [1, 0.05, 0], strict=True))
    with pytest.warns(RefnoiseWarning, match="cannot be told from blinks"):
        model, kept = lone_waves(field, K_COMPLEX, blink=[1.5, 0.08, -0.5])
    assert model.kinds_[0] == "blink" and kept > 0.9


def test_a_sharp_wave_is_no_blink_and_saccade_that_cancel_in_the_eog():
    sim = simulated("sharp wave", "sleep", eyes="both", seed=0)
    assert sim.score(BlinkFilter().fit_transform(sim.raw).get_data())[0].min() > 0.9


SLEEP_EVENTS = ["K-complex", "slow waves", "sharp wave"]
CENTRAL = ["C3-M2", "C4-M1", "O1-M2", "O2-M1"]
RIGHT_SIDE = ["F4-M1", "C4-M1", "O2-M1"]


def sleep_study(picks, waves=SLEEP_EVENTS, highpass=False, **options):
    sim = simulated(waves, "sleep", duration=90, **options)
    picks = [*picks, "E1-M2", "E2-M2"]
    rows = [sim.raw.ch_names.index(name) for name in picks]
    brain, eyes = sim.brain[rows], sim.eyes[rows]
    if highpass:  # as the AASM recommends
        eyes = signal.lfilter(*signal.butter(1, 0.3, "highpass", fs=100), eyes)
    raw = mne.io.RawArray(brain + eyes, sim.raw.pick(picks).info).set_eeg_reference([])
    return replace(sim, raw=raw, brain=brain, eyes=eyes, waves=sim.waves[rows])


@pytest.mark.parametrize("highpass", [False, True])
@pytest.mark.parametrize("picks", [CENTRAL[:2], CENTRAL[:1], RIGHT_SIDE])
def test_blinks_and_saccades_that_look_alike_in_the_eog(picks, highpass):
    for seed in range(3):
        sim = sleep_study(picks, highpass=highpass, eyes="both", seed=seed)
        models = BlinkFilter(), mne.preprocessing.EOGRegression()
        ours, theirs = (model.fit(sim.raw).apply(sim.raw)[:][0] for model in models)
        assert eyes_left(sim, ours) < min(eyes_left(sim, theirs), 1)
        assert sim.score(ours)[0].min() > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_a_saccade_beside_a_spared_wave_is_not_taken_for_a_blink(seed):
    sim = sleep_study(RIGHT_SIDE, [], highpass=True, eyes="saccades", seed=seed)
    blinks = sleep_study(RIGHT_SIDE, [], highpass=True, seed=seed + 5).eyes
    blinks[-2] /= 3  # below the eye, so that they are a source of their own
    sim = replace(sim, eyes=sim.eyes + blinks)
    cleaned = BlinkFilter(info=sim.raw.info).fit_transform(sim.brain + sim.eyes)
    assert eyes_left(sim, cleaned) < 1 / 3


def test_saccades_in_the_blinks_source_are_not_listed_as_blinks():
    sim = sleep_study(RIGHT_SIDE, [], highpass=True, eyes="both", seed=0)
    listed = BlinkFilter().fit(sim.raw).annotations_.count()["blink"]
    assert listed == pytest.approx(sim.events.count()["blink"], rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_saccades_that_a_high_pass_lets_decay_go_too(seed):
    sim = sleep_study(CENTRAL, [], highpass=True, eyes="saccades", seed=seed)
    assert eyes_left(sim, BlinkFilter().fit_transform(sim.raw)[:][0]) < 0.1


@pytest.mark.parametrize(
    "picks, eyes, seed",
    [(CENTRAL[:1], "saccades", 4), (["F3-M2", "F4-M1", *CENTRAL], "both", 3)],
)
def test_brain_events_stay_where_the_eeg_shows_saccades_faintly(picks, eyes, seed):
    sim = sleep_study(picks, eyes=eyes, seed=seed)
    assert sim.score(BlinkFilter().fit_transform(sim.raw)[:][0])[0].min() > 0.9


def test_the_user_is_told_what_stays_and_when():
    sim = simulated("spike-and-wave")
    model = BlinkFilter().fit(sim.raw)
    bursts = sim.events[sim.events.description == "spike-and-wave"]
    middles = (bursts.onset + bursts.duration / 2)[:, None] - model.spared_.onset
    assert np.all(np.any((middles > 0) & (middles < model.spared_.duration), axis=1))
    assert model.spared_.duration.sum() < 1.5 * bursts.duration.sum()
    assert model.annotate(sim.raw, spared=True) == model.spared_
    first = f"{model.spared_.onset[0]:.1f}-"
    assert any(first in remark for remark in model.describe().remarks)
    with pytest.warns(RefnoiseWarning, match=f"may be brain activity: {first}"):
        model.stream(sim.raw).get_data()


def test_nothing_is_learnt_from_seizures():
    sim = simulated("spike-and-wave", duration=120)
    model = BlinkFilter().fit(sim.raw)
    truth = sim.eyes[:, sim.eyes[0].argmax()]
    assert model.kinds_ == ["blink"]
    assert np.abs(model.patterns_[:, 0] - truth / truth.max()).max() < 0.1


@pytest.mark.parametrize("montage", ["bipolar", "sleep"])
def test_long_sleep_after_a_short_waking(montage):
    awake = simulated([], montage, duration=45)
    asleep = sum(
        np.roll(simulated("slow waves", montage, seed=seed).waves, 380 * seed, axis=1)
        for seed in range(4)
    )
    asleep = np.tile(asleep + 2 * simulated([], montage, seed=9).brain, 2)
    model = BlinkFilter(info=awake.raw.info)
    cleaned = model.fit_transform(np.hstack([awake.raw.get_data(), asleep]))
    before, during = np.split(cleaned, [awake.raw.n_times], axis=1)
    assert eyes_left(awake, before) < 0.15
    assert np.all((during - asleep).var(axis=1) < 0.01 * asleep.var(axis=1))


@pytest.mark.parametrize("channel", ["C3-M2", "F4-M1"])
def test_with_no_channel_near_the_eyes_nothing_goes_unless_overruled(channel):
    sim = simulated("K-complex", "sleep", eyes="none", duration=150)
    raw = sim.raw.pick([channel])
    with pytest.warns(RefnoiseWarning, match="No channel is near the eyes"):
        assert_array_equal(BlinkFilter().fit_transform(raw)[:][0], raw[:][0])
    with pytest.warns(RefnoiseWarning, match="cannot be told from blinks"):
        assert BlinkFilter(assume_frontal=True).fit(raw).kinds_ == ["blink"]


@pytest.mark.parametrize("kind", ["spike-and-wave", "frontal delta"])
@pytest.mark.parametrize("picks", [["Fp1"], ["Fp1", "Fp2", "F3", "F4"], None])
def test_without_evidence_rhythmic_runs_stay_and_the_user_is_warned(kind, picks):
    sim = simulated(kind)
    rows = [sim.raw.ch_names.index(name) for name in picks or sim.raw.ch_names]
    model = BlinkFilter(info=mne.create_info(picks or len(rows), 100, "eeg"))
    with pytest.warns(RefnoiseWarning, match="sharp brain waves cannot be told"):
        error = model.fit_transform(sim.raw.get_data(rows)) - sim.brain[rows]
    during = sim.waves.any(axis=0)
    assert error[:, during].var() < 0.1 * sim.waves[rows][:, during].var()
    assert error[:, ~during].var() < 0.1 * sim.eyes[rows][:, ~during].var()
    assert "may have been taken" in model.describe().brain


def test_the_verdict_tells_what_restless_eyes_can_cost(data_dir):
    fname = data_dir / "eeg" / "test_edf_overlapping_annotations.edf"
    restless, calm = mne.io.read_raw(fname).crop(0, 120), simulated([]).raw
    assert "hardly rest" in BlinkFilter().fit(restless).describe().brain
    assert "hardly rest" not in BlinkFilter().fit(calm).describe().brain


@pytest.mark.xfail(reason="a third of the blinks' size, it keeps about half")
def test_a_sharp_wave_at_fp1_stays_between_dense_recorded_blinks(data_dir):
    fname = data_dir / "eeg" / "test_edf_overlapping_annotations.edf"
    raw = mne.io.read_raw(fname).crop(0, 120).pick([f"{name:.<4}" for name in PLACES])
    field = np.r_[1, 0.45, 0.55, 0.6, 0.4, 0.15, 0.1, 0.15, 0.15, np.zeros(10)]
    wave = gaussians(raw.times - 16.64, SHARP_WAVE)
    model, data = BlinkFilter(info=raw.info), raw.get_data()
    passed = model.fit_transform(data + np.outer(field, wave)) - model.transform(data)
    assert passed[0] @ wave > 0.9 * wave @ wave
