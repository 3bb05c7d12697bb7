"""The reference methods among which AutoDenoiser chooses."""

from __future__ import annotations

from typing import NamedTuple

from ...core import spans
from ..brain import Head
from ..fdaf.cross_spectra import automatic_window, fast_window
from ..fdaf.weights import fit_spectral
from ..filtering.fir import Filters
from ..filtering.tracks import Tracks
from ..least_squares import regress

NOTHING, FDAF, REGRESSION = "nothing", "FDAF", "regression"

# The long window. On a real day-long recording its gain levels off at 16 s.
_LONGEST_WINDOW = 16.0  # seconds
_FEWEST_LONG_WINDOWS = 20
_LEAST_RATIO = 2.5  # to the usual window; below, one filter cannot hold both
_MOST_WEIGHTS = 2.5e6  # window x channels x references: about 80 MB when applied
# With more windows than this for each reference, FDAF does all that regression can.
_FEW_WINDOWS_PER_REFERENCE = 6
# Seconds, the usual one first. The shorter follows faster, but holds fewer sources.
_BLOCKS = (4.0, 3.0)


class Candidate(NamedTuple):
    """FDAF or static regression, fitted once or in sliding blocks."""

    window: int  # FDAF's, in samples; 0 for regression
    block: int = 0  # the samples of a sliding fit

    def fit(self, tracks: Tracks, head: Head) -> Filters | None:
        """Fit the spans of some tracks; None if they are too short."""
        if not self.window:
            return regress(tracks)
        return fit_spectral(tracks, self.window, "significant", head)


def fixed_candidates(tracks: Tracks) -> dict[str, Candidate]:
    """Return the methods with fixed weights that suit some data, simplest first."""
    n_samples = spans.total(tracks.spans)
    window = automatic_window(tracks, n_samples)
    found = {FDAF: Candidate(window)}
    long_window = fast_window(
        min(
            _LONGEST_WINDOW * tracks.sfreq,
            n_samples / _FEWEST_LONG_WINDOWS,
            spans.typical_span(tracks.spans) / 2,
            _MOST_WEIGHTS / tracks.n_refs / (tracks.n_signal + 2 * tracks.n_refs),
        )
    )
    if long_window >= _LEAST_RATIO * window:
        name = f"FDAF ({long_window / tracks.sfreq:.2g} s window)"
        found[name] = Candidate(long_window)
    elif n_samples < _FEW_WINDOWS_PER_REFERENCE * tracks.n_refs * window / 2:
        found[REGRESSION] = Candidate(0)
    return found


def sliding_candidates(tracks: Tracks) -> dict[str, Candidate]:
    """Return FDAF for a changing room, if the data are long enough in one piece."""
    found = {}
    for seconds in _BLOCKS:
        block = round(seconds * tracks.sfreq)
        window = automatic_window(tracks.within([(0, block)]), block)
        is_finer = window > automatic_window(tracks, spans.total(tracks.spans))
        if 2 * block <= spans.typical_span(tracks.segments) and not is_finer:
            found[f"sliding FDAF ({seconds:g} s)"] = Candidate(window, block)
    return found
