"""What a module can count on wherever it runs."""

import base64

import pytest
from harness import ok, until
from placements.placing import QUEUE, batch_of, hanging_up, outputs, post


def test_a_function_gets_its_inputs_and_settings_where_it_was_placed(anywhere, runs):
    data = bytes(range(256)) * 1000
    answer = outputs(anywhere.run("plain", text="é", data=base64.b64encode(data).decode()))
    assert answer["Text"] == "É!"
    assert base64.b64decode(answer["Data"]) == data[::-1]
    assert (answer["Process"] == anywhere.process.pid) == (runs in ("loop", "thread"))
    assert "Data" not in outputs(anywhere.run("plain", text="a"))


def test_a_rejection_reaches_the_client_and_a_traceback_the_log(anywhere):
    assert "say something else" in ok(anywhere.run("plain", text="reject"), 422).json()["detail"]
    failure = ok(anywhere.run("plain", text="raise"), 500)
    assert failure.json()["module"] == "plain"
    assert "words for the log alone" not in failure.json()["detail"]
    until(lambda: "RuntimeError: words for the log alone" in anywhere.log)


@pytest.mark.parametrize(("module", "port"), [("plain", "text"), ("waits", "path")])
def test_sys_exit_costs_only_its_exchange(anywhere, gate, module, port):
    opened = gate()
    opened.open()
    assert "SystemExit" in ok(anywhere.run(module, **{port: "exit"}), 500).json()["detail"]
    ok(anywhere.run(module, **{port: opened.path}))


def test_each_instance_has_its_own_state_and_a_failure_is_undone(anywhere):
    first, second = anywhere.instance("Basket"), anywhere.instance("Basket")
    for instance, item in ((first, "a"), (second, "x"), (first, "raise"), (first, "b"), (second, "y")):
        ok(instance.send("item", item))
    assert first.receive("Output") == ["a"]
    ok(first.read("Output"), 500)
    assert first.receive("Output") == ["a", "b"]
    assert [second.receive("Output") for _ in range(2)] == [["x"], ["x", "y"]]


@pytest.mark.parametrize(("module", "port"), [("Basket", "item"), ("Diary", "line")])
def test_an_object_lives_as_long_as_its_instance_and_is_closed_once(anywhere, gate, module, port):
    closed, later = gate(), gate()
    instance = anywhere.instance(module)
    for text in (closed.path, "a", "b"):
        ok(instance.send(port, text))
        instance.receive("Output")
    assert closed.lines() == []
    for _ in range(2):
        ok(instance.get("/Stop"))
    until(closed.lines)
    ok(anywhere.run(module, **{port: later.path}))  # an object for one exchange, closed after the other
    assert until(later.lines) == ["1"]
    assert closed.lines() == ["3"]


def test_a_generator_delivers_its_items_and_then_its_error(anywhere):
    assert outputs(anywhere.run("count", last=3)) == {"Number": [1, 2, 3]}
    instance = anywhere.instance("count")
    post(instance, last=2, then="raise")
    assert [instance.receive("Number") for _ in range(2)] == [1, 2]
    assert ok(instance.read("Number"), 500).json()["module"] == "count"


def test_a_slow_reader_holds_a_generator_back_but_nobody_else(anywhere, gate, runs):
    made, ahead = gate(), 60 if runs == "thread" else 0  # 4 KiB of numbers
    instance = anywhere.instance("count")
    post(instance, last=10**6, path=made.path)
    until(lambda: instance.status().get("blocked_by"))
    assert outputs(anywhere.run("count", last=40))["Number"] == list(range(1, 41))
    assert QUEUE <= len(made.lines()) <= 2 * QUEUE
    assert [instance.receive("Number") for _ in range(3 * QUEUE)] == list(range(1, 3 * QUEUE + 1))
    ok(instance.get("/Stop"))
    until(lambda: made.lines(".ended"))
    assert len(made.lines()) <= 5 * QUEUE + ahead


def test_an_iterator_input_takes_a_stream_even_from_the_same_module(anywhere):
    totals = outputs(anywhere.run("totals", Last=30))["Total"]
    assert totals == [n * (n + 1) * (n + 2) // 6 for n in range(1, 31)]
    assert ok(anywhere.run("totals", Last=3, Then="raise"), 500).json()["module"] == "count"


def test_batches_form_from_what_is_waiting_and_a_lone_item_does_not_wait(anywhere, gate):
    assert outputs(anywhere.run("batched", text="a")) == {"Output": "a of 1"}
    answers = [ok(each).json() for each in batch_of(anywhere, gate, "abcdef")]
    assert answers == ["a of 4", "b of 4", "c of 4", "d of 4", "e of 2", "f of 2"]


@pytest.mark.parametrize(("bad", "status"), [("reject", 422), ("raise", 500), ("vanish", 500)])
def test_one_bad_item_in_a_batch_fails_alone(anywhere, gate, bad, status):
    answers = batch_of(anywhere, gate, ["a", bad, "c", "d"])
    assert [each.status_code for each in answers] == [200, status, 200, 200]
    assert [answers[index].json()[0] for index in (0, 2, 3)] == ["a", "c", "d"]


def test_a_shared_model_loads_once_and_outside_the_timeout(anywhere, gate):
    loads = gate()
    instance = anywhere.instance("brief")
    for _ in range(3):
        ok(instance.send("text", f"load {loads.path}"))
    assert [instance.receive("Output") for _ in range(3)] == ["loaded"] * 3
    assert len(loads.lines()) == 1


def test_as_many_calls_run_at_once_as_there_are_replicas(anywhere, gate, runs):
    gates = [gate() for _ in range(3)]
    instance = anywhere.instance("waits")
    for each in gates:
        ok(instance.send("path", each.path))
    processes = gates[0].began() + gates[1].began()
    assert len(set(processes)) == (1 if runs in ("loop", "thread") else 2)
    until(lambda: instance.status()["queues"]["running"] == 3)
    assert gates[2].lines(".began") == []
    gates[1].open()
    assert gates[2].began() == processes[1:], "the replica that is free gets the call"
    for each in gates:
        each.open()
    assert [instance.receive("Output") for _ in gates] == [*processes, processes[1]]


def test_progress_reaches_a_job(anywhere, gate):
    held = gate()
    job = ok(anywhere.http.post("/aifu/v1/jobs", json={"workflow": "waits", "inputs": {"path": held.path}}), 202)
    path = f"/aifu/v1/jobs/{job.json()['id']}"
    until(lambda: anywhere.http.get(path).json()["progress"] == 0.25)
    held.open()
    assert ok(anywhere.http.get(path, params={"wait": 30})).json()["state"] == "succeeded"


def test_stop_tells_the_running_calls_and_starts_no_more(anywhere, gate):
    gates = [gate() for _ in range(4)]
    instance = anywhere.instance("waits")
    for each in gates[:3]:
        ok(instance.send("path", each.path))
    assert gates[0].began() and gates[1].began()
    ok(instance.get("/Stop"))
    assert gates[0].cancelled() and gates[1].cancelled()
    gates[3].open()
    ok(anywhere.run("waits", path=gates[3].path))
    assert gates[2].lines(".began") == []


@pytest.mark.parametrize("module", ["waits", "batched", "plain"])
def test_a_client_that_hangs_up_cancels_its_call(anywhere, gate, runs, module):
    if (module, runs) == ("plain", "loop"):
        pytest.skip("code that blocks the loop hears nothing")
    held = gate()
    inputs = {"path": held.path} if module == "waits" else {"text": f"hold {held.path}"}
    with hanging_up(anywhere, module, **inputs):
        held.began()
    held.cancelled()
    held.open()
    ok(anywhere.run(module, **inputs))


def test_a_call_past_its_timeout_is_504_and_the_next_one_runs(anywhere, gate):
    late = ok(anywhere.run("brief", text=f"hold {gate().path}"), 504).json()
    assert "[modules.brief] timeout" in late["detail"]
    assert outputs(anywhere.run("brief", text="a")) == {"Output": "a"}


def test_an_endless_generator_times_out(anywhere):
    assert ok(anywhere.run("count", last=10**12), 504).json()["module"] == "count"
    assert outputs(anywhere.run("count", last=1)) == {"Number": [1]}


def test_pause_lets_running_calls_finish_and_starts_none(anywhere, gate):
    gates = [gate() for _ in range(4)]
    instance = anywhere.instance("waits")
    for each in gates[:3]:
        ok(instance.send("path", each.path))
    assert gates[0].began() and gates[1].began()
    ok(instance.get("/Pause"))
    for each in gates:
        each.open()
    assert instance.receive("Output") and instance.receive("Output")
    ok(anywhere.run("waits", path=gates[3].path))
    assert gates[2].lines(".began") == []
    ok(instance.get("/Resume"))
    assert [instance.receive("Output")] == gates[2].began()


def test_a_module_is_warmed_once_where_it_runs_and_what_it_prints_is_heard(anywhere):
    until(lambda: anywhere.http.get("/readyz").status_code == 200, 90)
    assert outputs(anywhere.run("warmed", text="plum")) == {"Output": True}
    until(lambda: "printed plum" in anywhere.log)


def test_a_failed_call_is_tried_again_and_only_an_admin_learns_the_exception(anywhere, tmp_path):
    assert outputs(anywhere.run("flaky", path=str(tmp_path / "a"), failures=1)) == {"Output": 2}
    problem = ok(anywhere.run("flaky", path=str(tmp_path / "b"), failures=9), 500).json()
    assert problem["exception_message"] == "failure 3" and "in flaky" in problem["traceback"]
    body = {"inputs": {"path": str(tmp_path), "failures": 0}}
    other = ok(anywhere.http.post("/aifu/v1/run/flaky", json=body, headers=anywhere.bearer(scopes={"data"})), 500)
    assert "IsADirectoryError" in other.text and str(tmp_path) not in other.text and "kinds.py" not in other.text


def test_a_streams_items_run_side_by_side_and_come_out_in_order(anywhere, tmp_path):
    assert outputs(anywhere.run("met", Last=5, Path=str(tmp_path / "met"))) == {"Out": [1, 2, 3, 4, 5]}


def test_a_module_knows_its_caller(anywhere):
    answer = anywhere.run("whose", text="")
    assert outputs(answer) == {"Output": ["first", None, answer.headers["X-Request-Id"]]}
    instance = anywhere.instance("whose")
    sent = ok(instance.send("text", ""))
    assert instance.receive("Output") == ["first", instance.status()["id"], sent.headers["X-Request-Id"]]
    job = ok(anywhere.http.post("/aifu/v1/jobs", json={"workflow": "whose", "inputs": {"text": ""}}), 202).json()["id"]
    assert outputs(anywhere.http.get(f"/aifu/v1/jobs/{job}?wait=30")) == {"Output": ["first", None, job]}
