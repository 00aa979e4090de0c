"""Clients that work on while their server is killed, and the checker of what they were promised."""

import asyncio
import base64
import hashlib
import json
import os
import random
import re
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path

import aiohttp

HOME = Path(__file__).parent / "home"
SEED = int(os.environ.get("PROOF_SEED", "1"))
RAW = "application/octet-stream"
DONE, CUT = "done", "cut"
AHEAD = 30
"""How many exchanges a client sends before it has read the first of them."""


def patched(patch):
    """A prefix that runs `python -m aifu_server …` with a part of it broken."""
    return sys.executable, "-c", f"{patch}\nimport sys, aifu_server.cli\nsys.exit(aifu_server.cli.main(sys.argv[4:]))"


def digest(data):
    return hashlib.sha256(data).digest()


# What each workflow must answer: from the state and an input, to the next state and the items of each port.


def chain(state, data):
    history = digest(state or b"")
    return history + data, {"Output": [data[:16] + history]}


def chant(state, data):
    verses = range((state or 0) + 1, (state or 0) + 1 + data[-1] % 4)
    return (state or 0) + len(verses), {"Output": [*(data[:16] + b" %d" % verse for verse in verses), DONE]}


def streaming(state, data):
    slices = [b"%d " % index + data[:16] + data[index::3] for index in range(data[-1] % 6)]
    return None, {"Output": [*(each[::-1] for each in slices), DONE]}


def branching(state, data):
    quick, slow = (data, DONE) if data[-1] % 2 else (DONE, data[::-1])
    return None, {"Quick": [quick], "Slow": [slow], "Joined": [data[:16] + (quick if slow is DONE else slow)[-16:]]}


def port_for(data):
    return ("data", "data", "tag", "note", "aside")[data[-1] % 5]


def joining(state, data):
    kept, ports = dict(state or {}), {"Joined": [], "Aside": []}
    if port_for(data) == "aside":
        kept["aside"], answer = chain(kept.get("aside"), data)
        return kept, ports | {"Aside": answer["Output"]}
    kept[port_for(data)] = data[:16]
    if "data" in kept and "tag" in kept:
        ports["Joined"] = [kept["data"] + kept["tag"] + kept.pop("note", b"")]
    return kept, ports


def sampling(state, data):
    return (state or 0) + 1, {"Output": [data[:16] + b" %d" % ((state or 0) + 1)]}


class Trial:
    again = ()
    """The statuses after which a client asks again."""

    def __init__(self, server, site, seed, *, patience=120, prefix=()):
        """A client gives up on what has not come `patience` seconds after the last restart."""
        self.server, self.site, self.seed, self.patience, self.prefix = server, site, seed, patience, prefix
        self.up = asyncio.Event()
        self.sending = True
        self.figures = Counter(kills=0, lost=0, doubled=0, wrong=0, given_up=0)

    async def run(self, kills, copies):
        """`copies` is how many clients there are of each kind."""
        numbers = count()
        kinds = [(Queued, chain), (Queued, chant), (Queued, streaming), (Queued, branching), (Direct, chain)]
        kinds += [(Session, chain), (Continuous, joining), (Dropping, sampling)]
        clients = [kind(self, next(numbers), rule) for kind, rule in [*kinds, (Jobs, branching)] * copies]
        self.up.set()
        connector = aiohttp.TCPConnector(ssl=self.server.tls(), limit=0)
        async with aiohttp.ClientSession(headers=self.server.bearer(ttl=86_400), connector=connector) as self.http:
            await asyncio.gather(*(client.begin() for client in clients))
            async with asyncio.TaskGroup() as group:
                for client in clients:
                    group.create_task(client.work())
                while not all(client.acknowledged >= 3 for client in clients):
                    await asyncio.sleep(0.02)
                await self.inject(kills, clients)
                self.sending, self.deadline = False, time.monotonic() + self.patience
        for client in clients:
            client.check()
        return self.figures

    async def work_a_while(self, clients, chance):
        """Waits for work rather than for time, so that a slow machine is tried as hard as a fast one."""
        goal = sum(client.acknowledged for client in clients) + chance.randrange(1, 100)
        async with asyncio.timeout(120):
            while sum(client.acknowledged for client in clients) < goal:
                await asyncio.sleep(0.005)
        await asyncio.sleep(chance.uniform(0, 0.03))

    async def inject(self, kills, clients):
        chance, server = random.Random(self.seed), self.server
        while self.figures["kills"] < kills:
            await self.work_a_while(clients, chance)
            self.up.clear()
            # In a thread, so that the clients are in the middle of whatever they do.
            await asyncio.to_thread(server.kill)
            self.figures["kills"] += 1
            began = time.monotonic()
            await asyncio.to_thread(server.start, prefix=self.prefix)
            if chance.random() < 0.1 and self.figures["kills"] + 2 <= kills:
                await asyncio.to_thread(self._kill_twice, (time.monotonic() - began) * chance.uniform(0.6, 1))
            self.up.set()

    def _kill_twice(self, seconds):
        """As soon as it serves, and again about when it recovers."""
        self.server.kill()
        command = [*self.prefix, *self.server.command("serve", "--port", str(self.server.port))]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as starting:
            time.sleep(seconds)
            starting.kill()
        self.figures["kills"] += 2
        self.server.start(prefix=self.prefix)

    @property
    def overdue(self):
        return not self.sending and time.monotonic() > self.deadline

    async def ask(self, method, path, headers=None, **options):
        """Repeats the request until the server answers it, within 150 s of the last kill.

        Under constant kills, a rerun can wait for the lock through many starts, each shorter than a read's wait.
        """
        kills, body = None, None
        while True:
            if self.figures["kills"] != kills:
                kills, deadline = self.figures["kills"], time.monotonic() + 150
            assert time.monotonic() < deadline, (method, path, body)
            await self.up.wait()
            with suppress(aiohttp.ClientError, ConnectionError):
                async with self.http.request(method, self.server.url + path, headers=headers, **options) as response:
                    body = await response.read()
                    cut = response.content_type == "text/event-stream" and b"event: done" not in body
                    if response.status not in self.again and not (cut and self.again):
                        return response, body
            self.figures["requests_cut_off"] += 1
            await asyncio.sleep(0.02)

    async def must(self, method, path, headers=None, **options):
        response, body = await self.ask(method, path, headers, **options)
        assert response.ok, (path, response.status, body)
        return body


class Client:
    mode = "stream"

    def __init__(self, trial, number, rule):
        self.trial, self.number, self.rule = trial, number, rule
        self.chance = random.Random(f"{trial.seed} {number}")
        self.acknowledged = 0
        self.heard = {port: [] for port in rule(None, b"?")[1]}
        """For each port: the exchange of each item, and its digest, DONE or CUT."""

    async def begin(self):
        made = json.loads(await self.trial.must("POST", "/MPAI/AIFU/Controller"))
        controller = f"{made['prefix']}/{made['id']}"
        start = {"workflow": self.rule.__name__, "mode": self.mode}
        started = await self.trial.must("POST", f"{controller}/AIW/Start", json=start)
        self.path = f"{controller}/AIW/{json.loads(started)['id']}"

    def payload(self, exchange):
        """One in forty is large enough to be stored in pieces."""
        chance = random.Random(f"{self.trial.seed} {self.number} {exchange}")
        size = chance.randint(300_000, 2_500_000) if chance.random() < 1 / 40 else chance.randint(1, 2000)
        return b"%4d %11d" % (self.number, exchange) + chance.randbytes(size)

    async def post(self, path, exchange, headers=(), **options):
        """Now and then twice, like a client that missed the answer."""
        headers = {"Idempotency-Key": f"{self.number} {exchange}", **dict(headers)} | (
            {"Content-Type": RAW} if "data" in options else {}
        )
        answer = await self.trial.must("POST", path, headers, **options)
        if exchange % 10 == 2:
            self.trial.figures["wrong"] += answer != await self.trial.must("POST", path, headers, **options)
        return answer

    async def work(self):
        while self.trial.sending:
            await self.send(self.acknowledged + 1, self.payload(self.acknowledged + 1))
            self.acknowledged += 1
            await asyncio.sleep(self.chance.uniform(0, 0.02))

    def dropped(self, exchange):
        return False

    def places(self, numbers):
        """An input that could not be stored leaves a gap in the numbers."""
        return {number: place for place, number in enumerate(numbers, start=1)}

    def check(self):
        figures, state, due = self.trial.figures, None, Counter()
        got = defaultdict(list)
        places = self.places(sorted({exchange for heard in self.heard.values() for exchange, _ in heard}))
        for port, heard in self.heard.items():
            for exchange, item in heard:
                got[places[exchange], port].append(item)
        for exchange in range(1, self.acknowledged + 1):
            if self.dropped(exchange):
                continue
            after, ports = self.rule(state, self.payload(exchange))
            cut = [len(got[exchange, port]) - 1 for port in ports if got[exchange, port][-1:] == [CUT]]
            if cut:
                figures["streams_cut" if any(cut) else "given_up"] += 1
            else:
                state = after
            for port, items in ports.items():
                expected = [item if item is DONE else digest(item) for item in items]
                if got[exchange, port][-1:] == [CUT]:
                    expected = [*expected[:-1][: len(got[exchange, port]) - 1], CUT]
                if got[exchange, port] != expected:
                    figures.update(["wrong", f"wrong in {type(self).__name__} {self.rule.__name__} {self.number}"])
                due.update((port, item) for item in expected)
        delivered = Counter((port, item) for port, heard in self.heard.items() for _, item in heard)
        figures["acknowledged"] += self.acknowledged
        figures["delivered"] += delivered.total()
        figures["lost"] += (due - delivered).total()
        figures["doubled"] += (delivered - due).total()


class Queued(Client):
    """Sends port by port, pauses now and then, and reads each output with `after`."""

    async def work(self):
        self.finished, self.over = dict.fromkeys(self.heard, 0), False
        async with asyncio.TaskGroup() as group:
            for port in self.heard:
                group.create_task(self.read(port))
            await super().work()
            self.over = True
            await self.trial.must("GET", f"{self.path}/Resume")

    async def send(self, exchange, data):
        trial = self.trial
        while exchange - min(self.finished.values()) > AHEAD and trial.sending:
            await asyncio.sleep(0.02)
        if exchange % 25 in (15, 0):
            action, state = ("Pause", "PAUSED") if exchange % 25 else ("Resume", "ACTIVE")
            await trial.must("GET", f"{self.path}/{action}")
            trial.figures["wrong"] += json.loads(await trial.must("GET", self.path))["state"] != state
        for port, value in {"data": data, **({"tag": data[:16]} if self.rule is branching else {})}.items():
            await self.post(f"{self.path}/Input/{port}", exchange, data=value)

    def exchange_of(self, response, body):
        return int(response.headers["AIFU-Exchange"])

    async def has_finished(self, port):
        return self.finished[port] >= self.acknowledged

    async def read(self, port):
        heard, streams = self.heard[port], self.rule in (chant, streaming)
        while True:
            complete = self.over and (await self.has_finished(port) or self.trial.overdue)
            query = {"after": len(heard), "wait": "0.5"}
            response, body = await self.trial.ask("GET", f"{self.path}/Output/{port}", {"Accept": RAW}, params=query)
            if response.headers.get("AIFU-Reason") == "timeout":
                if complete:  # and nothing more has come
                    return
                continue
            assert response.ok or json.loads(body)["kind"] == "Interrupted", body
            item = {200: digest(body), 204: DONE}.get(response.status, CUT)
            self.trial.figures["wrong"] += int(response.headers["AIFU-Sequence"]) != len(heard) + 1
            heard.append((self.exchange_of(response, body), item))
            self.finished[port] += not (streams and response.status == 200)


class Continuous(Queued):
    """Sends each message to one port, in continuous mode, where nothing marks the end of an exchange."""

    mode = "continuous"
    gaps = 0

    def exchange_of(self, response, body):
        """Goes by the newest input that the item shows, since an input that could not be stored uses up a number."""
        number = super().exchange_of(response, body)
        if response.ok:
            self.gaps = number - max(map(int, re.findall(rb"%4d ([ \d]{11})" % self.number, body)))
            self.trial.figures["wrong"] += self.gaps != 0 and not self.trial.again
        return number - self.gaps

    def places(self, numbers):
        """Here a gap is an exchange that put nothing out."""
        return {number: number for number in numbers}

    async def send(self, exchange, data):
        await self.post(f"{self.path}/Input/{port_for(data) if self.rule is joining else 'data'}", exchange, data=data)

    async def has_finished(self, port):
        self.status = json.loads(await self.trial.must("GET", self.path))
        return not (self.status["queues"]["running"] or any(self.status["queues"]["inputs"].values()))


class Dropping(Continuous):
    """Sends faster than its module works. What does not come out must have been counted, and have changed nothing."""

    def dropped(self, exchange):
        return exchange not in self.arrived

    def check(self):
        self.arrived = {exchange for exchange, _ in self.heard["Output"]}
        super().check()
        uncounted = self.acknowledged - len(self.arrived) - self.status["dropped"]["data"]
        self.trial.figures.update(
            dropped=self.status["dropped"]["data"], lost=max(uncounted, 0), doubled=max(-uncounted, 0)
        )


class Direct(Client):
    """Changes an instance's state past its queues."""

    async def send(self, exchange, data):
        self.heard["Output"].append((exchange, digest(await self.post(f"{self.path}/Exchange", exchange, data=data))))


class Session(Client):
    """Holds a conversation by key, and takes every third answer as a stream."""

    async def begin(self):
        pass

    async def send(self, exchange, data):
        streamed = exchange % 3 == 0
        headers = {"AIFU-Session": f"client {self.number}", "Accept": "text/event-stream" if streamed else "*/*"}
        answer = await self.post("/aifu/v1/run/chain", exchange, headers, data=data)
        if streamed:
            assert answer.endswith(b"event: done\ndata: {}\n\n"), answer[-200:]
            answer = base64.b64decode(json.loads(answer.splitlines()[0].removeprefix(b"data: "))["value"])
        self.heard["Output"].append((exchange, digest(answer)))


class Jobs(Client):
    """Submits jobs with webhooks, and looks at them only at the end."""

    async def begin(self):
        self.ids = []

    async def send(self, exchange, data):
        inputs = {"data": base64.b64encode(data).decode(), "tag": base64.b64encode(data[:16]).decode()}
        job = {"workflow": "branching", "inputs": inputs, "webhook": f"{self.trial.site.url}/{self.number}"}
        self.ids.append(json.loads(await self.post("/aifu/v1/jobs", exchange, json=job))["id"])
        await asyncio.sleep(0.03)

    async def work(self):
        await super().work()
        trial = self.trial
        for exchange, job_id in enumerate(self.ids, start=1):
            response, body = await trial.ask("GET", f"/aifu/v1/jobs/{job_id}?wait={trial.patience}")
            job = json.loads(body)
            for port, heard in self.heard.items():
                if job.get("state") == "succeeded":
                    value = job["outputs"].get(port)
                    heard.append((exchange, DONE if value is None else digest(base64.b64decode(value))))
                elif response.ok and job.get("error", {}).get("kind") == "Interrupted":
                    heard.append((exchange, CUT))
        while set(self.ids) - self.announced() and not trial.overdue:
            await asyncio.sleep(0.1)

    def announced(self):
        mine = (each for each in list(self.trial.site.requests) if each.path == f"/{self.number}")
        # The server may have died in the middle of a body.
        whole = (each.body for each in mine if len(each.body) == int(each.headers.get("Content-Length", -1)))
        return {json.loads(body)["data"]["id"] for body in whole}

    def check(self):
        super().check()
        accepted, announced = set(self.ids), self.announced()
        self.trial.figures.update(jobs=len(accepted), webhooks=len(announced))
        self.trial.figures.update(lost=len(accepted - announced), doubled=len(announced - accepted))
