"""`/metrics`, worked out when it is scraped, so that a meter that has left takes its series along."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import PackageNotFoundError, version
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from stream_stlf.codec import Reason
from stream_stlf.engine.meter import Outcome
from stream_stlf.service.holding import CAUSES
from stream_stlf.service.meter_metrics import gauge, meter_metrics
from stream_stlf.service.tally import DEAD_LETTER, TOMBSTONE, Histogram
from stream_stlf.service.worker import Worker


class WorkerMetrics(Collector):
    """Every counter starts at zero for all its known labels, or `increase` would miss its first event."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(namespace="stlf", registry=self._registry)
        try:
            self._version = version("stream-stlf")
        except PackageNotFoundError:
            self._version = "unknown"

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        worker = self._worker
        yield gauge("build_info", "The release.", ["version"], [([self._version], 1)])
        yield from self._flow()
        yield from self._state()
        yield from self._training()
        yield from meter_metrics(worker)

    def _flow(self) -> Iterator[Metric]:
        worker, tally = self._worker, self._worker.tally
        outcomes = [*(outcome.value for outcome in Outcome), DEAD_LETTER, TOMBSTONE]
        yield _counter(
            "readings", "Messages consumed and saved, by what became of them.", "outcome", outcomes, tally.outcomes
        )
        yield _counter("dead_letters", "Messages sent to the dead-letter topic.", "reason", Reason, tally.dead_letters)
        yield CounterMetricFamily("stlf_forecasts_published", "Forecasts written to Redis.", tally.published)
        yield CounterMetricFamily("stlf_forecasts_withheld", "Forecasts older than the one in Redis.", tally.withheld)
        yield _histogram(
            "publish_latency_seconds", "From a Kafka record's time to its forecast in Redis.", tally.latency
        )
        lags = [([str(number)], holding.lag) for number, holding in worker.holdings.items() if holding.assignment]
        yield gauge("lag_messages", "Messages in Kafka that are not yet saved.", ["partition"], lags)
        yield GaugeMetricFamily("stlf_last_save_timestamp_seconds", "When messages were last saved.", tally.saved_at)
        yield GaugeMetricFamily("stlf_healthy", "1 if /healthz succeeds.", worker.health() is None)
        yield GaugeMetricFamily("stlf_ready", "1 if /readyz succeeds.", worker.readiness() is None)
        reachable = [(["kafka"], worker.feed.reachable), (["redis"], worker.redis.problem is None)]
        yield gauge("server_up", "1 if the server does what is asked of it.", ["server"], reachable)

    def _state(self) -> Iterator[Metric]:
        tally, feed = self._worker.tally, self._worker.feed
        yield GaugeMetricFamily("stlf_partitions", "Partitions assigned to this worker.", len(feed.assignments))
        yield _counter("partition_loads", "Times a partition was loaded from Redis.", "cause", CAUSES, tally.loads)
        yield _histogram("partition_load_seconds", "From being given a partition to reading it.", tally.load_seconds)
        resets = ("expired", "recreated", "truncated")
        yield _counter("offset_resets", "Times a stored offset could not be used.", "cause", resets, feed.resets)
        yield CounterMetricFamily("stlf_expired_messages", "Messages that Kafka deleted unread.", feed.expired_messages)
        yield _counter("meter_moves", "Meters that changed partitions.", "direction", ("in", "out"), tally.moves)
        yield CounterMetricFamily("stlf_snapshots", "Snapshots written to Redis.", tally.snapshots)
        yield CounterMetricFamily(
            "stlf_redis_failures", "Attempts to use Redis that failed.", self._worker.redis.failures
        )

    def _training(self) -> Iterator[Metric]:
        worker, tally = self._worker, self._worker.tally
        counts = Counter(dict(tally.trainings))
        trainings = CounterMetricFamily("stlf_trainings", "Models retrained.", labels=["model", "outcome"])
        for model in sorted({*worker.trained_models, *(model for model, _ in counts)}):
            for outcome in ("promoted", "rejected", "failed"):
                trainings.add_metric([model, outcome], counts[model, outcome])
        yield trainings
        yield _histogram("training_seconds", "The time that a training job took.", tally.training_seconds)
        yield GaugeMetricFamily("stlf_trainings_pending", "Jobs waiting or running.", worker.trainers.pending)
        yield CounterMetricFamily("stlf_trainer_failures", "Trainers that died or hung.", tally.trainer_failures)


def _counter(name: str, text: str, label: str, values: Iterable[str], counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"stlf_{name}", text, labels=[label])
    for value in values:
        family.add_metric([str(value)], counts.get(value, 0))
    return family


def _histogram(name: str, text: str, histogram: Histogram) -> Metric:
    bounds = [*map(floatToGoString, histogram.bounds.tolist()), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts.tolist()), strict=True))
    return HistogramMetricFamily(f"stlf_{name}", text, buckets, histogram.sum)
