"""A byte of the journal that has changed is harmless, or is named."""

import random
import shutil
from collections import Counter
from contextlib import suppress

import pytest
from harness import Server, ok, until
from proof.crashing import HOME, SEED

VARYING = {"created", "started", "ended", "expires", "change", "used", "modules", "queues", "exchanges"}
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
            yield from (instance.read(port, wait=1) for _ in range(8))
            yield instance.read(port, wait=0)
        yield unread.post("/Exchange", content=b"more")
        yield http.post("/aifu/v1/run/chain", content=data, headers=session | {"Idempotency-Key": "7"})
        yield http.post("/aifu/v1/run/chain", content=b"more", headers=session)
        yield http.post("/aifu/v1/run/mine", content=b"more")
        yield http.get("/aifu/v1/workflows/mine")
        yield from (http.get(job) for job in jobs)
        yield http.get("/aifu/v1/jobs")

    return read_back


def without_times(value):
    if isinstance(value, dict):
        return {key: without_times(each) for key, each in value.items() if key not in VARYING}
    return list(map(without_times, value)) if isinstance(value, list) else value


def seen(response):
    with suppress(ValueError):
        return response.status_code, without_times(response.json())
    return response.status_code, response.content


def outcome(server, read_back, sound):
    earlier = len(server.log)
    try:
        server.start()
    except AssertionError:
        log = server.log[earlier:]
        return "refused to start" if "state.db" in log and "Traceback" not in log else f"a crash: {log[-400:]}"
    differing = [(got, right) for got, right in zip(map(seen, read_back()), sound, strict=True) if got != right]
    if not differing:
        return "harmless"
    if any("damaged" in str(got) for got, _ in differing):
        return "named to the client"
    with suppress(AssertionError):
        return until(lambda: "state.db is damaged" in server.log[earlier:] and "named in the log", 2)
    return "not named: " + " in place of ".join(str(each)[:300] for each in differing[0])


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
    chance, outcomes = random.Random(SEED), Counter()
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
            outcomes[found := outcome(server, read_back, sound)] += 1
            if ":" in found:
                print(place, journal[place - 30 : place], journal[place : place + 30], found, flush=True)
    print(dict(outcomes))
    assert outcomes.keys() <= {"harmless", "named to the client", "named in the log", "refused to start"}
