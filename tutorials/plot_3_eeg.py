"""
.. _tut-eeg:

==========================================
From a clinical EDF to an evoked potential
==========================================

A routine EEG has unequal gains, blinks, no EOG channel and few stimuli. Here we
take one such file through gain calibration and the blink filter to a visual evoked
potential from eight flashes, and write the cleaned recording as EDF again.
"""

# %%
# Set ``fname`` to an EDF or BDF of your own, or leave it for a simulated one.

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_refnoise as rn
from mne_refnoise.simulation.calibration import simulate_calibration
from mne_refnoise.simulation.evoked import simulate_evoked
from mne_refnoise.simulation.eyes import simulate_eyes

fname = None

# %%
# The recording
# -------------
# Like many clinical files, ours starts with ten seconds in which a square wave
# feeds all inputs. EEG with blinks follows, with a response to each flash that
# grows towards the back of the head. The gains are up to 10 % off.

folder = TemporaryDirectory()
calibration_end = 10.0  # seconds
truth = None
if fname is None:
    eeg = simulate_eyes(duration=80).raw
    test = simulate_calibration(
        "square", ch_names=eeg.ch_names, duration=calibration_end, freq=2, noise=0.05
    )
    vep = simulate_evoked(ch_names=eeg.ch_names, sfreq=250, tmin=-0.2, tmax=0.6)
    truth = 2 * vep.evoked.data
    data, flashes = eeg.get_data(), 5.0 + 9 * np.arange(8)
    for start in eeg.time_as_index(flashes - 0.2, use_rounding=True):
        data[:, start : start + truth.shape[1]] += truth
    data = np.hstack([test.raw.get_data(), test.gains[:, np.newaxis] * data])
    info = mne.create_info([f"EEG {name}-Ref" for name in eeg.ch_names], 250, "eeg")
    simulated = mne.io.RawArray(data, info)
    simulated.set_annotations(mne.Annotations(calibration_end + flashes, 0, "flash"))
    fname = Path(folder.name, "routine.edf")
    rn.write_recording(simulated, fname)

raw = rn.read_recording(fname).load_data()

# %%
# Calibrate the gains
# -------------------
# The model finds the frequency and the waveform itself, and refuses a stretch that
# holds no common signal. If your calibration is a file of its own, fit on that.

try:
    calibration = rn.GainCalibration().fit(raw.copy().crop(0, calibration_end))
except ValueError as error:
    print(f"Keeping the gains as they are. {error}")
else:
    calibration.plot()
    raw.crop(calibration_end).refnoise.calibrate(calibration)

# %%
# Remove the blinks
# -----------------
# The blink filter needs neither an EOG channel nor a montage. We look at the
# channel that it changes most, around the largest change.

blinks = rn.BlinkFilter().fit(raw)
clean = blinks.transform(raw)
print(blinks)

change = np.abs(raw.get_data() - clean.get_data())
row, peak = np.unravel_index(change.argmax(), change.shape)
shown = np.abs(raw.times - raw.times[peak]) < 6
figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
for inst, label, color in ((raw, "Recorded", "0.65"), (clean, "Cleaned", "C0")):
    trace = 1e6 * inst.get_data([row])[0, shown]
    axes.plot(raw.times[shown], trace, color=color, linewidth=0.9, label=label)
axes.set(xlabel="Time (s)", ylabel="Potential (µV)")
axes.set_title(raw.ch_names[row], parse_math=False)
axes.legend(loc="upper right")
plt.show()

# %%
# The EDF that we write keeps the labels, annotations, start time and resolution.

rn.write_recording(clean, Path(folder.name, "cleaned.edf"), source=fname)
folder.cleanup()

# %%
# Get the evoked potential
# ------------------------
# We cut trials around the most frequent annotation. Wavelet shrinkage learns from
# their spread at which times and in which bands the average is response.

kinds = Counter(
    text
    for text in clean.annotations.description
    if not text.lower().startswith(("bad", "edge"))
)
if max(kinds.values(), default=0) < 2:
    raise SystemExit("The recording has no repeated annotation to cut trials around.")
event = str(kinds.most_common(1)[0][0])
clean.filter(0.5, None)
epochs = mne.Epochs(clean, event_id=event, tmin=-0.2, tmax=0.6, preload=True)

shrinkage = rn.WaveletShrinkage().fit(epochs)
shrinkage.plot()
average = epochs.average().pick(shrinkage.ch_names_)
shrunk = shrinkage.transform(average)

# %%
# The rhythms before and after the response are gone. The waves lose some height too,
# most of all the slow late one, which is hardest to tell from the ongoing EEG.

row = np.ptp(shrunk.data, axis=1).argmax()
figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
axes.plot(average.times, 1e6 * average.data[row], color="0.65", label="Plain average")
axes.plot(shrunk.times, 1e6 * shrunk.data[row], linewidth=2, label="Shrunk")
if truth is not None:
    axes.plot(shrunk.times, 1e6 * truth[row], "k--", linewidth=1, label="Truth")
    errors = [np.sum((evoked.data - truth) ** 2) for evoked in (average, shrunk)]
    print(f"Shrinkage lowers the error by {10 * np.log10(np.divide(*errors)):.1f} dB")
axes.set(xlabel="Time (s)", ylabel="Potential (µV)")
axes.set_title(f"{shrunk.ch_names[row]}, {len(epochs)} trials", parse_math=False)
axes.legend(loc="upper right")
plt.show()

# %%
# .. warning::
#    ``shrinkage.transform(epochs)`` gives single trials, but each has been made to
#    resemble the average. Do not run statistics across them, or decode from them.
#
# The same steps from the shell, with the calibration in the first ten seconds::
#
#     mne-refnoise calibrate routine.edf --tmax 10 -o gains.npz
#     mne-refnoise apply gains.npz routine.edf -o calibrated.edf
#     mne-refnoise clean calibrated.edf --method blinks -o cleaned.edf
#     mne-refnoise shrink cleaned.edf --event flash -o flash-ave.fif
