"""What the demo shows: progress and live errors on standard error, the final table on standard output."""

import json
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from stream_stlf.service.demo import Demo
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection
from stream_stlf.service.store.reader import Reader

Errors = dict[str, dict[str, dict[str, float]]]
"""By model, lead and measure."""

_COLUMNS = {
    "mae": ("MAE", "{:,.4g}"),
    "rmse": ("RMSE", "{:,.4g}"),
    "mape": ("MAPE %", "{:.2f}"),
    "wape": ("WAPE %", "{:.2f}"),
    "max_ape": ("max %", "{:.1f}"),
    "peak_mape": ("peak %", "{:.2f}"),
    "r": ("R", "{:.3f}"),
    "coverage": ("in band", "{:.0%}"),
}
_LIVE_METERS = 50


class View:
    def __init__(self, messages: int, synthetic: bool, sites: Mapping[str, int]) -> None:
        self._messages, self._synthetic, self._sites = messages, synthetic, sites
        self._console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
        self._live = Live(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False)
        self._began = self._shown_at = time.monotonic()

    def say(self, text: str) -> None:
        (self._live.console if self._live.is_started else self._console).print(Text(text), soft_wrap=True)

    @contextmanager
    def watching(self, demo: Demo) -> Iterator[None]:
        """Shows the live errors until the end, and then prints them all, as Redis has them."""
        self._demo, self._reader = demo, Reader(Connection(demo.redis))
        self.say(f"Kafka    {demo.kafka.kafka}, topic {demo.kafka.topic}\nRedis    {demo.redis.redis}")
        if self._sites:
            some = ", ".join(f"{site} ({count})" for site, count in list(self._sites.items())[:5])
            self.say(f"Sites    {some}{', ...' * (len(self._sites) > 5)}: one weather message serves all their meters")
        if self._console.is_terminal:
            self._live.start()
        try:
            yield
        finally:
            self._live.stop()
        self.say(f"{self._progress()}, in {time.monotonic() - self._began:.0f} s")
        self._print_errors()
        self._reader.connection.close()

    def update(self) -> None:
        if time.monotonic() - self._shown_at < (0.5 if self._live.is_started else 5):
            return
        self._shown_at = time.monotonic()
        errors, _ = self._errors(_LIVE_METERS)
        if self._live.is_started:
            bar = ProgressBar(self._messages, self._demo.saved, width=60)
            self._live.update(Group(Text(self._progress()), bar, Text(), _wape_table(errors)), refresh=True)
        else:
            wapes = [f"{lead} {row['wape']:.2f}%" for lead, row in errors.get("blend", {}).items() if "wape" in row]
            self.say(self._progress() + (f"; blend WAPE {', '.join(wapes)}" if wapes else ""))

    def _progress(self) -> str:
        text = f"{self._demo.saved:,} of {max(self._messages, self._demo.sent):,} messages through Kafka"
        if self._demo.ingester:
            mapped = sorted(dict(self._demo.ingester.records).items())
            text += f" (ingest: {', '.join(f'{count:,} {outcome}' for outcome, count in mapped) or 'starting'})"
        if refused := dict(self._demo.worker.counters.dead_letters):
            text += f" (dead letters: {', '.join(f'{count} {reason}' for reason, count in refused.items())})"
        by_model = defaultdict(list)
        for (model, outcome), count in sorted(dict(self._demo.worker.counters.trainings).items()):
            by_model[model].append(f"{count} {outcome}")
        retrained = ", ".join(f"{model} ({', '.join(outcomes)})" for model, outcomes in by_model.items())
        return f"{text}; retrained {retrained}" if retrained else text

    def _errors(self, most: int) -> tuple[Errors, int]:
        """The median of each measure over up to `most` meters, and how many those were."""
        try:
            meters = self._reader.ids()
            documents = self._reader.errors_of(meters := meters[:: -(-len(meters) // most) or 1])
        except REDIS_ERRORS:  # The worker says so, and waits for it.
            return {}, 0
        values: dict[str, dict[str, dict[str, list[float]]]] = defaultdict(dict)
        for published in filter(None, documents):
            for model, leads in json.loads(published)["errors"].items():
                for lead, measures in leads.items():
                    row = values[model].setdefault(lead, defaultdict(list))
                    for measure, value in measures.items():
                        if value is not None:
                            row[measure].append(value)
        return {
            model: {lead: {name: statistics.median(each) for name, each in row.items()} for lead, row in leads.items()}
            for model, leads in values.items()
        }, len(meters)

    def _print_errors(self) -> None:
        errors, meters = self._errors(10**9)
        if not meters:
            self.say("No meter has a forecast yet, so there are no errors to show.")
            return
        table = _table("model", "lead", *(title for title, _ in _COLUMNS.values()))
        for model, leads in errors.items():
            for lead, row in leads.items():
                table.add_row(Text(model), lead, *(_cell(row, measure) for measure in _COLUMNS))
        of = f"the median of {meters} meters" if meters > 1 else "one meter"
        out = Console(highlight=False, width=120)
        out.print(f"Rolling errors at the end of the feed: {of}{', synthetic' * self._synthetic}")
        out.print(table)


def _wape_table(errors: Errors) -> Table:
    leads = list(dict.fromkeys(lead for of_model in errors.values() for lead in of_model))
    table = _table("rolling WAPE %", *leads)
    for model, of_model in errors.items():
        cells = (_cell(of_model.get(lead, {}), "wape") for lead in leads)
        table.add_row(Text(model), *cells, style="bold" if model == "blend" else None)
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in others:
        table.add_column(title, justify="right")
    return table


def _cell(row: dict[str, float], measure: str) -> str:
    if measure not in row:
        return "-"
    return f"{row[measure]:,.0f}" if abs(row[measure]) >= 9999 else _COLUMNS[measure][1].format(row[measure])
