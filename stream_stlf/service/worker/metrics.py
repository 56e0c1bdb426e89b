"""`/metrics`, worked out when it is scraped, so that a meter that has left takes its series along."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stream_stlf.core.codec import Reason
from stream_stlf.engine.meter import Outcome
from stream_stlf.service.broker.metrics import consumer_metrics
from stream_stlf.service.monitoring.metrics import counter, gauge, histogram
from stream_stlf.service.worker.counters import DEAD_LETTER, TOMBSTONE
from stream_stlf.service.worker.loop import Worker
from stream_stlf.service.worker.meter_metrics import meter_metrics
from stream_stlf.service.worker.ownership import CAUSES


class WorkerMetrics:
    """A worker's metrics."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        """Every family, as it is now."""
        worker = self._worker
        yield from self._flow()
        yield from consumer_metrics(worker.consumer, worker.probes, worker.lags)
        yield from self._state()
        yield from self._training()
        yield from worker.edits.collect()
        yield GaugeMetricFamily(
            "stlf_settings_differ", "1 if another worker of the group has others.", worker.peers.disagrees
        )
        yield GaugeMetricFamily(
            "stlf_yielded_meters", "Meters that another group publishes.", len(worker.peers.yielded)
        )
        yield from meter_metrics(worker)

    def _flow(self) -> Iterator[Metric]:
        worker, counters = self._worker, self._worker.counters
        outcomes = [*(outcome.value for outcome in Outcome), DEAD_LETTER, TOMBSTONE]
        yield counter(
            "readings", "Messages consumed and saved, by what became of them.", "outcome", outcomes, counters.outcomes
        )
        yield counter(
            "dead_letters", "Messages sent to the dead-letter topic.", "reason", Reason, counters.dead_letters
        )
        yield CounterMetricFamily("stlf_forecasts_published", "Forecasts written to Redis.", counters.published)
        yield CounterMetricFamily(
            "stlf_forecasts_withheld", "Forecasts older than the one in Redis.", counters.withheld
        )
        yield histogram(
            "publish_latency_seconds",
            "From a Kafka record's time to its forecast in Redis or, while catching up, to its saving.",
            counters.latency,
        )
        yield GaugeMetricFamily("stlf_last_save_timestamp_seconds", "When messages were last saved.", counters.saved_at)
        reachable = [(["kafka"], worker.consumer.outage is None), (["redis"], worker.redis.problem.text is None)]
        yield gauge("server_up", "1 if the server does what is asked of it.", ["server"], reachable)

    def _state(self) -> Iterator[Metric]:
        counters = self._worker.counters
        yield counter("partition_loads", "Times a partition was loaded from Redis.", "cause", CAUSES, counters.loads)
        yield histogram("partition_load_seconds", "From being given a partition to reading it.", counters.load_seconds)
        yield counter("meter_moves", "Meters that changed partitions.", "direction", ("in", "out"), counters.moves)
        yield CounterMetricFamily("stlf_rebuilt_meters", "Meters that Redis lost or damaged.", counters.rebuilt)
        yield GaugeMetricFamily("stlf_state_lost_timestamp_seconds", "When that last happened, or 0.", counters.lost_at)
        yield CounterMetricFamily("stlf_snapshots", "Snapshots written to Redis.", counters.snapshots)
        yield CounterMetricFamily(
            "stlf_redis_failures", "Attempts to use Redis that failed.", self._worker.redis.failures
        )

    def _training(self) -> Iterator[Metric]:
        worker, counters = self._worker, self._worker.counters
        counts = Counter(dict(counters.trainings))
        trainings = CounterMetricFamily("stlf_trainings", "Models retrained.", labels=["model", "outcome"])
        for model in sorted({*worker.trained_models, *(model for model, _ in counts)}):
            for outcome in ("promoted", "rejected", "failed"):
                trainings.add_metric([model, outcome], counts[model, outcome])
        yield trainings
        yield histogram("training_seconds", "The time that a training job took.", counters.training_seconds)
        yield GaugeMetricFamily("stlf_trainings_pending", "Jobs waiting or running.", worker.trainers.pending)
        yield CounterMetricFamily("stlf_trainer_failures", "Trainers that died or hung.", counters.trainer_failures)
