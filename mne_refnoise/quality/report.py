"""The HTML report: a verdict, the spectrum, and then the details."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import mne

from ..core.outputs import PathLike, safe_output
from ..core.recording import Inst
from ..core.tables import cell_text
from . import plots
from .measures import Spectra
from .verdicts import Verdict, as_models, verdict_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..core.model import Model

_TAGS = ("refnoise",)


def _text(value: Any) -> str:
    return escape(cell_text(value))


def html_table(rows: Sequence[dict[str, Any]]) -> str:
    """Lay rows out as a table in which every cell is text."""
    head = "".join(f"<th>{_text(name)}</th>" for name in rows[0])
    body = "".join(
        f"<tr>{''.join(f'<td>{_text(value)}</td>' for value in row.values())}</tr>"
        for row in rows
    )
    return (
        '<div class="table-responsive"><table class="table table-sm table-striped">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _html_verdict(verdict: Verdict) -> str:
    rows = "".join(
        f"<tr><th>{label}</th><td>{_text(text)}</td></tr>"
        for label, text in verdict.rows()
    )
    return f'<table class="table"><tbody>{rows}</tbody></table>'


def add_to_report(
    report: mne.Report,
    before: Inst = None,
    after: Inst = None,
    *,
    model: Model | Sequence[Model] | None = None,
    warnings: Sequence[str] = (),
    title: str = "Cleaning",
) -> mne.Report:
    """Add a section on one cleaning step to an MNE report.

    Parameters
    ----------
    report : Report
        It is changed in place.
    before, after : Raw | Epochs | Evoked | None
        A recording and its cleaned version, for the verdict, spectra, traces, a
        sensor map and the change per band.
    model : transformer | SAM | list of transformer | None
        The fitted model, for what was chosen and for its plot.
    warnings : sequence of str
        To list under the verdict.
    title : str
        Of the section.

    Returns
    -------
    report : Report
    """
    from matplotlib import pyplot

    place = {"section": cell_text(title), "tags": _TAGS}

    def add_figure(figure: Figure, name: str) -> None:
        report.add_figure(figure, name, image_format="png", **place)
        pyplot.close(figure)

    def add_html(content: str, name: str) -> None:
        report.add_html(content, name, **place)

    models, spectra = as_models(model), None
    if before is not None and after is not None:
        if isinstance(before, mne.BaseEpochs) and isinstance(after, mne.Evoked):
            before = before.average(picks=after.ch_names)
        spectra = Spectra([before, after])
        add_html(_html_verdict(verdict_of(spectra, models, len(warnings))), "Verdict")
    if warnings:
        alerts = (f'<p class="alert alert-warning">{_text(w)}</p>' for w in warnings)
        add_html("".join(alerts), "Warnings")
    if spectra is not None:
        add_figure(plots.draw_spectra(spectra), "Spectra")
        add_figure(plots.draw_traces(spectra), "Traces")
        add_figure(plots.draw_shielding(spectra), "Shielding factor")
        add_figure(plots.draw_sensor_map(spectra), "Sensor map")
        add_html(html_table(spectra.change().table()), "Change")
    for fitted in models:
        which = f": {type(fitted).__name__}" if len(models) > 1 else ""
        described = fitted.describe()
        lines = [described.headline, *described.remarks]
        content = "".join(f"<p>{_text(line)}</p>" for line in lines)
        table = html_table(described.table) if described.table else ""
        add_html(content + table, f"What was done{which}")
        add_figure(fitted.plot(show=False), f"Model{which}")
    return report


def write_html(report: mne.Report, fname: PathLike, overwrite: bool) -> None:
    """Save a report, whole or not at all."""
    with safe_output(fname, overwrite) as draft:
        report.save(draft, open_browser=False, verbose="warning")


def save_report(
    fname: PathLike,
    model: Model | Sequence[Model] | None = None,
    before: Inst = None,
    after: Inst = None,
    *,
    title: str = "mne-refnoise",
    warnings: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page; see `add_to_report` for its content.

    Parameters
    ----------
    fname : path-like
        Ends in ``.html``.
    model : transformer | SAM | list of transformer | None
        The fitted model.
    before, after : Raw | Epochs | Evoked | None
        A recording and its cleaned version.
    title : str
        Of the page.
    warnings : sequence of str
        To list under the verdict.
    overwrite : bool
        Whether to replace an existing file.
    """
    report = mne.Report(title=cell_text(title), verbose="warning")
    section = " and ".join(type(m).__name__ for m in as_models(model)) or "Cleaning"
    add_to_report(report, before, after, model=model, warnings=warnings, title=section)
    write_html(report, fname, overwrite)
