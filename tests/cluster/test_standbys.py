"""Several servers on one PostgreSQL database."""

import asyncio
import json
import shutil
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import aiohttp
import httpx
import pytest
from harness import PASSWORD, Instance, Server, ok, until
from manual import needs
from postgres import SECRET, shared_state, sql

from aifu_server.client import Client

pytestmark = pytest.mark.postgres

PID = {"store/pid.py": "import os\nfrom aifu_server import aim\n@aim\ndef pid(text: str) -> int: return os.getpid()"}
SHORT_LEASE = 5
"""Is only for a server whose lease a test waits out. A shorter one would end at any stall of the machine."""


def role(server):
    return server.http.get("/healthz").json()["role"]


def add(server, path, amount, key):
    """Asks until it is answered, as a client behind a balancer does."""

    def attempt():
        answer = Instance(server, path).post(
            "/Exchange", json={"inputs": {"amount": amount}}, headers={"Idempotency-Key": key}
        )
        assert answer.status_code == 200 or (answer.status_code, answer.headers["Retry-After"]) == (503, "1"), (
            answer.text
        )
        return answer.status_code == 200 and answer

    return until(attempt).json()["outputs"]["Total"]


@pytest.fixture(scope="module")
def pair(postgres, tmp_path_factory):
    environment = shared_state(postgres.new_database())
    with ExitStack() as stack:
        homes = (Server(tmp_path_factory.mktemp("home"), files=PID, environment=environment) for _ in range(2))
        yield [stack.enter_context(each).start() for each in homes]


def test_a_standby_runs_stateless_calls_itself_and_passes_on_the_rest(pair):
    primary, standby = pair
    assert [role(primary), role(standby)] == ["primary", "standby"]
    assert ok(standby.http.post("/aifu/v1/run/pid", content="a")).json() == standby.process.pid
    in_session = standby.http.post("/aifu/v1/run/pid", content="a", headers={"AIFU-Session": "k"})
    assert ok(in_session).json() == primary.process.pid
    instance = standby.instance("strip")
    ok(instance.post("/Input/text", content=iter([b"a"] + [b" " * 100_000] * 30)))
    assert Instance(primary, instance.path).receive("Output") == "a"
    assert "no route" in ok(standby.http.get("/nowhere"), 404).text


def test_an_upload_holds_at_every_server_once_it_is_acknowledged(pair):
    primary, standby = pair
    for module, port, expected in [("shout", "Loud", " A "), ("strip", "Output", "a")] * 2:
        ok(primary.upload("pid", f"In -> {module}.text", f"{module}.{port} -> Out"))
        assert ok(standby.http.post("/aifu/v1/run/pid", content=" a ")).text == expected
    ok(standby.http.delete("/aifu/v1/workflows/pid"))
    assert ok(standby.http.post("/aifu/v1/run/pid", content="a")).json() == standby.process.pid


async def test_streams_and_websockets_pass_through_a_standby(pair):
    standby = pair[1]
    instance = standby.instance("words")
    ok(instance.send("text", "a b"))
    with standby.http.stream("GET", f"{instance.path}/Output/Word", headers={"Accept": "text/event-stream"}) as events:
        assert next(line for line in events.iter_lines() if line.startswith("data")) == 'data: "a"'
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=standby.tls())) as http:
        url, protocols = f"{standby.url}{instance.path}/Stream", ["aifu", f"aifu.bearer.{standby.token()}"]
        async with http.ws_connect(url, protocols=protocols, autoclose=False) as link:
            await link.send_json({"inputs": {"text": "c"}})
            assert (link.protocol, (await link.receive_json())["value"]) == ("aifu", "c")
            assert await link.receive_json() == {"exchange": 1, "done": True}
            ok(instance.get("/Stop"))
            assert (await link.receive())[1:] == (1000, "The instance is stopped.")
        with pytest.raises(aiohttp.WSServerHandshakeError, match="409"):
            await http.ws_connect(url, protocols=protocols)


def test_a_digest_nonce_is_good_at_any_server_and_a_replay_is_refused(pair):
    def post(server, **options):
        return httpx.post(
            f"{server.url}/aifu/v1/run/strip", content="a", verify=server.tls(), trust_env=False, **options
        )

    digest = httpx.DigestAuth("first", PASSWORD)
    ok(post(pair[1], auth=digest))
    for server in pair:
        answer = ok(post(server, auth=digest))
        assert not answer.history
        for other in pair:
            ok(post(other, headers={"Authorization": answer.request.headers["Authorization"]}), 401)


def test_a_forwarded_request_keeps_its_address_and_no_client_can_pose_as_a_server(pair):
    primary, standby = pair
    transport = httpx.HTTPTransport(verify=standby.tls(), local_address="127.0.0.9")
    with httpx.Client(transport=transport, headers=standby.bearer() | {"X-Forwarded-For": "192.0.2.1"}) as http:
        ok(http.post(f"https://127.0.0.1:{standby.port}/MPAI/AIFU/Controller"), 201)
    logged = json.loads((primary.home / "data/audit.log").read_text().splitlines()[-1])
    assert (logged["account"], logged["address"]) == ("first", "127.0.0.9")
    for server in pair:
        ok(server.http.get("/aifu/v1/jobs", headers={"AIFU-Forwarded": "https 192.0.2.1 " + "0" * 64}), 403)


def test_a_standby_gets_past_a_primary_that_demands_client_certificates(join, tmp_path):
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=client -keyout key.pem -out client.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    join(f'tls.client_ca = "{tmp_path}/client.pem"')
    ok(join().http.get("/aifu/v1/jobs"))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP])
def test_a_standby_takes_over_and_nothing_is_lost(join, how):
    first, second = join(lease=SHORT_LEASE if how == signal.SIGSTOP else 60), join(lease=60)
    path = second.instance("tally").path
    assert add(second, path, 5, "a") == 5
    first.process.send_signal(how)
    assert [add(second, path, 5, "a"), add(second, path, 1, "b"), role(second)] == [5, 6, "primary"]
    if how == signal.SIGSTOP:
        first.process.send_signal(signal.SIGCONT)
        assert [add(first, path, 1, "c"), role(first)] == [7, "standby"]
        second.kill()
        assert add(first, path, 1, "d") == 8
    assert "Traceback" not in first.log + second.log


def test_an_orderly_stop_hands_over_while_a_stateless_call_still_runs(join, tmp_path):
    first = join(start=False)
    first.environment["AIFU_SERVER__DRAIN_SECONDS"] = "120"
    first, second = first.start(), join()
    path = second.instance("tally").path
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(first.run, "await_file", path=f"{tmp_path}/gate")
        until((tmp_path / "gate.began").exists)
        first.process.terminate()
        until(lambda: role(second) == "primary")
        assert add(second, path, 1, "a") == 1
        (tmp_path / "gate").touch()
        ok(running.result())
    assert first.process.wait(30) == 0


def test_a_commit_whose_answer_was_lost_is_settled_by_reading(join, relay):
    def is_its_commit(data):
        sent.extend(data)
        return b"COMMIT" in sent.partition(b"INSERT INTO receipts")[2]

    server, sent = join(lease=SHORT_LEASE, url=relay.url), bytearray()
    ok(server.upload("mine", "In -> strip.text", "strip.Output -> Out"))
    instance = server.instance("tally")
    relay.cut_after = is_its_commit
    lost = instance.post("/Exchange", json={"inputs": {"amount": 5}}, headers={"Idempotency-Key": "a"})
    assert "may or may not" in ok(lost, 503).text and sql(join.url, "SELECT count(*) FROM receipts") == [(1,)]
    ok(server.http.post("/aifu/v1/run/strip", content="a"))
    relay.mend()
    assert [add(server, instance.path, 5, "a"), add(server, instance.path, 1, "b")] == [5, 6]


def test_stateless_calls_go_on_while_the_database_is_away(join, relay):
    ok(join(url=relay.url).upload("mine", "In -> strip.text", "strip.Output -> Out"))
    standby = join(url=relay.url)
    token = standby.token()
    ok(standby.http.post("/aifu/v1/run/mine", content="a"))
    relay.close()
    until(lambda: ok(standby.http.get("/healthz")).json()["status"] == "degraded")
    for auth in (httpx.BasicAuth, httpx.DigestAuth):
        assert ok(standby.http.post("/aifu/v1/run/mine", content=" a", auth=auth("first", PASSWORD))).text == "a"
    with Client(standby.url, token=token, ca=standby.ca, retry=0) as client:
        assert client.run("mine", In=" a") == {"Out": "a"}
        assert "mine" in [each["name"] for each in client.search()]
    ok(standby.http.get("/aifu/v1/jobs"), 503)


def refusal(server, **variables):
    command = server.command("serve", "--port", "0")
    environment = server.environment | {f"AIFU_STATE__{name}": value for name, value in variables.items()}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and "Traceback" not in done.stderr and "hunter2" not in done.stderr, done.stderr
    return done.stderr


def test_wrong_settings_stop_the_start_and_show_no_password(join):
    server, with_password = join(start=False), join.url.replace("aifu@", "aifu:hunter2@")
    assert "secret" in refusal(server, SECRET=SECRET.upper())
    assert "32 characters" in refusal(server, SECRET="hunter2")
    assert "does not exist" in refusal(server, URL=f"{with_password}x")
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"postgresql://aifu:hunter2@127.0.0.1:{unheard.getsockname()[1]}/x"
        assert "cannot be used" in refusal(server, URL=url)
    assert "no valid URL" in refusal(server, URL="postgresql://aifu:hunter2/@127.0.0.1/x")
    assert "postgresql://" in refusal(server, URL="mysql://aifu:hunter2@127.0.0.1/x")
    sql(join.url, "UPDATE format SET number = 999")
    assert "newer aifu" in refusal(server)


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_only_a_pooler_in_session_mode_is_accepted(join, postgres, mode):
    program = shutil.which("pgbouncer", path="/usr/sbin:/usr/bin")
    needs(program, "pgbouncer")
    # It listens on a socket's file alone, whose name has this number.
    server, port, settings = join(start=False), len(mode), f"{postgres.folder}/{mode}.ini"
    Path(settings).write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=aifu\n[pgbouncer]\nlisten_addr =\n"
        f"listen_port = {port}\nunix_socket_dir = {postgres.folder}\nauth_type = any\npool_mode = {mode}\n"
    )
    url = f"postgresql://aifu@/{join.url.rpartition('/')[2]}?host={postgres.folder}&port={port}"

    def listens():
        with suppress(OSError):
            return sql(url, "SELECT 1")

    with subprocess.Popen([program, settings], user=postgres.user, stderr=subprocess.DEVNULL) as pooler:
        try:
            until(listens)
            if mode == "transaction":
                assert "pooler" in refusal(server, URL=url)
            else:
                pooled = join(url=url)
                assert add(pooled, pooled.instance("tally").path, 1, "a") == 1
        finally:
            pooler.kill()


async def test_a_migration_waits_for_older_servers(join, tmp_path, monkeypatch, caplog):
    from aifu_server.db.postgres import schema
    from aifu_server.db.postgres.connection import connect

    older = join()
    (tmp_path / "002.sql").write_text("CREATE TABLE newer (id text)")
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, tmp_path / "002.sql"])
    connection = await connect(join.url)
    migration = asyncio.create_task(schema.migrate(connection))
    await asyncio.to_thread(until, lambda: "waits" in caplog.text)
    assert not migration.done()
    older.kill()
    await migration
    assert await connection.fetch("SELECT * FROM newer") == []
    await connection.close()
    assert "newer aifu" in refusal(older)


def test_the_commands_follow_the_url(join):
    server = join()

    def aifu(*words):
        return subprocess.run(server.command(*words), capture_output=True, text=True, input="example\n")

    aifu("user", "add", "new", "--password-stdin")
    for credential in (aifu("token", "new").stdout, aifu("key", "add", "new", "--name", "k").stdout):
        ok(server.http.get("/aifu/v1/jobs", headers={"Authorization": f"Bearer {credential.strip()}"}))
    assert "pg_dump" in aifu("backup", "/tmp/none.tar").stderr and not list(server.home.glob("data/*.db"))
    server.instance("tally")
    assert "1 would go on" in aifu("check", "--state").stdout
