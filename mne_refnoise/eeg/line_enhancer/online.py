"""The line enhancer's interface for data that arrive in blocks."""

from __future__ import annotations

import numpy as np

from ...core.messages import listed
from .prediction import LinePredictor


class OnlineEnhancer:
    """A running line enhancer, from :meth:`AdaptiveLineEnhancer.online`.

    Attributes
    ----------
    ch_names : list of str
        The rows of each block.
    """

    def __init__(self, predictor: LinePredictor, ch_names: list[str]) -> None:
        self._predictor = predictor
        self.ch_names = list(ch_names)

    @property
    def weights(self) -> np.ndarray:
        """The present weights, laid out as ``weights_``."""
        return self._predictor.weights

    def process(self, block: np.ndarray) -> np.ndarray:
        """Clean the next samples.

        Parameters
        ----------
        block : ndarray, shape (n_channels, n_times)
            Any number of samples, in the unit of the fit. Pass NaN for samples that
            are missing or bad: nothing adapts to them.

        Returns
        -------
        cleaned : ndarray, shape (n_channels, n_times)
            The same samples, with no latency.
        """
        block = np.asarray(block)
        if block.shape[:-1] != (len(self.ch_names),) or block.dtype.kind not in "fiu":
            raise ValueError(
                f"A block must be real numbers of the shape ({len(self.ch_names)}, "
                f"n_times), with rows {listed(self.ch_names)}, not {block.dtype} of "
                f"the shape {block.shape}."
            )
        return block - self._predictor(block)[0]
