"""`/metrics`. What means the same as in a worker has the same name, so the same alerts watch it."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, Metric

from stream_stlf.core.codec import Reason
from stream_stlf.service.broker.metrics import consumer_metrics
from stream_stlf.service.monitoring.metrics import counter, gauge
from stream_stlf.sources.ingest.loop import Ingester
from stream_stlf.sources.ingest.refusals import IngestReason


def ingest_metrics(ingester: Ingester) -> Iterator[Metric]:
    """Every family, as it is now."""
    yield CounterMetricFamily("stlf_ingest_messages", "Foreign messages that are dealt with.", ingester.messages)
    outcomes, reasons = ("sent", "dropped", "refused"), (*Reason, *IngestReason)
    yield counter("ingest_records", "Their records, by what became of them.", "outcome", outcomes, ingester.records)
    yield counter("dead_letters", "Messages sent to the dead-letter topic.", "reason", reasons, ingester.dead_letters)
    problems = {
        "source": ingester.consumer.outage,
        "kafka": ingester.delivery.problem,
        "registry": ingester.registry.text,
    }
    reachable = [([server], problem is None) for server, problem in problems.items()]
    yield gauge("server_up", "1 if the server does what is asked of it.", ["server"], reachable)
    yield from consumer_metrics(ingester.consumer, ingester.probes, ingester.lags)
