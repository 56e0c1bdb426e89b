"""Ours, Chronos-2 and their blend: `python -m benchmarks.foundation FILE:ZONE:HOLIDAYS... [--lives 8] [--days 60]`.

Each life starts at a random hour of a random meter, averaged to hours, with observed weather in place of its forecast.
Chronos-2 forecasts once a day, as a blended source. From day 8, the 48 hours after each of those are scored.
"""

import argparse

import numpy as np

from stream_stlf.core.history import History
from stream_stlf.engine.offline import run_history
from stream_stlf.files import read_histories
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.sources.foundation.model import SOURCE, Foundation, Question
from stream_stlf.training.pretraining.lives import hourly, stretch

HOURS = 48


def errors(model, life, days, **place):
    """The mean absolute errors of ours, of Chronos-2 and of the blend."""
    life = life.part(0, 24 * days + HOURS)
    history, found = History("m", 3600 * life.hours, life.load, life.weather), {"ours": [], SOURCE: [], "blend": []}

    def listen(name, timeline):
        pipeline = timeline.pipeline
        age = pipeline.series.step + 1 - life.first
        if age % 24 or not 48 <= age <= 24 * days:
            return
        forecasts = {}
        if name == "blend":
            ((question, values),) = model.answer([Question.of("m", pipeline)], 1)
            timeline.expect_outside(theirs := question.answered(values, question.stamps.start - 1))
            forecasts[SOURCE] = np.array(theirs.loads)
        for key, forecast in (forecasts | {name: pipeline.published()[0]}).items() if age >= 8 * 24 else ():
            found[key].append(np.nanmean(np.abs(forecast[:HOURS] - life.load[age : age + HOURS])))

    for name, blend in (("ours", ()), ("blend", (SOURCE,))):
        settings = MeterSettings(weather="perfect", blend=blend, **place)
        run_history(history, settings, on_issue=lambda timeline, name=name: listen(name, timeline))
    return [np.nanmean(each) for each in found.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--lives", type=int, default=8)
    parser.add_argument("--days", type=int, default=60)
    options, rng, model, ratios = parser.parse_args(), np.random.default_rng(0), Foundation("amazon/chronos-2"), []
    while len(ratios) < options.lives:
        file, timezone, holidays = options.files[len(ratios) % len(options.files)].split(":")
        history = (histories := read_histories([file]))[rng.integers(len(histories))]
        if life := stretch(hourly(history, MeterSettings()), rng):
            found = errors(model, life, options.days, timezone=timezone, holidays=holidays)
            ratios.append(np.divide(found, found[1]))
            print(history.meter, ratios[-1].round(3), flush=True)
    print(
        "over Chronos-2's error: ours {:.3f}, Chronos-2 {:.3f}, their blend {:.3f}".format(
            *np.exp(np.log(ratios).mean(0))
        )
    )


if __name__ == "__main__":
    main()
