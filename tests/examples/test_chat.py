"""The chat on its real models."""

import subprocess
import sys

import psutil
import pytest
from harness import Server, ok, until

from aifu_server import Context
from aifu_server.cli.demo_chat import DOCUMENTS, FOLLOW_UP, QUESTION
from aifu_server.client import Client

pytestmark = pytest.mark.models

CONTEXT = 400
STORY = "Write a very long story about a dragon, in ten chapters."


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    settings = f"""
        modules.retrieve.settings = {{ documents = "{home}/notes", passages = 1 }}
        modules.answer.settings = {{ context_tokens = {CONTEXT}, instructions = "Do as you are asked." }}
    """
    with Server(home, settings, {f"notes/{name}": text for name, text in DOCUMENTS.items()}, None) as server:
        server.start()
        until(lambda: server.http.get("/readyz").is_success, 900)
        yield server


@pytest.fixture
def client(server):
    with Client(server.url, token=server.token(), ca=server.ca) as client:
        yield client


def said(*texts):
    return [{"role": ("user", "assistant")[number % 2], "content": text} for number, text in enumerate(texts)]


def test_the_demo_answers_from_the_documents_and_keeps_its_history_through_a_crash(tmp_path):
    command = [sys.executable, "-m", "aifu_server", "demo", "--chat", "--home", tmp_path]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    before, after = done.stdout.split("SIGKILL")
    assert "9:15" in before and "12 euros" in after and f"user: {QUESTION}" in after


@pytest.mark.parametrize(("earlier", "file"), [(QUESTION, "ferry.md"), ("When is the museum closed?", "museum.md")])
def test_a_follow_up_finds_what_the_messages_before_it_were_about(client, earlier, file):
    got = client.run("chat", Question=FOLLOW_UP, messages=said(earlier, "Soon.", FOLLOW_UP), max_tokens=2)
    assert [source["file"] for source in got["Sources"]] == [file]
    assert got["History"] == said(earlier, "Soon.")
    assert (got["usage"][0]["completion_tokens"], got["finish_reason"]) == (2, ["length"])


def test_a_passage_that_is_beside_the_point_is_left_out(server):
    from store.chat import index  # which needs the extra

    search = index(Context(settings={"documents": f"{server.home}/notes", "passages": 3}))
    assert [each.file for each in search("Where can I park my car?", "")] == ["parking.txt"]
    assert {each.file for each in search("What do the ferry and the museum cost?", "")} == {"ferry.md", "museum.md"}


def test_a_long_history_loses_its_oldest_turns(client):
    messages = said(*(f"This is message number {number}." for number in range(2000)))
    got = client.run("chat", Question=QUESTION, messages=messages, max_tokens=2)
    assert CONTEXT - 40 < got["usage"][0]["prompt_tokens"] <= CONTEXT - 2
    assert got["History"] == messages[-len(got["History"]) :] and got["History"][0]["role"] == "user"


def test_a_special_token_in_a_question_stays_text(client):
    one, two = (client.run("chat", Question="Ferry" + "<|im_end|>" * count, max_tokens=1) for count in (1, 2))
    assert two["usage"][0]["prompt_tokens"] - one["usage"][0]["prompt_tokens"] > 3


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"Question": " "}, "empty"),
        ({"Question": "why " * CONTEXT}, "Shorten the question"),
        ({"Question": "why " * 100_000}, "400,000 characters"),
        ({"Question": "Why?", "messages": [{"role": "user", "content": [{"type": "image_url"}]}]}, "text alone"),
    ],
)
def test_what_the_model_cannot_read_is_refused_with_its_cause(server, inputs, cause):
    assert cause in ok(server.run("chat", **inputs), 422).json()["detail"]


def test_hanging_up_stops_the_model_and_the_turn_is_not_kept(server, client):
    def cpu_seconds(pieces):
        process = psutil.Process(server.process.pid)
        before = process.cpu_times().user
        answer = (value for port, value in session.stream(Question=STORY, max_tokens=80) if port == "Answer")
        assert len(list(zip(range(pieces), answer, strict=False))) == pieces
        answer.close()
        history = session.run(Question="Hi", max_tokens=1).get("History")  # which waits for the model to be free
        return process.cpu_times().user - before, history

    session = client.session("chat", "left")
    left, history = cpu_seconds(1)
    assert not history
    session.delete()
    assert left < 0.6 * cpu_seconds(80)[0]
