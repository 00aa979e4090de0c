"""The blocking client's manners toward the process that it is in."""

import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import until


@pytest.fixture
def script(server):
    """Starts a program that has a `client`, with every warning shown."""
    started = []

    def start(code):
        opening = "from aifu_server.client import Client\n"
        opening += f"client = Client({server.url!r}, token={server.token()!r}, ca={str(server.ca)!r})\n"
        command = [sys.executable, "-W", "default::ResourceWarning", "-c", opening + textwrap.dedent(code)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for each in started:
        each.kill()


async def test_it_works_inside_a_running_event_loop(client):
    assert client.run("shout", text="a") == {"Loud": "A"}


def test_threads_that_read_one_port_get_each_message_once(client):
    with client.start("count_to") as counter, ThreadPoolExecutor(4) as pool:
        numbers = pool.map(lambda _: counter.receive("Number"), range(20))
        counter.send("last", 20)
        assert sorted(numbers) == list(range(1, 21))


@pytest.mark.slow
def test_ctrl_c_cancels_a_call_and_the_client_goes_on(script, tmp_path):
    process = script(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            client.run("await_file", path={str(tmp_path / "go")!r})
        except KeyboardInterrupt:
            print(client.run("shout", text="on")["Loud"])
    """)
    until((tmp_path / "go.began").exists)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60) == ("ON\n", "")
    until((tmp_path / "go.cancelled").exists)


@pytest.mark.slow
def test_a_process_exits_quietly_with_a_client_left_open(script):
    process = script("""
        words = client.start("words")
        words.send("text", "a b c")
        print(next(words.stream("Word")))
    """)
    assert process.communicate(timeout=60) == ("a\n", "")


@pytest.mark.slow
def test_a_forked_worker_may_use_its_parents_client(script):
    process = script("""
        import multiprocessing
        def loud(text):
            return client.run("shout", text=text)["Loud"]
        first = loud("a")
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(first, *pool.map(loud, "bc"), loud("d"))
    """)
    assert process.communicate(timeout=60)[0] == "A B C D\n"
