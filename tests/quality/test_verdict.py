import re

import mne
import numpy as np
import pytest

import mne_refnoise as rn
from mne_refnoise.quality import verdict


def with_truth(*interference):
    """A room, and what a perfect cleaning would leave of it."""
    room = rn.simulation.simulate_room(20, interference=interference, seed=5)
    before = room.raw.copy().pick("mag", exclude=room.raw.ch_names[37:])
    return before.pick(range(37)), mne.io.RawArray(room.truth[:37], before.info)


@pytest.mark.parametrize(
    "source, named",
    [("drift", "drift"), ("mains", "60 Hz mains"), ("vibration", "machine at 20")],
)
def test_names_what_went_and_nothing_else(source, named):
    found = verdict(*with_truth(source)).found.lower()
    assert named.lower() in found
    others = {"drift", "mains", "vibration", "broadband"} - {source}
    assert not any(other in found for other in others)


def tone(freq, size=3.0):
    noise = np.random.default_rng(0).standard_normal((4, 20000))
    wave = size * np.sin(2 * np.pi * freq * np.arange(20000) / 500)
    info = mne.create_info(4, 500.0, "eeg")
    return mne.io.RawArray(noise + wave, info), mne.io.RawArray(noise, info)


def test_share_of_the_power():
    result = verdict(*tone(50.1))
    assert result.found.startswith("50 Hz mains")
    share = float(re.search(r"([\d.]+) %", result.removed)[1])
    assert share == pytest.approx(100 * 4.5 / 5.5, abs=1)
    assert "at 45-70 Hz: 98 %" in result.removed
    assert "Not known" in result.brain


def test_says_what_is_left_and_what_rose():
    noisy, clean = tone(60)
    unchanged = verdict(noisy, noisy.copy(), warnings=["x"])
    assert unchanged.removed.startswith("Nothing")
    assert "Read the warning" in str(unchanged)
    assert "still 60 Hz mains" in str(unchanged)
    assert "rose at 45-70 Hz" in str(verdict(clean, noisy))


def test_head_position_coils_are_named(data_dir):
    raw = rn.read_recording(next((data_dir / "meg").glob("Artemis*.bin"))).load_data()
    found = verdict(raw, rn.FDAF().fit_transform(raw)).found
    assert "head-position coils at 140 Hz, 150 Hz, 160 Hz" in found


def test_broadband_noise_is_named_by_its_band():
    found = verdict(*with_truth("nearby")).found
    low, high = map(
        int, re.search(r"broadband noise at (\d+)-(\d+) Hz", found).groups()
    )
    assert low < 5 and 20 < high < 70


def test_report_opens_with_the_verdict_and_the_spectrum():
    raw = rn.simulation.simulate_room(4).raw
    model = rn.FDAF().fit(raw)
    report = rn.quality.add_to_report(
        mne.Report(), raw, model.transform(raw), model=[model]
    )
    html = "".join(report.html)
    places = [html.index(t) for t in ("60 Hz mains", "Spectra", "Median change")]
    assert places == sorted(places)
