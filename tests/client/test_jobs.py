from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import until

from aifu_server.client import AsyncClient, Client, Conflict, Invalid, NotFound, Rejected, Timeout, asynchronous


def test_a_job_gives_its_outputs_to_any_client_of_the_account(client, server):
    job = client.submit("mirror", data=b"ab")
    assert job.wait() == {"Output": b"ba"}
    with Client(server.url, token=server.token(), ca=server.ca) as other:
        assert other.job(job.id).wait() == {"Output": b"ba"}
        other.job(job.id).delete()
    with pytest.raises(NotFound):
        job.status()


def test_a_job_shows_progress_outlasts_a_wait_and_can_be_cancelled(client, tmp_path):
    job = client.submit("await_file", path=str(tmp_path / "go"))
    assert until(job.progress) == 0.5
    with pytest.raises(Timeout):
        job.wait(0.05)
    assert job.status()["state"] == "running"
    job.cancel()
    with pytest.raises(Conflict, match="cancelled"):
        job.wait()


def test_a_failed_job_raises_what_a_run_would(client):
    with pytest.raises(Rejected) as rejected:
        client.submit("tidy", text="refuse").wait()
    assert (rejected.value.module, rejected.value.status) == ("shout", 422)
    with pytest.raises(Invalid):
        client.submit("tidy", text="a", webhook="not a URL")


def test_outputs_outlive_their_workflow(client):
    client.upload("passing", {"channels": ["retries -> shout.text", "shout.Loud -> Out"]})
    job = client.submit("passing", {"retries": "a"}, retries=1)
    client.remove("passing")
    assert client.job(job.id).wait() == {"Out": "A"}


async def test_a_list_goes_through_the_pages(server, monkeypatch):
    monkeypatch.setattr(asynchronous, "_PAGE", 2)
    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as client:
        jobs = [await client.submit("shout", text=text) for text in "abc"]
        assert [(await job.wait())["Loud"] for job in jobs] == list("ABC")
        assert [each["id"] for each in await client.jobs(state="succeeded", limit=3)] == [job.id for job in jobs[::-1]]


def test_a_lost_reply_doubles_no_job(proxied, client):
    lost = []

    def meddle(request, forward):
        answer = forward()
        return lost.append(answer) if request.command == "POST" and not lost else answer

    before = client.jobs(limit=None)
    assert proxied(meddle)[0].submit("shout", text="a").wait() == {"Loud": "A"}
    assert lost and len(client.jobs(limit=None)) == len(before) + 1


@pytest.mark.slow
def test_a_wait_rides_out_a_kill(own_server, tmp_path):
    server = own_server()
    with Client(server.url, token=server.token(), ca=server.ca) as client, ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.submit("await_file", path=str(tmp_path / "go")).wait)
        until((tmp_path / "go.began").exists)
        server.crash_and_restart()
        (tmp_path / "go").touch()
        assert waiting.result() == {"Output": str(tmp_path / "go")}
