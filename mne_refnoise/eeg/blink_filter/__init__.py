"""Removing blinks and saccades from EEG.

`estimator` reads a recording through `slow_view`, and hands arrays to `eye_model`.
That finds the `sources` by their `waveforms` and their field on the `scalp`, judges
each wave in `screening`, hides the brain's in `separation`, and applies the `wiener`
filter that `learning` has fitted.
"""

from .estimator import BlinkFilter

__all__ = ["BlinkFilter"]
