"""What becomes of an account's waits and its work when its credentials, or the accounts themselves, go."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import Server, ok, until


@pytest.mark.parametrize("withdraw", ["new password", "removal"])
def test_whatever_waits_under_withdrawn_credentials_is_401(own_server, tmp_path, withdraw):
    server, gates = own_server(), [tmp_path / name for name in ("run", "exchange", "job")]
    instance, slow = server.instance("shout"), server.instance("await_file")
    submission = {"workflow": "await_file", "inputs": {"path": str(gates[2])}}
    job = ok(server.http.post("/aifu/v1/jobs", json=submission), 202).headers["Location"]
    with ThreadPoolExecutor(4) as pool:
        waits = [
            pool.submit(server.http.get, f"{job}?wait=30"),
            pool.submit(instance.read, "Loud"),
            pool.submit(server.run, "await_file", path=str(gates[0])),
            pool.submit(slow.post, "/Exchange", json={"inputs": {"path": str(gates[1])}}),
        ]
        until(lambda: all(gate.with_suffix(".began").exists() for gate in gates))
        until(lambda: "aifu_waiting_readers 1" in server.http.get("/metrics").text)
        if withdraw == "removal":
            server.accounts.remove("first")
        else:
            server.accounts.set_password("first", "another password")
        assert [each.result().status_code for each in waits] == [401] * 4
    until(lambda: all(gate.with_suffix(".cancelled").exists() for gate in gates[:2]))
    if withdraw == "new password":
        server.http.headers.update(server.bearer())
        ok(instance.send("text", "secret"))
        assert instance.receive("Loud") == "SECRET"


@pytest.mark.parametrize("loss", ["missing", "empty"])
def test_a_home_that_has_lost_its_accounts_is_refused_and_keeps_its_work(own_server, loss):
    server = own_server()
    instance, file = server.instance("shout"), server.home / "data/accounts.db"
    ok(instance.send("text", "kept"))
    server.kill()
    file.rename(server.home / "aside")
    if loss == "empty":
        file.touch()
    for words in (["serve", "--port", "0"], ["user", "add", "new"]):
        refusal = subprocess.run(server.command(*words), capture_output=True, text=True, timeout=60)
        assert refusal.returncode == 1 and "accounts.db is missing or empty" in refusal.stderr
    (server.home / "aside").replace(file)
    server.start()
    assert instance.receive("Loud") == "KEPT"


def test_only_a_removal_deletes_an_accounts_work(own_server, tmp_path):
    server = own_server()
    other, file = Server(tmp_path), server.home / "data/accounts.db"
    ok(server.upload("mine", "A -> shout.text", "shout.Loud -> B"))
    server.write("aifu.toml", "[limits]\nidle_seconds = 1")  # only now, or the upload's controller might expire first
    server.crash_and_restart().controller()
    file.rename(server.home / "aside")
    (other.home / "data/accounts.db").rename(file)
    until(lambda: server.http.get("/aifu/v1/workflows").status_code == 401)
    admin = server.bearer()
    until(lambda: "aifu_controllers 0" in server.http.get("/metrics", headers=admin).text)  # housekeeping has run
    (server.home / "aside").replace(file)
    until(lambda: server.http.get("/aifu/v1/workflows").status_code == 200)
    ok(server.run("mine", A="a"))
