"""Identifications as one HTML file that needs nothing else: the summary's tables, each with its plots."""

import base64
import io
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stream_stlf.analysis.identification.correlations import partial_autocorrelations
from stream_stlf.analysis.identification.summary import Section, heading, sections, settings_toml
from stream_stlf.analysis.identification.workflow import Identification
from stream_stlf.core.arrays import Doubles
from stream_stlf.papers.input_selection import METHODS

_INK, _ALERT = "#1f5f9e", "#c2410c"
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Identification</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem; margin: auto;
  padding: 1rem; overflow-wrap: anywhere }
h2 { border-top: 1px solid #d5dae1; padding-top: 1rem } h3 { margin: 2rem 0 .5rem } img { max-width: 100% }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ee }
tr > :first-child { text-align: left } pre { background: #f3f5f8; padding: 1rem; overflow-x: auto }
</style>
<h1>Identification</h1>"""


def report_html(identified: Sequence[Identification], by_meter: bool) -> str:
    """The whole report. `by_meter` is as in `settings_toml`."""
    parts = [_HEAD]
    for found in identified:
        parts += [f"<h2>{escape(heading(found))}</h2>", _image(_load(found), "The load")]
        for section in sections(found):
            parts += [f"<h3>{escape(section.title)}</h3>", _table(section), f"<p>{escape(section.finding)}</p>"]
            if section.key in _PLOTS and (figure := _PLOTS[section.key](found)):
                parts.append(_image(figure, f"Plots: {section.title}"))
    parts.append(f"<h2>Settings</h2>\n<pre>{escape(settings_toml(identified, by_meter))}</pre>\n</html>\n")
    return "\n".join(parts)


def _table(section: Section) -> str:
    rows = (
        "".join(f"<td>{escape(cell)}</td>" if number else f"<th>{escape(cell)}</th>" for cell in row)
        for number, row in enumerate(section.table)
    )
    return f"<div><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def _image(figure: Figure, description: str) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=120, metadata={"Software": None})
    encoded = base64.b64encode(drawn.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _panels(rows: int, columns: int, height: float = 2.1) -> tuple[Figure, list[Any]]:
    figure = Figure((9.6, rows * height + 0.2), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel().tolist()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, panels


def _label(panel: Any, title: str, across: str) -> None:
    panel.set_title(title, fontsize=10, loc="left")
    panel.set_xlabel(across, fontsize=8)


def _stems(panel: Any, title: str, values: Doubles, first_lag: int, count: int, per_day: int) -> None:
    """Correlations from `first_lag` on, between the limits of white noise."""
    in_days = len(values) > 3 * per_day
    lags = (first_lag + np.arange(len(values))) / (per_day if in_days else 1)
    panel.vlines(lags, 0, values, color=_INK, linewidth=0.7 if in_days else 2)
    for side in (-2, 2):
        panel.axhline(side / np.sqrt(max(count, 1)), color=_ALERT, linewidth=0.7, linestyle="--")
    _label(panel, title, "lag in days" if in_days else "lag in intervals")


def _load(found: Identification) -> Figure:
    window, (figure, (panel,)) = found.window, _panels(1, 1)
    days, load, bridged = np.arange(window.age) / window.per_day, window.loads(), ~window.observed()
    panel.plot(days, load, color=_INK, linewidth=0.6)
    panel.plot(days[bridged], load[bridged], ".", color=_ALERT, markersize=3)
    _label(panel, "Load, with bridged values marked", "days")
    return figure


def _schemes(found: Identification) -> Figure:
    figure, panels = _panels(4, 2, 1.6)
    for panel, scheme in zip(panels, found.schemes, strict=True):
        title = f"ACF, differences: {scheme.name}{' (chosen)' * (scheme is found.scheme)}"
        _stems(panel, title, scheme.correlations[1:], 1, int(scheme.observed.sum()), found.window.per_day)
        panel.set_ylim(-1, 1)
    return figure


def _both_correlations(full: Doubles, partial: Doubles, count: int, per_day: int) -> Figure:
    figure, panels = _panels(2, 2)
    for (near, far), title, values in zip((panels[:2], panels[2:]), ("ACF", "PACF"), (full, partial), strict=True):
        _stems(near, f"{title}, the first lags", values[1 : per_day + 4], 1, count, per_day)
        _stems(far, f"{title}, two weeks", values[1:], 1, count, per_day)
    return figure


def _correlations(found: Identification) -> Figure:
    scheme = found.scheme
    return _both_correlations(scheme.correlations, found.partials, int(scheme.observed.sum()), found.window.per_day)


def _gpac(found: Identification) -> Figure:
    (figure, (panel,)), (rows, columns), (p, _, q) = _panels(1, 1, 3.2), found.gpac.shape, found.tentative.order
    extent = (0.5, columns + 0.5, rows - 0.5, -0.5)
    figure.colorbar(panel.imshow(found.gpac, cmap="RdBu_r", vmin=-1.5, vmax=1.5, aspect="auto", extent=extent))
    panel.plot([p + 0.5, p + 0.5, columns + 0.5], [rows - 0.5, q + 0.5, q + 0.5], color="black")
    title = "GPAC: the pattern is constant just left of the line, and zero just above it"
    _label(panel, title, "autoregressive order p")
    panel.set_ylabel("moving-average order q", fontsize=8)
    return figure


def _residuals(found: Identification) -> Figure:
    full = found.residual_correlations
    return _both_correlations(full, partial_autocorrelations(full), found.residual_count, found.window.per_day)


def _inputs(found: Identification) -> Figure | None:
    if not found.inputs:
        return None
    figure, panels = _panels((len(found.inputs) + 1) // 2, min(len(found.inputs), 2))
    for panel, each in zip(panels, found.inputs, strict=False):
        title = f"Residuals with {each.name}"
        _stems(panel, title, each.correlations, each.first_lag, found.residual_count, found.window.per_day)
    for panel in panels[len(found.inputs) :]:
        panel.set_visible(False)
    return figure


def _selection(found: Identification) -> Figure:
    assert found.selection is not None
    figure, (panel,) = _panels(1, 1, 2.6)
    for method, errors, marker in zip(METHODS, found.selection, "os^v", strict=True):
        panel.plot(errors, marker=marker, markersize=4, label=method)
    panel.legend(fontsize=8, frameon=False)
    _label(panel, "Eight-fold MAE", "components")
    return figure


_PLOTS: dict[str, Callable[[Identification], Figure | None]] = {
    "differencing": _schemes,
    "correlations": _correlations,
    "gpac": _gpac,
    "whiteness": _residuals,
    "inputs": _inputs,
    "selection": _selection,
}
