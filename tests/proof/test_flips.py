"""A byte of the journal that has changed is harmless or named, and never gives a wrong answer with a 2xx."""

import random
import shutil
from collections import Counter
from contextlib import suppress

import httpx
import pytest
from harness import Server, ok, until
from proof.crashing import HOME, SEED

VARYING = {"change", "modules", "queues", "exchanges"}
"""What differs from one run to the next."""


def fill(server):
    """Gives the server work of each kind, and returns a function that reads all of it back."""
    http, chance = server.http, random.Random(SEED)
    waiting, unread = server.instance("branching"), server.instance("chain")
    ok(waiting.get("/Pause"))
    ok(server.upload("mine", "In -> chain.data", "chain.Output -> Out"))
    session, jobs = {"AIFU-Session": "k"}, []
    for number in range(8):
        data = chance.randbytes(200)
        for instance, port in (waiting, "data"), (waiting, "tag"), (unread, "data"):
            ok(instance.post(f"/Input/{port}", content=data))
        ok(http.post("/aifu/v1/run/chain", content=data, headers=session | {"Idempotency-Key": str(number)}))
        job = {"workflow": "backwards", "inputs": {"data": data.hex()}, "label": f"job {number}"}
        jobs.append(ok(http.post("/aifu/v1/jobs", json=job), 202).headers["Location"])
        ok(http.get(f"{jobs[-1]}?wait=30"))
    until(lambda: unread.status()["queues"]["outputs"] == {"Output": 8})

    def read_back():
        http = server.http
        yield from (waiting.get("/Resume"), unread.get())
        for instance, port in (waiting, "Joined"), (unread, "Output"):
            yield from (instance.read(port, wait=10) for _ in range(8))
            yield instance.read(port, wait=0)
        yield unread.post("/Exchange", content=b"more")
        yield http.post("/aifu/v1/run/chain", content=data, headers=session | {"Idempotency-Key": "7"})
        yield http.post("/aifu/v1/run/chain", content=b"more", headers=session)
        yield http.post("/aifu/v1/run/mine", content=b"more")
        yield http.get("/aifu/v1/workflows/mine")
        yield from (http.get(job) for job in jobs)
        yield http.get("/aifu/v1/jobs")

    return read_back


def without_varying(value):
    if isinstance(value, dict):
        return {key: without_varying(each) for key, each in value.items() if key not in VARYING}
    return list(map(without_varying, value)) if isinstance(value, list) else value


def seen(response):
    with suppress(ValueError):
        return response.status_code, without_varying(response.json())
    return response.status_code, response.content


def outcome(server, read_back, sound):
    earlier = len(server.log)
    try:
        server.start()
    except AssertionError:
        log = server.log[earlier:]
        return "refused to start" if "state.db" in log and "Traceback" not in log else f"a crash: {log[-400:]}"
    try:
        differing = [(got, right) for got, right in zip(map(seen, read_back()), sound, strict=True) if got != right]
    except httpx.HTTPError as error:
        return f"no answer: {error!r}"
    unnamed = [(got, right) for got, right in differing if "damaged" not in str(got)]
    named = len(unnamed) < len(differing)
    # An instance that has said that it has failed rightly has no output.
    if wrong := [(got, right) for got, right in unnamed if got[0] < 300 and not (named and got[0] == 204)]:
        return f"served wrong: {in_place_of(*wrong[0])}"
    if not differing or named:
        return "named to the client" if named else "harmless"
    if "state.db is damaged" in server.log[earlier:]:
        return "named in the log"
    return f"not named: {in_place_of(*unnamed[0])}"


def in_place_of(got, right):
    return f"{got!s:.400} in place of {right!s:.400}"


def in_messages(server, journal):
    """Each journal has other ids and another layout, so only these places give the same outcome in every run."""
    messages = [data for (data,) in server.rows("SELECT data FROM messages") if data in journal]
    return [journal.index(data) + place for data in messages for place in range(len(data))]


def anywhere(server, journal):
    return [place for place, byte in enumerate(journal) if byte]  # the rest is unused


@pytest.mark.parametrize(
    ("flips", "places"),
    [pytest.param(6, in_messages, marks=pytest.mark.slow), pytest.param(300, anywhere, marks=pytest.mark.long)],
)
def test_a_flipped_byte_is_harmless_or_named(tmp_path, flips, places):
    chance, outcomes, failures = random.Random(SEED), Counter(), []
    with Server(tmp_path / "home", samples=HOME).start() as server:
        read_back, data = fill(server), server.home / "data"
        assert server.stop() == 0
        shutil.copytree(data, tmp_path / "sound")
        journal = (data / "state.db").read_bytes()
        chosen = chance.sample(places(server, journal), flips)
        server.start()
        sound = list(map(seen, read_back()))
        assert all(status < 300 for status, _ in sound), sound
        for place in chosen:
            server.kill()
            shutil.rmtree(data), shutil.copytree(tmp_path / "sound", data)
            flipped = bytearray(journal)
            flipped[place] ^= 1 << chance.randrange(8)
            (data / "state.db").write_bytes(flipped)
            found, _, failure = outcome(server, read_back, sound).partition(": ")
            outcomes[found] += 1
            if failure:
                failures.append(
                    f"{place} {journal[place - 40 : place]} {flipped[place : place + 30]} {found}: {failure}"
                )
                print(failures[-1], flush=True)
    print(dict(outcomes))
    assert outcomes.keys() <= {"harmless", "named to the client", "named in the log", "refused to start"}, failures
