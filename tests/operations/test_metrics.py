import re
import subprocess
import sys
import time
from contextlib import ExitStack

from harness import ok, until
from manual import text_of
from prometheus_client.parser import text_string_to_metric_families


def families(server):
    return list(text_string_to_metric_families(ok(server.http.get("/metrics")).text))


def scrape(server):
    """By name without `aifu_`, then the labels' values."""
    return {
        " ".join(
            [sample.name.removeprefix("aifu_"), *(value for _, value in sorted(sample.labels.items()))]
        ): sample.value
        for family in families(server)
        for sample in family.samples
    }


def await_values(server, **expected):
    wanted = {name.replace("__", " "): value for name, value in expected.items()}
    until(lambda: wanted.items() <= scrape(server).items())


def test_only_admins_see_the_metrics(watched):
    ok(watched.http.get("/metrics", headers=watched.bearer("second")), 403)
    ok(watched.http.get("/metrics", headers={"Authorization": ""}), 401)


def test_each_module_counts_its_calls_failures_and_time(watched):
    before = scrape(watched)
    for text, status in ("a", 200), ("b", 200), ("refuse", 422), ("fail", 500):
        ok(watched.run("tidy", Text=text), status)
    ok(watched.run("doze", seconds=0.03))
    grown = {name: value - before[name] for name, value in scrape(watched).items()}
    assert (grown["module_calls_total shout"], grown["module_failures_total shout"]) == (4, 2)
    assert (grown["module_calls_total strip"], grown["module_failures_total strip"]) == (4, 0)
    assert grown["module_duration_seconds_bucket 0.025 doze"] == 0
    assert grown["module_duration_seconds_bucket 60.0 doze"] == grown["module_duration_seconds_count doze"] == 1
    assert grown["module_duration_seconds_sum doze"] > 0.025


def test_queues_show_what_waits_and_empty_with_their_controller(watched):
    before = scrape(watched)
    controller = watched.controller()
    blocked, paused = watched.instance("shout", controller), watched.instance("strip", controller)
    ok(paused.get("/Pause"))
    ok(paused.send("text", "12345"))
    for count in 1, 2:
        ok(blocked.post("/Input", json={"inputs": {"text": "abc"}}))
        await_values(watched, queue_messages__output=count)
    ok(blocked.post("/Input", json={"inputs": {"text": "abc"}}))
    await_values(watched, queue_messages__input=2, queue_bytes__input=8, queue_bytes__output=6, blocked_instances=1)
    grown = {name: value - before[name] for name, value in scrape(watched).items()}
    assert [grown[name] for name in ("instances ACTIVE", "instances PAUSED", "controllers")] == [1, 1, 1]

    ok(watched.http.delete("/Controller/".join(controller.rsplit("/", 1))))
    await_values(watched, queue_bytes__input=0, queue_bytes__output=0, blocked_instances=0, instances__PAUSED=0)


def test_gauges_return_to_zero_when_clients_hang_up(watched):
    instance = watched.instance("words")
    json = {"Content-Type": "application/json"}
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    with ExitStack() as clients:
        for request in (
            watched.unanswered("GET", f"{instance.path}/Output/Word?wait=300"),
            watched.unanswered("GET", f"{instance.path}/Output/Word", Accept="text/event-stream"),
            watched.unanswered("GET", f"{instance.path}/Stream", **upgrade, **{"Sec-WebSocket-Key": "A" * 22 + "=="}),
            *(watched.unanswered("POST", "/aifu/v1/run/doze", '{"inputs": {"seconds": 99}}', **json) for _ in "abc"),
        ):
            clients.enter_context(request)
        await_values(
            watched, waiting_readers=2, websockets=1, module_running_calls__doze=1, module_waiting_calls__doze=2
        )
    await_values(watched, waiting_readers=0, websockets=0, module_running_calls__doze=0, module_waiting_calls__doze=0)


def test_an_exchange_over_http_is_not_counted_as_a_websocket(watched):
    path, json = f"{watched.instance('doze').path}/Exchange", {"Content-Type": "application/json"}
    with watched.unanswered("POST", path, '{"inputs": {"seconds": 99}}', **json):
        await_values(watched, module_running_calls__doze=1, websockets=0)
    await_values(watched, module_running_calls__doze=0)


def test_calls_that_wait_for_a_batch_count_until_they_leave(watched):
    with ExitStack() as clients:
        clients.enter_context(watched.unanswered("POST", "/aifu/v1/run/together", "hold"))
        await_values(watched, module_running_calls__together=1)
        with ExitStack() as later:
            for text in "abc":
                later.enter_context(watched.unanswered("POST", "/aifu/v1/run/together", text))
            await_values(watched, module_waiting_calls__together=3)
        await_values(watched, module_waiting_calls__together=0)
    watched.write("store/go", "")
    await_values(watched, module_running_calls__together=0)


def test_jobs_count_until_they_end(watched, tmp_path):
    ok(watched.http.post("/aifu/v1/jobs", json={"workflow": "await_file", "inputs": {"path": f"{tmp_path}/go"}}), 202)
    await_values(watched, jobs__running=1, jobs__queued=0)
    (tmp_path / "go").touch()
    await_values(watched, jobs__running=0, jobs__queued=0)


def test_no_client_adds_a_series(watched):
    before = scrape(watched).keys()
    ok(watched.upload("private-name", "Hidden -> alias.text", "alias.Loud -> Kept", alias="shout"))
    instance = watched.instance("private-name")
    ok(instance.send("Hidden", "private words"))
    assert instance.receive("Kept") == "PRIVATE WORDS"
    assert scrape(watched).keys() == before


def test_the_page_lists_every_metric_and_no_other(watched):
    page = text_of("docs/monitoring.md")
    served = {family.name + "_total" * (family.type == "counter") for family in families(watched)}
    assert set(re.findall(r"`(aifu_\w+)`", page)) == {name for name in served if name.startswith("aifu_")}
    if sys.platform == "linux":
        assert scrape(watched)["process_resident_memory_bytes"] > 10_000_000


def test_starting_up_imports_no_library_for_operations():
    code = "import sys, aifu_server.cli.serve, aifu_server.web.server; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "aifu_server.web.operations.routes" in loaded
    assert not {"prometheus_client", "opentelemetry", "aifu_server.web.operations.reference"} & set(loaded)


def test_the_certificates_expiry_is_a_metric(watched):
    assert 364 < (scrape(watched)["tls_expiry_timestamp_seconds cert"] - time.time()) / 86_400 < 365
