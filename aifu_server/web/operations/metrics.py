"""The engine's own counters, read when Prometheus asks. No label holds anything that a client chose."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from aifu_server.engine.calls.stats import BOUNDS
from aifu_server.model.lifecycle import State
from aifu_server.service.service import Service

_BUCKETS = [*map(floatToGoString, BOUNDS), "+Inf"]


def exposition(service: Service) -> bytes:
    """Call this on the loop, where the queues stand still."""
    registry = CollectorRegistry()
    registry.register(_Engine(service))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Engine(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        yield from _modules(self._service)
        yield from _instances(self._service)
        yield from _server(self._service)


def _modules(service: Service) -> Iterator[Metric]:
    modules = {module.name: module for module in service.modules.by_key.values()}
    calls = CounterMetricFamily("aifu_module_calls", "Finished calls. A batch is one.", labels=["module"])
    failures = CounterMetricFamily("aifu_module_failures", "Calls that failed or rejected.", labels=["module"])
    durations = HistogramMetricFamily("aifu_module_duration_seconds", "How long calls took.", labels=["module"])
    for name, module in modules.items():
        usage = module.stats
        totals = list(accumulate(usage.buckets))
        calls.add_metric([name], totals[-1])
        failures.add_metric([name], usage.failures)
        durations.add_metric([name], list(zip(_BUCKETS, totals, strict=True)), usage.seconds)
    yield from (calls, failures, durations)

    running = Counter(call.module.name for call in list(service.runtime.running))
    waiting = {name: module.waiting for name, module in modules.items()}
    troubles = service.modules.troubles()
    yield _gauges("aifu_module_running_calls", "Calls under way.", "module", {name: running[name] for name in modules})
    yield _gauges("aifu_module_waiting_calls", "Calls that wait for a replica.", "module", waiting)
    yield _gauges("aifu_module_up", "0 if it cannot run.", "module", {name: name not in troubles for name in modules})


def _instances(service: Service) -> Iterator[Metric]:
    instances = [running.instance for running in service.instances.all()]
    states = Counter(instance.status.state for instance in instances)
    live = {state.value: states[state] for state in State if state is not State.STOPPED}
    yield _gauges("aifu_instances", "Instances that have not been stopped.", "state", live)
    blocked = sum(bool(instance.dispatcher.blocking()) for instance in instances)
    yield GaugeMetricFamily("aifu_blocked_instances", "Instances that a full output holds back.", blocked)

    inputs = [depth for instance in instances for depth in instance.inbox.depth.values()]
    outputs = [outbox for instance in instances for outbox in instance.outboxes]
    messages = {"input": sum(count for count, _ in inputs), "output": sum(len(outbox.items) for outbox in outputs)}
    sizes = {"input": sum(size for _, size in inputs), "output": sum(outbox.bytes for outbox in outputs)}
    yield _gauges("aifu_queue_messages", "Inputs not yet started, and outputs not yet read.", "direction", messages)
    yield _gauges("aifu_queue_bytes", "The size of those messages.", "direction", sizes)

    readers = sum(instance.readers for instance in instances)
    yield GaugeMetricFamily("aifu_waiting_readers", "Reads and event streams that wait for an item.", readers)
    yield GaugeMetricFamily("aifu_websockets", "Open WebSockets.", sum(instance.guests for instance in instances))


def _server(service: Service) -> Iterator[Metric]:
    yield GaugeMetricFamily("aifu_controllers", "Controllers of all accounts.", len(service.controllers.by_id))
    yield GaugeMetricFamily("aifu_queue_memory_bytes", "Queued payloads in memory.", service.instances.memory.used)
    jobs = {state.value: count for state, count in service.jobs.counts().items()}
    yield _gauges("aifu_jobs", "Jobs that have not ended, those of gateways too.", "state", jobs)
    writable = service.database.writer.trouble is None
    yield GaugeMetricFamily("aifu_state_writable", "0 while the journal cannot be written.", writable)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
