"""The SDK inside other people's programs: after a fork, at exit, on many loops and behind a proxy."""

import asyncio
import select
import socket
import socketserver
import subprocess
import sys
import threading
from base64 import b64encode

import psutil
import pytest
from harness import ok

from aifu_server.cli import main
from aifu_server.client import AsyncClient, Client, Denied, Invalid, Timeout, Unavailable

PROGRAM = """
import asyncio, atexit, os, sys, threading
from aifu_server.client import AsyncClient, Client

def connect(kind=Client):
    return kind(sys.argv[1], token=sys.argv[2], ca=sys.argv[3])

def after_the_main_thread():
    threading.main_thread().join()
    with connect() as client:
        print(client.run("shout", text="thread"))
    print(asyncio.run(connect(AsyncClient).run("shout", text="async")))

late = connect()
atexit.register(lambda: (print(late.run("shout", text="exit")), late.close()))
with connect() as client, client.start("Tally") as tally:
    tally.exchange(amount=1)
    if not os.fork():
        print(client.start("Tally").exchange(amount=5), flush=True)
        tally.__exit__()
        client.close()
        os._exit(0)
    os.wait()
    print(tally.exchange(amount=1))
threading.Thread(target=after_the_main_thread).start()
"""


def test_a_forked_child_leaves_the_parents_instance_and_calls_work_while_python_exits(server):
    command = [sys.executable, "-c", PROGRAM, server.url, server.token(), server.ca]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    said = ["{'Total': 5}", "{'Total': 2}", "{'Loud': 'THREAD'}", "{'Loud': 'ASYNC'}", "{'Loud': 'EXIT'}"]
    assert done.stdout.splitlines() == said and "Error" not in done.stderr, done.stderr


def test_a_loop_for_each_call_leaves_no_connection_open(server):
    def connections():
        return {each.laddr for each in psutil.Process().net_connections() if each.raddr[1:] == (server.port,)}

    client, before = AsyncClient(server.url, token=server.token(), ca=server.ca), connections()
    for _ in range(3):
        assert asyncio.run(client.run("shout", text="a")) == {"Loud": "A"}
    assert connections() <= before and len(client._transport._sessions) == 1


@pytest.fixture
def tunnel(server, monkeypatch):
    """A proxy that wants a password, and takes every CONNECT to the server. Gives its URL and one that needs it."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            if b"Proxy-Authorization: Basic " + b64encode(b"ada:secret") not in self.request.recv(4096):
                self.request.sendall(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
                return
            with socket.create_connection(("127.0.0.1", server.port)) as far:
                self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                other = {self.request: far, far: self.request}
                while data := (ready := select.select(other, [], [])[0][0]).recv(1 << 16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy, socket.socket() as unused:
        proxy.daemon_threads, url = True, f"http://ada:secret@127.0.0.1:{proxy.server_address[1]}"
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("https_proxy", url.removeprefix("http://"))
        monkeypatch.setenv("no_proxy", "")
        yield url, f"https://127.0.0.1:{unused.getsockname()[1]}"
        proxy.shutdown()


def test_a_proxy_is_used_only_on_request(server, tunnel, monkeypatch):
    def run(proxy):
        with Client(tunnel[1], token=server.token(), ca=server.ca, retry=0, proxy=proxy) as client:
            return client.run("shout", text="a")

    assert run(tunnel[0]) == run(True) == {"Loud": "A"}
    with pytest.raises(Denied, match="answered 407") as refusal:
        run(tunnel[0].replace("secret", "guess"))
    assert "guess" not in str(refusal.value)
    with pytest.raises(Unavailable, match="through the proxy"):
        run(tunnel[1].replace("https", "http"))
    with pytest.raises(Invalid, match="SOCKS"):
        run("socks5://127.0.0.1:1080")
    with pytest.raises(Unavailable, match="`proxy`"):
        run(None)
    monkeypatch.setenv("no_proxy", "example.org,127.0.0.1")
    with pytest.raises(Unavailable, match="Is the server running"):
        run(True)


def test_the_commands_take_a_proxy(server, tunnel, monkeypatch, capfd):
    monkeypatch.setenv("AIFU_TOKEN", server.token())
    assert main(["run", "shout", "text=a", "--url", tunnel[1], "--ca", str(server.ca), "--proxy"]) == 0
    assert capfd.readouterr().out == "A\n"


@pytest.mark.slow
def test_waiting_for_a_job_whose_module_is_gone_says_so(own_server, caplog):
    stuck = "import time\nfrom aifu_server import aim\n@aim\ndef stuck(text: str) -> str: time.sleep(60)"
    server = own_server(files={"store/stuck.py": stuck})
    job = ok(server.http.post("/aifu/v1/jobs", json={"workflow": "stuck", "inputs": {"text": "a"}}), 202).json()["id"]
    server.write("store/stuck.py", "")
    server.crash_and_restart()
    with Client(server.url, token=server.token(), ca=server.ca) as client:

        def is_logged(seconds):
            with pytest.raises(Timeout, match="stuck"):
                client.job(job).wait(seconds)
            return "stuck" in caplog.text

        assert any(map(is_logged, [0.1, 2, 5, 20]))
