"""API keys, made by the command beside a running server."""

import shutil
import sqlite3
import tarfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import aiohttp
import pytest
from harness import PASSWORD, ok, until
from manual import ROOT

from aifu_server.cli import main
from aifu_server.model.errors import Busy
from aifu_server.security.accounts import Accounts
from aifu_server.security.keys import hash_key
from aifu_server.security.passwords import check_password
from aifu_server.security.rates import Rate

WORKFLOWS = "/aifu/v1/workflows"


@pytest.fixture
def aifu(server, capsys):
    def run(line, status=0):
        assert main([*line.split(), "--home", str(server.home)]) == status
        return "".join(capsys.readouterr()).removesuffix("\n")

    return run


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def token_from(server, key):
    return ok(server.http.post("/aifu/v1/token", headers=bearer(key))).json()["token"]


def test_a_key_works_at_once_with_its_scopes_and_is_stored_hashed(server, aifu):
    key = aifu("key add first --name narrow --scopes data")
    assert ok(server.http.post("/aifu/v1/run/shout", content="a", headers=bearer(key))).text == "A"
    ok(server.http.get("/metrics", headers=bearer(key)), 403)
    ok(server.http.get("/metrics", headers=bearer(token_from(server, key))), 403)
    assert "mistyped" in ok(server.http.get(WORKFLOWS, headers=bearer(key[:-1])), 401).text
    assert '"key":"narrow"' in (server.home / "data/audit.log").read_text()
    [row] = [line.split() for line in aifu("key list").splitlines() if line.startswith("narrow")]
    assert row[:4] + row[5:] == ["narrow", "first", "data", "any", "never"]
    assert key[5:].encode() not in (server.home / "data/accounts.db").read_bytes()


def test_a_key_expires_and_so_do_its_tokens(server, aifu):
    key = aifu("key add second --name brief --ttl 4.5")
    token = token_from(server, key)
    until(lambda: "has expired" in server.http.get(WORKFLOWS, headers=bearer(key)).text)
    ok(server.http.get(WORKFLOWS, headers=bearer(token)), 401)
    assert "expired" in aifu("key list")


async def test_a_rate_binds_the_key_with_its_tokens_and_sockets_and_no_other(server, aifu):
    server.add_account("rated")
    key, other = aifu("key add rated --name slow --rate 4/hour"), aifu("key add rated --name free")
    started = server.http.post(
        f"{server.controller(headers=bearer(other))}/AIW/Start", json={"workflow": "shout"}, headers=bearer(other)
    )
    stream = f"{str(started.url).removesuffix('Start')}{ok(started).json()['id']}/Stream"
    token, ends = token_from(server, key), []
    async with (
        aiohttp.ClientSession(headers=bearer(token)) as http,
        http.ws_connect(stream, ssl=server.tls()) as socket,
    ):
        for _ in range(3):
            await socket.send_json({"inputs": {"text": "a"}})
            while "port" in (frame := await socket.receive_json()):
                pass
            ends.append(frame.get("done") or frame["error"]["status"])
    assert ends == [True, True, 429]
    aifu("key revoke free")  # a change of the accounts does not reset the count
    until(lambda: server.http.get(WORKFLOWS, headers=bearer(other)).status_code == 401)
    for each in key, token:
        assert 3500 < int(ok(server.http.get(WORKFLOWS, headers=bearer(each)), 429).headers["Retry-After"]) <= 3600
    ok(server.http.get(WORKFLOWS, headers=server.bearer("rated")))
    metrics = server.http.get("/metrics").text
    assert (
        'aifu_rate_limited_total{account="rated"} 3.0' in metrics and 'aifu_requests_total{account="rated"}' in metrics
    )


def test_a_rate_holds_in_every_period_and_refusals_do_not_count():
    now, allowed = 0, []
    rate = Rate("2 / Min", lambda: now)
    for now in 0, 50, 55, 59, 60, 61, 109, 110:
        try:
            rate.spend()
            allowed.append(now)
        except Busy as busy:
            assert now + busy.extra["retry_after"] in (60, 110)
    assert allowed == [0, 50, 60, 110]


def test_a_withdrawal_ends_only_what_waits_under_those_credentials(server, aifu, tmp_path):
    password = server.add_account("holder")
    one, two = aifu("key add holder --name one"), aifu("key add holder --name two")
    offered = [bearer(one), bearer(token_from(server, one)), password, bearer(two)]
    gates = [tmp_path / str(number) for number in range(4)]

    def wait(gate, headers):
        return server.http.post("/aifu/v1/run/await_file", json={"inputs": {"path": str(gate)}}, headers=headers)

    with ThreadPoolExecutor(4) as pool:
        waits = list(map(pool.submit, [wait] * 4, gates, offered))
        until(lambda: all(gate.with_suffix(".began").exists() for gate in gates))
        aifu("key revoke one")
        assert [each.result().status_code for each in waits[:2]] == [401, 401]
        assert [server.http.get(WORKFLOWS, headers=each).status_code for each in offered] == [401, 401, 200, 200]
        assert not waits[2].done()
        server.accounts.set_password("holder", "another")
        ok(waits[2].result(), 401)
        ok(server.http.get(WORKFLOWS, headers=bearer(two)))
        assert not waits[3].done()
        server.accounts.remove("holder")
        ok(waits[3].result(), 401)
    assert "two" not in aifu("key list")


def test_mistakes_name_the_cure(aifu):
    aifu("key add second --name taken")
    assert "already" in aifu("key add first --name taken", 1)
    assert "only control,data,publish" in aifu("key add second --name a --scopes admin", 1)
    assert "Did you mean 'second'" in aifu("key add secnd --name a", 1)
    assert "Did you mean 'taken'" in aifu("key revoke takn", 1)
    assert "cannot name" in aifu("key add second --name a\x1b", 1)
    for rate in "60", "0/min", "1.5/s", "5/fortnight", "9999999/day":
        assert "such as 60/min" in aifu(f"key add second --name a --rate {rate}", 1)
    for ttl in "0", "nan", "inf":
        assert "above 0" in aifu(f"key add second --name a --ttl {ttl}", 1)


def test_a_backup_has_the_keys(server, aifu, tmp_path):
    key = aifu("key add first --name saved")
    aifu(f"backup {tmp_path}/backup.tar")
    with tarfile.open(tmp_path / "backup.tar") as tar, (tmp_path / "accounts.db").open("wb") as file:
        shutil.copyfileobj(tar.extractfile("data/accounts.db"), file)
    assert hash_key(key) in [each.hash for each in Accounts(tmp_path).keys.list()]
    assert check_password(PASSWORD, Accounts(tmp_path).get("first").password)


def restore(folder, fixture, more=""):
    with closing(sqlite3.connect(folder / "accounts.db")) as database:
        database.executescript((ROOT / "tests/state" / fixture / "accounts.sql").read_text() + more)


@pytest.mark.parametrize("removed", [set(), {"gone"}])
def test_format_1_is_migrated_once_by_commands_that_race(tmp_path, removed):
    restore(
        tmp_path,
        "accounts-1",
        "CREATE TABLE removed (id TEXT PRIMARY KEY); INSERT INTO removed VALUES ('gone');" * len(removed),
    )
    with ThreadPoolExecutor(6) as pool:
        accounts, *_ = pool.map(Accounts, [tmp_path] * 6)
    assert accounts.removed_ids() == removed and check_password("example", accounts.get("reader").password)
    accounts.keys.add(accounts.get("reader").caller, "new")
    assert [key.name for key in accounts.keys.list()] == ["new"]


def test_a_file_in_format_1_that_is_restored_under_a_running_server_is_read(tmp_path):
    accounts = Accounts(tmp_path)
    (tmp_path / "accounts.db").unlink()
    restore(tmp_path, "accounts-1")
    assert (accounts.keys.list(), accounts.get("reader").scopes) == ([], {"data"})


def test_format_2_opens_whole(tmp_path, open_listener):
    (tmp_path / "data").mkdir()
    restore(tmp_path / "data", "accounts-2")
    listener, key = open_listener(), "aifu_" + "0" * 48
    answers = [listener.get("/", f"Bearer {key}") for _ in range(3)]
    assert [each.status_code for each in answers] == [200, 200, 429]
    assert answers[0].json().items() >= {"name": "reader", "scopes": ["data"]}.items()
    assert len(listener.accounts.removed_ids()) == 1
    ok(listener.get("/", auth=("reader", "example")))
