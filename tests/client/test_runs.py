"""The SDK's streams, sessions and `map`, and jobs that are found and tried again."""

import itertools

import pytest
from harness import until

from aifu_server.client import AsyncClient, Client, Conflict, Invalid, Rejected


def test_a_stream_yields_typed_messages_and_then_its_failure(client):
    assert list(client.stream("words", text="a b")) == [("Word", "a"), ("Word", "b")]
    long = "x" * 1_000_000
    assert list(client.stream("words", text=f"{long} b")) == [("Word", long), ("Word", "b")]
    client.upload("shout-all", {"channels": ["Text -> words.text", "words.Word -> shout.text", "shout.Loud -> Loud"]})
    stream = client.stream("shout-all", Text="a refuse")
    assert next(stream) == ("Loud", "A")
    with pytest.raises(Rejected):
        next(stream)


def test_leaving_a_stream_cancels_its_work(client, tmp_path):
    client.upload(
        "then-wait", {"channels": ["Text -> words.text", "words.Word -> await_file.path", "await_file.Output -> Out"]}
    )
    (tmp_path / "there").touch()
    for _ in client.stream("then-wait", Text=f"{tmp_path}/there {tmp_path}/never"):
        until((tmp_path / "never.began").exists)
        break
    until((tmp_path / "never.cancelled").exists)


def test_a_session_outlives_its_client(server, client):
    with Client(server.url, token=server.token(), ca=server.ca) as other:
        assert other.session("tally", "größe/1").run(amount=2) == {"Total": 2}
    session = client.session("tally", "größe/1")
    assert list(session.stream(amount=3)) == [("Total", 5)]
    session.delete(), session.delete()
    assert session.run(amount=1) == {"Total": 1}
    with pytest.raises(Invalid):
        client.session("tally", "two\nlines")


def test_a_session_counts_an_exchange_once_although_its_answer_was_lost(proxied):
    lost = []

    def lose_first_answer(request, forward):
        answer = forward()
        return lost.append(1) if request.command == "POST" and not lost else answer

    session = proxied(lose_first_answer)[0].session("tally", "lossy")
    assert (session.run(amount=2), lost) == ({"Total": 2}, [1])


def test_map_keeps_order_goes_on_past_a_failure_and_reads_no_further_than_it_must(client):
    first, second, third = client.map("shout", [{"text": "a"}, {"text": "refuse"}, {"txet": "c"}])
    assert (first, type(second), type(third)) == ({"Loud": "A"}, Rejected, Invalid)
    numbers = itertools.count()
    endless = ({"text": client.run("shout", text=f"n{number}")["Loud"]} for number in numbers)
    results = itertools.islice(client.map("shout", endless, concurrency=4), 6)
    assert [each["Loud"] for each in results] == [f"N{number}" for number in range(6)]
    assert next(numbers) <= 10


async def test_map_gives_the_results_that_it_began_before_its_inputs_failed(server, client):
    def inputs():
        yield from ({"text": text} for text in "ab")
        raise KeyError("a bad row")

    results = []
    with pytest.raises(KeyError, match="a bad row"):
        results.extend(client.map("shout", inputs()))
    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as other:
        with pytest.raises(KeyError, match="a bad row"):
            async for each in other.map("shout", inputs()):
                results.append(each)
    assert results == [{"Loud": "A"}, {"Loud": "B"}] * 2


async def test_the_async_client_streams_and_maps(server):
    async def inputs():
        for text in "ab":
            yield {"text": text}

    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as client:
        assert [each async for each in client.map("shout", inputs())] == [{"Loud": "A"}, {"Loud": "B"}]
        assert [each async for each in client.session("words", "k").stream(text="a")] == [("Word", "a")]


@pytest.mark.parametrize("taken", [1, 3])
def test_the_rest_of_a_stream_that_was_left_is_dropped_on_request(client, taken):
    with client.start("words") as words:
        words.put(text="a b c"), words.put(text="d e")
        assert len(list(itertools.islice(words.stream("Word", drop_rest=True), taken))) == taken
        assert list(words.stream("Word")) == ["d", "e"]


def test_a_job_is_found_by_its_label_read_and_tried_again(client, tmp_path):
    gate = str(tmp_path / "gate")
    job = client.submit("await_file", path=gate, job_label="invoice 45")
    client.submit("shout", text="a", job_label="invoice 45").wait()
    assert [each["id"] for each in client.jobs(label="invoice 45", workflow="Await-File")] == [job.id]
    assert [each["workflow"] for each in client.jobs(workflow="await_file", limit=1)] == ["await_file"]
    with pytest.raises(Conflict, match="failed or cancelled"):
        job.retry()
    job.cancel()
    (tmp_path / "gate").touch()
    job.retry()
    assert (job.wait(), job.inputs(), job.status()["label"]) == ({"Output": gate}, {"path": gate}, "invoice 45")


def test_a_jobs_outputs_have_the_types_that_it_ran_with(client):
    client.upload("changing", {"channels": ["In -> words.text", "words.Word -> Out"]})
    job = client.submit("changing", In="a b")
    job.wait()
    client.upload("changing", {"channels": ["In -> tally.amount", "tally.Total -> Out"]})
    assert client.job(job.id).wait() == {"Out": ["a", "b"]}
