"""Figures, with Matplotlib imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def subplots(*args: Any, **kwargs: Any) -> tuple[Figure, Any]:
    """Call ``pyplot.subplots`` with a layout that keeps labels apart."""
    from matplotlib import pyplot

    return pyplot.subplots(*args, layout="constrained", **kwargs)


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if asked to and there is a screen."""
    from matplotlib import pyplot

    if show and pyplot.get_backend().lower() != "agg":
        pyplot.show()
    return figure


def plain(text: object) -> str:
    """Keep Matplotlib from reading a user's text, such as ``$A1``, as a formula."""
    return str(text).replace("$", r"\$")
