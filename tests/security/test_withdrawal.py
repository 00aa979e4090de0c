"""What becomes of an account's waits and its work when its credentials, or the accounts themselves, go."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ok, until


@pytest.mark.parametrize("withdraw", ["new password", "removal"])
def test_whatever_waits_under_withdrawn_credentials_is_401(own_server, tmp_path, withdraw):
    server, gates = own_server(), [tmp_path / name for name in ("run", "exchange", "job")]
    instance, slow = server.instance("shout"), server.instance("await_file")
    submission = {"workflow": "await_file", "inputs": {"path": str(gates[2])}}
    job = ok(server.http.post("/aifu/v1/jobs", json=submission), 202).headers["Location"]
    with ThreadPoolExecutor(4) as pool:
        waits = [
            pool.submit(server.http.get, f"{job}?wait=30"),
            pool.submit(instance.read, "Output"),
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
        assert instance.receive("Output") == "SECRET"
