"""Headless Chromium, from the PATH."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 40_000
_QUIET = ("disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-component-update")


@contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs chromium on the PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[f"--{flag}" for flag in (*_QUIET, "disable-sync")])


@contextmanager
def watched_page(browser, allowed, **options):
    """A page in a zone that no meter has. It must not throw, break its policy, or ask for anything but `allowed`."""
    options = {"timezone_id": "America/Los_Angeles", "viewport": {"width": 1400, "height": 900}} | options
    with browser.new_context(**options) as context:
        page, problems = context.new_page(), []
        page.set_default_timeout(PATIENCE_MS)

        def logged(message):
            if message.type == "error" and not message.text.startswith("Failed to load resource"):
                problems.append(message.text)

        page.on("console", logged)
        page.on("pageerror", lambda error: problems.append(error.stack or str(error)))
        page.on("request", lambda sent: sent.url.removeprefix("blob:").startswith(allowed) or problems.append(sent.url))
        yield page
        assert problems == []


def plotted(page, chart):
    """A chart's stamps or places as `x`, and its columns by label. A band is a pair of columns."""
    return page.locator(f"#{chart}").evaluate(
        """({plot}) => Object.fromEntries([["x", plot.data[0]], ...plot.series.map(({label, kind, column}) =>
            [label, kind === "band" ? plot.data.slice(column - 1, column + 1) : plot.data[column]])])"""
    )


def table_of(page, box):
    rows = page.locator(f"#{box} tbody tr")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))")


def inked(page, chart):
    """The share of a chart's pixels that are clearly blue, as forecasts are and as axes are not."""
    return page.locator(f"#{chart} canvas").evaluate(
        """async canvas => {
            await new Promise(requestAnimationFrame);
            const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            let blue = 0;
            for (let at = 0; at < data.length; at += 4) blue += data[at + 3] > 40 && data[at + 2] - data[at] > 100;
            return 4 * blue / data.length;
        }"""
    )


def overflow(page):
    return page.evaluate("document.documentElement.scrollWidth - document.documentElement.clientWidth")
