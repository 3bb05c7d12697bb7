"""
.. _tut-line-enhancer:

============================
Remove rhythmic eye movement
============================

Eyes that track a pendulum make a steady rhythm, which can be predicted from its own
past while the EEG cannot. The line enhancer of Ahn, Cho and Kim subtracts that
prediction. It needs no EOG channel, and it can run as the data arrive.
"""

# %%
# Set ``fname`` to an EEG recording of your own, or leave it for a simulated one.

import numpy as np

import mne_refnoise as rn

fname = None

if fname is None:
    raw = rn.simulation.simulate_eyes("rhythmic", duration=30).raw
else:
    raw = rn.read_recording(fname).load_data()

model = rn.AdaptiveLineEnhancer(verbose="warning").fit(raw)
cleaned = model.transform(raw)
print(rn.quality.verdict(raw, cleaned, model))
figure = rn.quality.plot_traces(raw, cleaned)

# %%
# The model's own plot shows at which frequencies the power went. A brain rhythm that
# is as steady and as slow would go too, so check that these are the eyes'.

figure = model.plot()

# %%
# As the data arrive
# ------------------
# ``online()`` takes blocks of any size. While the rhythm is steady, and without
# joins or BAD spans, it gives the samples that ``transform`` gave.

live = model.online()
blocks = np.array_split(raw.get_data(model.ch_names_), 300, axis=1)
streamed = np.hstack([live.process(block) for block in blocks])
print("The same samples:", np.array_equal(streamed, cleaned.get_data(model.ch_names_)))
