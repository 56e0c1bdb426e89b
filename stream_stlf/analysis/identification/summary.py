"""An identification in words and tables, for the terminal and the report alike, and the settings that it suggests."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_stlf.analysis.identification.correlations import ChiSquare
from stream_stlf.analysis.identification.workflow import PRESENT, Identification
from stream_stlf.core.arrays import Doubles
from stream_stlf.core.calendar import date_of
from stream_stlf.papers.input_selection import METHODS
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.settings.values import lead_label

_CANDIDATES_SHOWN = 5
_Result = tuple[list[list[str]], str]  # A section's table and finding.


@dataclass(frozen=True)
class Section:
    """One step of an identification. `table` starts with its header, and `finding` is what follows from it."""

    key: str
    title: str
    table: list[list[str]]
    finding: str = ""


def heading(found: Identification) -> str:
    window = found.window
    first, last = (date_of(window.first_day + at // window.per_day) for at in (window.first, window.now))
    bridged = window.age - int(window.observed().sum())
    return (
        f"Meter {_quoted(found.meter)}: {window.age} intervals of {1440 // window.per_day} minutes, "
        f"{first} to {last}, {bridged} of them bridged"
    )


def sections(found: Identification) -> list[Section]:
    steps = {
        "differencing": (_differencing, "Differencing, at one interval (1), a day (D) and a week (W)"),
        "correlations": (_correlations, "Correlations of the differenced load"),
        "gpac": (_gpac, "GPAC table"),
        "orders": (_orders, "Orders, searched from the tentative model"),
        "estimates": (_estimates, "Estimates, for factors written (1 - c B^s)"),
        "whiteness": (_whiteness, "Whiteness of the residuals"),
        "inputs": (_inputs, "Correlation of the residuals with the inputs, over a day of lags"),
        "errors": (_errors, "Errors on the days that were fitted, with the weather known"),
        "selection": (_selection, "Weather inputs of bsm-linear and bsm-mlp: the error a day ahead, over eight folds"),
    }
    return [Section(key, title, *result) for key, (step, title) in steps.items() if (result := step(found))]


def text(identified: Sequence[Identification], by_meter: bool) -> str:
    """Every identification as the terminal shows it, followed by the suggested settings."""
    blocks = []
    for found in identified:
        blocks.append(heading(found))
        for section in sections(found):
            widths = [max(map(len, column)) for column in zip(*section.table, strict=True)]
            rows = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in section.table)
            lines = [*("  ".join(row).rstrip() for row in rows), section.finding]
            blocks.append("\n  ".join([section.title, *filter(None, lines)]))
    return "\n\n".join([*blocks, settings_toml(identified, by_meter)])


def settings_toml(identified: Sequence[Identification], by_meter: bool) -> str:
    """The suggested settings. `by_meter` puts each meter's under a pattern that matches its id alone."""
    lines = ["# Settings to paste into the file of --config"]
    for found in identified:
        pattern = re.sub(r"[*?[]", r"[\g<0>]", found.meter)
        if found.most_accurate == PRESENT:
            lines.append("# The present settings had lower errors than these: backtest both before changing them.")
        lines.append(f"[meters.{_quoted(pattern)}.arima]" if by_meter else "[arima]")
        lines += [f"{name} = {list(getattr(found.options, name))}" for name in ("order", "daily", "weekly")]
        lines.append(f"weather = {str(found.options.weather).lower()}\n")
    return "\n".join(lines)


def orders(options: ArimaSettings) -> str:
    """The orders as (p,d,q), for the short, the daily and the weekly factor.

    >>> orders(ArimaSettings(preset="thesis").resolved())
    '(0,1,0)x(1,1,1)x(1,0,1)'
    """
    return "x".join(str(each).replace(" ", "") for each in (options.order, options.daily, options.weekly))


def _differencing(found: Identification) -> _Result:
    table = [["differences", "deviation", "mean |ACF|", *(f"WAPE% {lead_label(lead)}" for lead in found.leads)]]
    for scheme in found.schemes:
        errors = found.scheme_errors.get(scheme.name, np.full(len(found.leads), np.nan))
        table.append([scheme.name, _number(scheme.deviation, ".4g"), f"{scheme.persistence:.3f}", *_cells(errors)])
    chosen = f"Chosen: {found.scheme.name}, by a tentative model's errors."
    return table, f"{chosen} An overdifferenced scheme is not fitted, and shows no errors."


def _correlations(found: Identification) -> _Result:
    day = found.window.per_day
    lags = {str(lag): lag for lag in range(1, 7)} | {"D": day, "D+1": day + 1, "2D": 2 * day}
    lags |= {"W": 7 * day, "W+1": 7 * day + 1, "2W": 14 * day}
    picked = list(lags.values())
    full, partial = _cells(found.scheme.correlations[picked]), _cells(found.partials[picked])
    table = [["lag", *lags], ["ACF", *full], ["PACF", *partial]]
    band = 2 / np.sqrt(found.scheme.observed.sum())
    return table, f"White noise would mostly stay within {band:.3f}."


def _gpac(found: Identification) -> _Result:
    header = ["q \\ p", *map(str, range(1, found.gpac.shape[1] + 1))]
    p, _, q = found.tentative.order
    table = [header, *([str(j), *_cells(row)] for j, row in enumerate(found.gpac))]
    tentative = f"With the seasonal lags, the tentative model is {orders(found.tentative)}."
    return table, f"Nearest pattern: p = {p}, q = {q}. {tentative}"


def _orders(found: Identification) -> _Result:
    best = found.candidates[0]
    rows = [[orders(each.options), f"{each.criterion - best.criterion:.1f}"] for each in found.candidates]
    finding = f"Suggested: {orders(found.options)}, the best of {len(rows)}."
    return [["short x daily x weekly", "BIC above the best"], *rows[:_CANDIDATES_SHOWN]], finding


def _estimates(found: Identification) -> _Result:
    estimate = found.estimate
    table = [["parameter", "estimate", "95% from", "to", ""]]
    for name, value, (low, high) in zip(estimate.names, estimate.values, estimate.confidence_intervals(), strict=True):
        table.append([name, f"{value:.4g}", f"{low:.4g}", f"{high:.4g}", "includes 0" if low <= 0 <= high else ""])
    deviation = np.sqrt(np.square(estimate.residuals).sum() / found.residual_count)
    dropped = " No gain from temperature differed from 0, so it is left out." * (not found.options.weather)
    return table, f"The residuals' deviation is {deviation:.4g}.{dropped}"


def _whiteness(found: Identification) -> _Result:
    table = [["lags", "chi-square", "freedom", "p", "largest", "at lag", "white"]]
    for lags, test in found.whiteness.items():
        table.append([f"1 to {lags}", *_test_cells(test, found.residual_correlations[1 : lags + 1], 1)])
    if all(test.passed for test in found.whiteness.values()):
        return table, "They pass as white at the 5% level."
    return table, "They are not white at the 5% level. The largest correlation shows how much is left to gain."


def _inputs(found: Identification) -> _Result:
    table = [["input", "chi-square", "freedom", "p", "largest", "at lag", "unrelated"]]
    table += [[each.name, *_test_cells(each.test, each.correlations, each.first_lag)] for each in found.inputs]
    related = "; ".join(each.name for each in found.inputs if not each.test.passed)
    return table, f"The model leaves information unused in: {related}." if related else "None is found at the 5% level."


def _errors(found: Identification) -> _Result:
    table = [["model", *(f"WAPE% {lead_label(lead)}" for lead in found.leads)]]
    table += [[name, *_cells(errors)] for name, errors in found.errors.items()]
    return table, f"Lowest over these leads: {found.most_accurate}. `stlf backtest` gives the errors on unseen days."


def _selection(found: Identification) -> _Result | None:
    if found.selection is None:
        return None
    table = [["selection", "components", "MAE"], ["no weather", "0", f"{found.selection[0, 0]:.4g}"]]
    table += [[name, str(row.argmin()), f"{row.min():.4g}"] for name, row in zip(METHODS, found.selection, strict=True)]
    return table, ""


def _test_cells(test: ChiSquare, correlations: Doubles, first_lag: int) -> list[str]:
    largest = int(np.abs(correlations).argmax())
    cells = [f"{test.statistic:.1f}", str(test.freedom), f"{test.p_value:.3f}", f"{correlations[largest]:.3f}"]
    return [*cells, str(first_lag + largest), "yes" if test.passed else "no"]


def _cells(values: Doubles) -> list[str]:
    return [_number(value, ".2f" if abs(value) < 1000 else ".1e") for value in values]


def _number(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "-"


def _quoted(name: str) -> str:
    """As a TOML string, with nothing in it that a terminal would act on."""
    escaped = json.dumps(name, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in escaped)
