"""Reads the server's own counters when Prometheus asks. No label holds anything that a client chose."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample
from prometheus_client.utils import floatToGoString

from aifu_server.model.lifecycle import State
from aifu_server.service.service import Service
from aifu_server.web.http.auth import Authenticator

_NOT_SUMMED = (
    *("aifu_module_up", "aifu_state_writable", "aifu_tls_expiry_timestamp_seconds"),
    *("process_start_time_seconds", "process_max_fds"),
)


def exposition(service: Service, auth: Authenticator) -> bytes:
    """Returns the metrics as text. It must run on the loop, so that the queues do not change meanwhile."""
    own = chain(_modules(service), _instances(service), _server(service), _security(auth))
    return _as_text([*own, *ProcessCollector(registry=None).collect()])


def merged(texts: Sequence[bytes]) -> bytes:
    """Returns the metrics of several workers as one server's: the sum of each, or the least of a flag or a time."""
    families: dict[str, Metric] = {}
    samples: dict[str, dict[object, Sample]] = {}
    for family in chain.from_iterable(text_string_to_metric_families(text.decode()) for text in texts):
        families.setdefault(family.name, family)
        known, combine = samples.setdefault(family.name, {}), min if family.name in _NOT_SUMMED else sum
        for sample in family.samples:
            key = sample.name, *sample.labels.items()
            known[key] = sample._replace(value=combine([known[key].value, sample.value])) if key in known else sample
    for name, family in families.items():
        family.samples = list(samples[name].values())
    return _as_text(families.values())


def _as_text(families: Iterable[Metric]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Given(families))
    return generate_latest(registry)


@dataclass(eq=False)
class _Given(Collector):
    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def _modules(service: Service) -> Iterator[Metric]:
    reports = service.modules.reports()
    calls = CounterMetricFamily("aifu_module_calls", "Finished calls. A batch is one.", labels=["module"])
    failures = CounterMetricFamily("aifu_module_failures", "Calls that failed or rejected.", labels=["module"])
    durations = HistogramMetricFamily("aifu_module_duration_seconds", "How long calls took.", labels=["module"])
    for report in reports:
        totals = list(accumulate(report.durations.values()))
        calls.add_metric([report.name], totals[-1])
        failures.add_metric([report.name], report.failures)
        buckets = list(zip(map(floatToGoString, report.durations), totals, strict=True))
        durations.add_metric([report.name], buckets, report.seconds)
    yield from (calls, failures, durations)

    running = {each.name: each.running for each in reports}
    waiting = {each.name: each.waiting for each in reports}
    yield _gauges("aifu_module_running_calls", "Calls under way.", "module", running)
    yield _gauges("aifu_module_waiting_calls", "Calls that wait for a replica.", "module", waiting)
    yield _gauges("aifu_module_up", "0 if it cannot run.", "module", {each.name: not each.trouble for each in reports})


def _instances(service: Service) -> Iterator[Metric]:
    instances = service.instances.all()
    activities = [instance.activity() for instance in instances]
    states = Counter(instance.status.state for instance in instances)
    live = {state.value: states[state] for state in State if state is not State.STOPPED}
    yield _gauges("aifu_instances", "Instances that have not been stopped.", "state", live)
    blocked = sum(bool(activity.blocked_by) for activity in activities)
    yield GaugeMetricFamily("aifu_blocked_instances", "Instances that a full output holds back.", blocked)

    depths = {
        "input": [depth for activity in activities for depth in activity.inputs.values()],
        "output": [depth for activity in activities for depth in activity.outputs.values()],
    }
    messages = {direction: sum(depth.messages for depth in each) for direction, each in depths.items()}
    sizes = {direction: sum(depth.bytes for depth in each) for direction, each in depths.items()}
    yield _gauges("aifu_queue_messages", "Inputs not yet started, and outputs not yet read.", "direction", messages)
    yield _gauges("aifu_queue_bytes", "The size of those messages.", "direction", sizes)

    readers = sum(activity.readers for activity in activities)
    yield GaugeMetricFamily("aifu_waiting_readers", "Reads and event streams that wait for an item.", readers)
    yield GaugeMetricFamily("aifu_websockets", "Open WebSockets.", sum(instance.sockets for instance in instances))


def _server(service: Service) -> Iterator[Metric]:
    yield GaugeMetricFamily("aifu_controllers", "Controllers of all accounts.", len(service.controllers.all()))
    yield GaugeMetricFamily("aifu_queue_memory_bytes", "Queued payloads in memory.", service.memory.queued)
    yield GaugeMetricFamily("aifu_memory_bytes", "All that counts against [limits] memory_bytes.", service.memory.used)
    jobs = {state.value: count for state, count in service.jobs.counts().items()}
    yield _gauges("aifu_jobs", "Jobs that have not ended, those of gateways too.", "state", jobs)
    primary = service.role is None or service.role.primary
    yield GaugeMetricFamily("aifu_primary", "1 if this server does the durable work.", primary)
    writable = service.storage_trouble is None
    yield GaugeMetricFamily("aifu_state_writable", "0 while the journal cannot be written.", writable)


def _security(auth: Authenticator) -> Iterator[Metric]:
    requests = CounterMetricFamily("aifu_requests", "Requests that have signed in.", labels=["account"])
    limited = CounterMetricFamily("aifu_rate_limited", "Refusals because of a key's rate.", labels=["account"])
    for account, count in auth.requests.items():
        requests.add_metric([account], count)
        limited.add_metric([account], auth.rate_limited[account])
    yield from (requests, limited)
    ends = {setting: expiry.ends for setting, expiry in auth.tls.expiries().items()} if auth.tls else {}
    yield _gauges("aifu_tls_expiry_timestamp_seconds", "When the first certificate expires.", "setting", ends)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
