import os
import secrets
import subprocess

import pytest
from harness import Server, Site, ok, until

from aifu_server.web.operations import tracing

pytestmark = pytest.mark.slow

CALLERS_SPAN = "b7ad6b7169203331"
RUN = "POST /aifu/v1/run/{workflow}"
PROMPTLY = {"OTEL_BSP_SCHEDULE_DELAY": "20"}


def settings(collector):
    return f'[tracing]\nendpoint = "{collector.url}"'


def resources(collector):
    from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

    exports = [ExportTraceServiceRequest.FromString(request.body) for request in list(collector.requests)]
    return [resource for export in exports for resource in export.resource_spans]


def spans(collector):
    return [span for resource in resources(collector) for scope in resource.scope_spans for span in scope.spans]


def attributes(holder):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in holder.attributes}


class Trace:
    def __init__(self, collector):
        self._collector = collector
        self._id = secrets.token_bytes(16)
        self.headers = {"traceparent": f"00-{self._id.hex()}-{CALLERS_SPAN}-01"}

    def spans(self, count):
        """By name, once that many have come."""

        def mine():
            return [span for span in spans(self._collector) if span.trace_id == self._id]

        until(lambda: len(mine()) >= count)
        assert len(mine()) == count
        return {span.name: span for span in mine()}


@pytest.fixture(scope="module")
def collector():
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def traced(tmp_path_factory, collector, modules):
    with Server(tmp_path_factory.mktemp("home"), settings(collector), modules, environment=PROMPTLY) as made:
        yield made.start()


@pytest.fixture
def trace(collector):
    return Trace(collector)


def test_each_module_call_is_a_span_under_its_request_in_the_callers_trace(traced, collector, trace):
    channels = "In -> strip.text", "strip.Output -> apart.text", "apart.Output -> together.text"
    ok(traced.upload("private-name", *channels, "together.Output -> alias.text", "alias.Loud -> Out", alias="shout"))
    answer = ok(traced.http.post("/aifu/v1/run/private-name", content="private words", headers=trace.headers))
    calls = trace.spans(5)
    request = calls.pop(RUN)
    assert request.parent_span_id.hex() == CALLERS_SPAN
    assert attributes(request)["aifu.request_id"] == answer.headers["X-Request-Id"]
    assert attributes(request)["http.response.status_code"] == 200
    assert sorted(calls, key=lambda name: calls[name].end_time_unix_nano) == ["strip", "apart", "together", "shout"]
    assert {call.parent_span_id for call in calls.values()} == {request.span_id}
    assert attributes(calls["together"]) == {"aifu.module": "together", "aifu.batch_size": 1}
    assert attributes(resources(collector)[0].resource)["service.name"] == "aifu"
    assert {request.path for request in collector.requests} == {"/v1/traces"}
    sent = b"".join(request.body for request in collector.requests).lower()
    assert b"private" not in sent
    assert b"alias" not in sent


@pytest.mark.parametrize("route", ["/Input", "/Exchange"])
@pytest.mark.parametrize("key", [{}, {"Idempotency-Key": "k"}])
def test_an_instances_calls_join_the_trace_of_the_request_that_sent_the_input(traced, collector, trace, route, key):
    instance = traced.instance("tidy")
    ok(instance.post(route, json={"inputs": {"Text": "a"}}, headers=trace.headers | key))
    assert trace.spans(3).keys() == {"POST /MPAI/{prefix}/{cid}/AIW/{wid}" + route, "strip", "shout"}
    assert not any(instance.path.split("/")[2].encode() in request.body for request in collector.requests)


def test_a_batch_shows_in_the_trace_of_each_of_its_members(traced, collector):
    first, *others = (traced.instance("together") for _ in range(3))
    traces = [Trace(collector) for _ in others]
    ok(first.send("text", "hold"))
    until(lambda: 'aifu_module_running_calls{module="together"} 1.0' in traced.http.get("/metrics").text)
    for instance, trace in zip(others, traces, strict=True):
        ok(instance.send("text", "a", headers=trace.headers))
    until(lambda: 'aifu_module_waiting_calls{module="together"} 2.0' in traced.http.get("/metrics").text)
    traced.write("store/go", "")
    assert [attributes(trace.spans(2)["together"])["aifu.batch_size"] for trace in traces] == [2, 2]


@pytest.mark.parametrize(
    ("module", "text", "status", "kind"),
    [
        ("shout", "refuse", 422, "ModuleRejected"),
        ("shout", "fail", 500, "ModuleFailed"),
        ("late", "a", 504, "ModuleTimedOut"),
    ],
)
def test_a_failure_shows_by_its_kind_and_without_its_words(traced, trace, module, text, status, kind):
    ok(traced.http.post(f"/aifu/v1/run/{module}", content=text, headers=trace.headers), status)
    found = trace.spans(2)
    call, request = found[module], found[RUN]
    assert attributes(call) == {"aifu.module": module, "error.type": kind}
    assert (call.status.code, call.status.message, list(call.events)) == (call.status.STATUS_CODE_ERROR, "", [])
    assert attributes(request)["http.response.status_code"] == status
    assert (request.status.code == request.status.STATUS_CODE_ERROR) == (status >= 500)


def test_a_broken_traceparent_starts_a_new_trace_and_an_unsampled_one_records_nothing(traced, collector, trace):
    unsampled = {"traceparent": trace.headers["traceparent"][:-1] + "0"}
    ok(traced.http.post("/aifu/v1/run/strip", content="a", headers=unsampled))
    answer = ok(traced.http.post("/aifu/v1/run/strip", content="a", headers={"traceparent": "00-nonsense"}))
    request = answer.headers["X-Request-Id"]
    (span,) = until(lambda: [each for each in spans(collector) if attributes(each).get("aifu.request_id") == request])
    assert span.parent_span_id == b""
    assert trace.spans(0) == {}


def test_probes_make_no_spans(traced, trace):
    for path in ("/healthz", "/readyz", "/metrics", "/aifu/v1/account"):
        ok(traced.http.get(path, headers=trace.headers))
    assert list(trace.spans(1)) == ["GET /aifu/v1/account"]


def test_spans_are_sent_at_shutdown_and_a_resumed_exchange_keeps_to_one_trace(own_server):
    with Site() as collector:
        server = own_server()
        instance = server.instance("tidy")
        ok(instance.get("/Pause"))
        ok(instance.send("Text", "a"))
        server.write("aifu.toml", settings(collector))
        server.environment = {"OTEL_BSP_SCHEDULE_DELAY": "600000", "OTEL_SERVICE_NAME": "ours"}
        server.crash_and_restart()
        ok(instance.get("/Resume"))
        assert instance.receive("Result") == "A"
        assert not collector.requests
        assert server.stop() == 0
        found = {span.name: span for span in spans(collector)}
        assert found["strip"].parent_span_id == found["shout"].parent_span_id == found["exchange"].span_id
        assert attributes(resources(collector)[0].resource)["service.name"] == "ours"


def test_a_collector_in_trouble_harms_neither_requests_nor_the_shutdown(own_server):
    with Site(lambda request: (503, b"")) as collector:
        server = own_server(settings(collector), environment=PROMPTLY)
        ok(server.run("strip", text="a"))
        until(lambda: collector.requests)
        ok(server.run("strip", text="a"))
        assert server.stop() == 0


def test_without_the_extra_start_up_says_what_to_install(tmp_path, collector):
    server = Server(tmp_path / "home", settings(collector))
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['opentelemetry'] = None")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    ended = subprocess.run(server.command("serve", "--port", "0"), env=environment, capture_output=True, timeout=60)
    assert ended.returncode != 0
    assert b'pip install ".[otel]"' in ended.stderr
    assert b"Traceback" not in ended.stderr


def test_a_span_has_the_required_attributes_and_the_callers_state_but_no_secret(traced, trace):
    instance = traced.instance("shout")
    ok(instance.get(headers=trace.headers | {"tracestate": "acme=1,other=2"}))
    [span] = trace.spans(1).values()
    parts = instance.path.split("/")
    assert attributes(span)["url.path"] == "/".join([*parts[:2], "REDACTED", *parts[3:]])
    assert (attributes(span)["url.scheme"], span.trace_state) == ("https", "acme=1,other=2")


def test_the_variable_alone_turns_export_on_and_a_gateways_span_has_its_method(own_server):
    gateway = "[gateways.webgate]\nanonymous = true\n"
    gateway += 'services.shout = { workflow = "shout", inputs = ["text"], outputs = ["Loud"] }'
    with Site() as collector:
        server = own_server(gateway, environment=PROMPTLY | {"OTEL_EXPORTER_OTLP_ENDPOINT": f"{collector.url}/base"})
        ok(server.http.post("/v2/shout", json={"data": {"data": "aGk="}}))
        [request] = until(lambda: [span for span in spans(collector) if span.name.startswith("POST /v2/")])
    assert (attributes(request)["http.request.method"], collector.requests[0].path) == ("POST", "/base/v1/traces")


@pytest.mark.parametrize("off", ["SDK_DISABLED=TRUE", "TRACES_EXPORTER=none", "EXPORTER_OTLP_PROTOCOL=grpc"])
def test_other_variables_keep_export_off(monkeypatch, off):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://127.0.0.1:9")
    assert tracing._asked_by_variables()
    monkeypatch.setenv(*f"OTEL_{off}".split("="))
    assert not tracing._asked_by_variables()
