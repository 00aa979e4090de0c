"""What workers add, on this machine or on a cluster: their death costs one exchange."""

import pytest
from harness import ok, until
from placements.placing import assert_ended, batch_of, hanging_up, health, outputs, post


@pytest.mark.parametrize(("how", "status"), [("die", 500), ("crash", 500), ("spin", 504)])
def test_a_worker_that_dies_or_hangs_costs_only_that_exchange(in_workers, how, status):
    instance = in_workers.instance("brief")
    for text in ("before", how, "after"):
        ok(instance.send("text", text))
    assert instance.receive("Output") == "before"
    assert ok(instance.read("Output"), status).json()["module"] == "brief"
    assert instance.receive("Output") == "after"
    assert instance.status()["state"] == "ACTIVE"
    assert health(in_workers) == {"status": "ok"}


def test_a_call_that_kills_its_worker_is_not_tried_again_and_spares_the_other_replica(in_workers, gate):
    held = gate()
    instance = in_workers.instance("waits")
    ok(instance.send("path", held.path))
    held.began()
    deaths = in_workers.log.count("A worker of module waits")
    ok(in_workers.run("waits", path="die"), 500)
    held.open()
    assert [instance.receive("Output")] == held.began()
    assert in_workers.log.count("A worker of module waits") == deaths + 1


def test_an_item_that_kills_the_worker_of_its_batch_fails_alone(in_workers, gate):
    assert [each.status_code for each in batch_of(in_workers, gate, ["die", "b"])] == [500, 200]


def test_saved_state_outlives_its_worker(in_workers, gate):
    closed = gate()
    victim, bystander = in_workers.instance("Basket"), in_workers.instance("Basket")
    ok(bystander.send("item", closed.path))
    bystander.receive("Output")
    for item in ("a", "die", "b"):
        ok(victim.send("item", item))
    assert victim.receive("Output") == ["a"]
    ok(victim.read("Output"), 500)
    assert victim.receive("Output") == ["a", "b"]
    ok(bystander.get("/Stop"))
    assert until(closed.lines) == ["1"]


def test_an_object_that_cannot_be_restored_fails_its_instance_rather_than_start_afresh(in_workers):
    instance = in_workers.instance("Diary")
    ok(instance.send("line", "a"))
    assert instance.receive("Output") == 1
    ok(in_workers.run("Diary", line="die"), 500)
    ok(instance.send("line", "b"))
    until(lambda: instance.status()["state"] == "FAILED")
    assert "no dataclass" in instance.status()["reason"]


def test_a_stream_whose_worker_dies_ends_with_an_error(in_workers):
    instance = in_workers.instance("count")
    post(instance, last=2, then="die")
    assert [instance.receive("Number") for _ in range(2)] == [1, 2]
    ok(instance.read("Number"), 500)
    assert outputs(in_workers.run("count", last=1)) == {"Number": [1]}


def test_a_cancelled_call_that_does_not_listen_is_killed_with_the_programs_it_started(in_workers, gate):
    deaf = gate()
    with hanging_up(in_workers, "plain", text=f"deaf {deaf.path}"):
        processes = deaf.began()
    ok(in_workers.run("plain", text="a"))
    assert_ended(processes)


@pytest.mark.parametrize(("module", "fresh"), [("last_caller", "nobody 28"), ("last_callers", ["nobody 28"])])
def test_a_call_sees_no_context_variable_that_an_earlier_one_set(in_workers, module, fresh):
    for name in ("first", "second", "third"):
        assert ok(in_workers.run(module, name=name)).json()["outputs"]["Output"] == fresh


def test_a_replica_that_loads_for_too_long_is_replaced(own_server, in_workers, runs, tmp_path):
    code = f"""
        import os, time
        from aifu_server import aim
        def load():
            while not os.path.exists({str(tmp_path / "weights")!r}):
                time.sleep(0.05)
        @aim(warm=load, load_timeout=3, runs={runs!r})
        def model(text: str) -> str: return text
    """
    settings = (in_workers.home / "aifu.toml").read_text().partition("[limits]")[0]  # the same cluster
    server = own_server(settings, samples=None, files={"store/a.py": code}, environment=in_workers.environment)
    until(lambda: "load_timeout" in ok(server.http.get("/readyz"), 503).text, 90)
    (tmp_path / "weights").touch()
    until(lambda: server.http.get("/readyz").is_success, 90)
    ok(server.run("model", text="a"))
