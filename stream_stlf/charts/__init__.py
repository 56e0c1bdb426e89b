"""What the live page and the backtest report share in the browser: the chart library, charts on it, and a theme.

The files named uPlot are release 1.6.32 of Leon Sorokin's uPlot, unchanged, under the licence that lies beside them.
"""

from importlib import resources


def script() -> str:
    """Defines `uPlot`, `Dom`, `Format`, `Clock`, `Words`, `Plot` and `plotParts`."""
    licence = f"/*\n{_read('uPlot.LICENSE.txt')}\n*/"
    return "\n".join(
        [licence, *map(_read, ("uPlot.iife.min.js", "dom.js", "format.js", "words.js", "plot.js", "parts.js"))]
    )


def style() -> str:
    return "\n".join(map(_read, ("uPlot.min.css", "theme.css")))


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
