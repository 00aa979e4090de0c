"""Checks each clause of the standard that a client can observe, and nothing that is only aifu's decision."""

import asyncio
import base64
import re
import secrets
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Literal, NamedTuple

import orjson
from yarl import URL

from aifu_server.client.errors import Invalid
from aifu_server.client.ports import Ports
from aifu_server.conformance.agent import POLL_SECONDS, ROOT, TICK_SECONDS, Subject, UserAgent
from aifu_server.conformance.probe import Answer, Credentials, Failed, Probe, Skipped, needs
from aifu_server.model.codec import JSON, PORT_DATA
from aifu_server.model.errors import Malformed
from aifu_server.model.text import decode_file

__all__ = ["CLAUSES", "Checker", "Result", "Subject"]

Check = Callable[["Checker"], Awaitable[None]]

_NOBODY = Credentials()
_SHORTEST_SECRET = 4


class Result(NamedTuple):
    """Holds the verdict on one clause. A pass has the clause's own words as its detail."""

    clause: str
    result: Literal["pass", "fail", "skip"]
    detail: str


CLAUSES: dict[str, tuple[str, Check]] = {}
"""Holds each clause's words and its check, in the order in which they run."""


def _clause(name: str, words: str) -> Callable[[Check], Check]:
    return lambda check: CLAUSES.setdefault(name, (words, check))[1]


def _require_id(answer: Answer) -> None:
    value = answer.fields.get("id")
    answer.require(type(value) in (str, int) and value != "", "The answer is no JSON object with an id under 'id'.")


class Checker:
    """Runs the checks in order. Each builds on what earlier ones made, and is skipped if that is missing."""

    def __init__(self, probe: Probe, subject: Subject) -> None:
        self._probe = probe
        self._subject = subject
        self._agent = UserAgent(probe, subject)
        self._reached = False
        self._fed_at = self._exchange_seconds = 0.0
        self._fed = False
        self._tls: str | None = None
        self._answers: dict[str, Answer] = {}
        """Holds the answers that later checks look at, by the name of their step."""
        self._description_url: str | None = None

    async def run(self) -> list[Result]:
        try:
            return [await self._judge(name, *clause) for name, clause in CLAUSES.items()]
        finally:
            await self._agent.clean_up()

    async def _judge(self, name: str, words: str, check: Check) -> Result:
        try:
            needs(self._reached or name == "connection", "a connection")
            needs(not self._probe.hangs, "a server that answers in time")
            await check(self)
        except Failed as failure:
            return Result(name, "fail", f"{words}\n{failure}")
        except Skipped as reason:
            return Result(name, "skip", str(reason))
        return Result(name, "pass", words)

    def _answer(self, step: str) -> Answer:
        return needs(self._answers.get(step), f"{step} to work")

    @_clause("connection", "The server can be reached.")
    async def _connection(self) -> None:
        self._tls = await self._probe.connect()
        self._reached = True

    @_clause("tls", "Requests can use the newest TLS, 1.3.")
    async def _newest_tls(self) -> None:
        if self._tls != "TLSv1.3":
            raise Failed(f"The connection to {self._probe.url} has {self._tls or 'no TLS'}.")

    @_clause("authentication", "Creating a controller needs credentials.")
    async def _authentication(self) -> None:
        answer, _ = await self._agent.create(_NOBODY)
        answer.require(answer.status in (401, 403), "A request with no credentials must get 401 or 403.")
        self._answers["authentication"] = answer

    @_clause("challenge", "A 401 offers Basic, Digest or Bearer in WWW-Authenticate.")
    async def _challenge(self) -> None:
        answer = self._answer("authentication")
        needs(answer.status == 401, "a 401")
        offered = re.findall(r"(?:^|,) *(basic|digest|bearer)\b", answer.headers.get("www-authenticate", "").lower())
        answer.require(offered, "None of the three is offered.")
        self._probe.digest = "digest" in offered and "basic" not in offered

    @_clause("wrong-credentials", "Wrong credentials are refused.")
    async def _wrong_credentials(self) -> None:
        account, secret = self._probe.credentials.account, secrets.token_hex(8)
        answer, _ = await self._agent.create(
            Credentials(account=(account[0], secret)) if account else Credentials(secret)
        )
        answer.require(answer.status in (401, 403, 429), "A wrong password or token must get 401, 403 or 429.")

    @_clause("create", "Create controller answers 201 with an id.")
    async def _create_controller(self) -> None:
        answer, made = await self._agent.create()
        answer.require(answer.status != 401, "Signing in failed. Set AIFU_TOKEN, or AIFU_USER and AIFU_PASSWORD.")
        if made:
            self._agent.controllers.append(made)
            self._answers["Create"] = answer
        _require_id(answer.require_status(201))

    @_clause("prefix-form", "A prefix begins with a slash, and does not end with one.")
    async def _prefix_form(self) -> None:
        answer = self._answer("Create")
        prefix = needs(answer.fields.get("prefix"), "a server that issues a prefix, which is optional")
        answer.require(re.fullmatch("/.*[^/]", str(prefix)), "The prefix has another form.")

    @_clause("prefix", f"A prefix replaces {ROOT} in later requests.")
    async def _prefix(self) -> None:
        needs(self._agent.controller.prefix != ROOT, "a server that issues a prefix, which is optional")
        spare = needs((await self._agent.create())[1], "a second controller")
        default = spare._replace(prefix=ROOT)
        answer = await self._agent.discover(spare)
        ignored = answer.status != 200 and (await self._agent.discover(default)).status == 200
        if not ignored:  # the workflow may not be there yet, and Delete needs none
            answer = await self._probe.send(*spare.deletion)
            ignored = answer.status >= 300 and (await self._probe.send(*default.deletion)).status < 300
        if ignored:
            self._agent.ignore_prefixes(spare)  # so that the other clauses can still be checked
        answer.require(not ignored, f"The request works under {ROOT}, but not under the prefix.")

    @_clause("several-controllers", "A client may hold several controllers.")
    async def _several_controllers(self) -> None:
        first = self._agent.controller
        answer, made = await self._agent.create()
        answer.require(made and made.id != first.id, "A second Create gave no new controller.")
        self._agent.controllers += [made] if made else []

    @_clause("upload", "Upload answers 200 with the controller, an id and the name.")
    async def _upload(self) -> None:
        body = {"name": self._subject.workflow, "url": needs(self._subject.upload, "--upload")}
        answer = (await self._probe.send("POST", f"{self._agent.controller}/Upload", body)).require_status(200)
        self._answers["Upload"] = answer
        answer.require_fields(controller=self._agent.controller.id, name=self._subject.workflow)
        _require_id(answer)

    @_clause("upload-shared", "The client's other controllers can use an upload.")
    async def _upload_shared(self) -> None:
        self._answer("Upload")
        (await self._agent.discover(needs(self._agent.controllers[1:], "two controllers")[0])).require_status(200)

    @_clause("discover", "Discover answers 200 with the controller, the name and a URL.")
    async def _discover_workflow(self) -> None:
        self._answers["Discover"] = answer = (await self._agent.discover(self._agent.controller)).require_status(200)
        answer.require(isinstance(url := answer.fields.get("url"), str) and url, "The answer has no 'url'.")
        self._description_url = url
        answer.require_fields(controller=self._agent.controller.id, name=self._subject.workflow)

    @_clause("description", "The URL locates a description with the workflow's ports.")
    async def _description(self) -> None:
        url, location = self._probe.url, needs(self._description_url, "a URL from Discover")
        answer = self._answer("Discover")
        for _ in range(4):
            try:
                url = url.join(URL(location))
            except ValueError:
                answer.require(False, "The URL cannot be read.")
            needs(url.scheme in ("http", "https") and url.host, "a description at an http or https URL")
            answer = await self._probe.send("GET", url)
            if answer.status // 100 != 3 or not (location := answer.headers.get("location", "")):
                break
        if answer.status in (401, 403) and url.origin() != self._probe.url.origin():
            raise Skipped(f"It needs credentials for {url.origin()}, and those go only to the server that is checked.")
        ports = Ports((), ())
        with suppress(Invalid, Malformed, orjson.JSONDecodeError):
            document = orjson.loads(decode_file(answer.require_status(200).body))
            ports = Ports.of(document) if isinstance(document, dict) else ports
        answer.require(any(ports), "This is no JSON description with ports.")
        self._agent.ports = ports

    @_clause("extra-keys", "A message may have keys beyond the standard's.")
    async def _extra_keys(self) -> None:
        self._answer("Discover")
        (await self._agent.discover(self._agent.controller, comment="conformance check")).require_status(200)

    @_clause("unknown-controller", "A request must name a controller that Create made.")
    async def _unknown_controller(self) -> None:
        (await self._agent.discover(self._agent.controller._replace(id=str(uuid.uuid4())))).require_refusal()

    @_clause("discover-unknown", "Discover fails for a workflow that does not exist.")
    async def _discover_unknown(self) -> None:
        (await self._agent.discover(self._agent.controller, f"missing-{uuid.uuid4()}")).require_refusal()

    @_clause("malformed", "A body that is not JSON fails with a client error's status.")
    async def _malformed(self) -> None:
        (await self._probe.send("POST", f"{self._agent.controller}/Workflow", b'{"name": ')).require_refusal()

    @_clause("start-unknown", "Start fails for a workflow that does not exist.")
    async def _start_unknown(self) -> None:
        (await self._agent.start(self._agent.controller, f"missing-{uuid.uuid4()}"))[0].require_refusal()

    @_clause("start", "Start answers 200 with the state object, ACTIVE.")
    async def _start_instance(self) -> None:
        answer, made = await self._agent.start(self._agent.controller)
        self._agent.instances += [made] if made else []
        _require_id(answer.require_status(200))
        self._answers["Start"] = self._agent.require_state(answer, self._agent.instance, "ACTIVE")

    @_clause("several-instances", "A controller may run several workflows.")
    async def _several_instances(self) -> None:
        first = self._agent.instance
        answer, made = await self._agent.start(self._agent.controller)
        answer.require(made and made.id != first.id, "A second Start gave no new instance.")
        self._agent.instances += [made] if made else []

    @_clause("status", "Status answers 200 with the state object.")
    async def _status(self) -> None:
        self._answers["Status"] = await self._agent.state_after("", self._agent.instance, "ACTIVE")

    @_clause("unknown-instance", "Status fails for an instance that was never started.")
    async def _unknown_instance(self) -> None:
        (await self._probe.send("GET", f"{self._agent.controller}/{self._agent.word}/{uuid.uuid4()}")).require_refusal()

    @_clause("change-stays", "Status does not refresh `change`.")
    async def _change_stays(self) -> None:
        before = self._answer("Status").fields["change"]
        await asyncio.sleep(TICK_SECONDS)
        (await self._agent.state_after("", self._agent.instance, "ACTIVE")).require_fields(change=before)

    @_clause("pause", "Pause answers 200 with the state object, PAUSED.")
    async def _pause(self) -> None:
        self._answers["Pause"] = await self._agent.state_after("/Pause", self._agent.instance, "PAUSED")

    @_clause("change-moves", "`change` tells when the state last changed.")
    async def _change_moves(self) -> None:
        before, answer = self._answer("Status").fields["change"], self._answer("Pause")
        needs(re.search(r"\d:\d\d:\d\d|T\d{6}", before), "a `change` that counts seconds")
        answer.require(answer.fields["change"] != before, "It is the same after Pause as before.")

    @_clause("status-current", "Status gives the current state.")
    async def _status_current(self) -> None:
        self._answer("Status"), self._answer("Pause")
        await self._agent.state_after("", self._agent.instance, "PAUSED")

    @_clause("resume", "Resume answers 200 with the state object, ACTIVE.")
    async def _resume(self) -> None:
        self._answers["Resume"] = await self._agent.state_after("/Resume", self._agent.instance, "ACTIVE")

    @_clause("authentication-throughout", "Later requests need credentials too, on both planes.")
    async def _authentication_throughout(self) -> None:
        (await self._probe.send("GET", self._agent.instance.path, credentials=_NOBODY)).require_refusal()
        with suppress(Skipped):
            address, data = next(iter(self._agent.messages.items()))
            path = f"{self._agent.instances[-1].path}/Input/{address}"
            (await self._probe.send("POST", path, data, media=PORT_DATA, credentials=_NOBODY)).require_refusal()

    @_clause("unknown-port", "Input fails for a port that does not exist.")
    async def _unknown_port(self) -> None:
        path = f"{self._agent.instance.path}/Input/Missing{secrets.token_hex(4)}"
        (await self._probe.send("POST", path, b"a", media=PORT_DATA)).require_refusal()

    @_clause("input", "Send input answers 200.")
    async def _input(self) -> None:
        self._fed_at = time.monotonic()
        await self._agent.feed(self._agent.instance)
        self._fed = True

    @_clause("output", "Receive output answers 200 with the port's bytes.")
    async def _output(self) -> None:
        needs(self._fed, "Send input to work")
        self._answers["Receive output"] = await self._agent.first_output(self._agent.instance, self._probe.seconds)
        self._exchange_seconds = time.monotonic() - self._fed_at

    @_clause("port-data", f"Port bytes come as {PORT_DATA}.")
    async def _port_data(self) -> None:
        answer = self._answer("Receive output")
        needs(not self._subject.module_dialect, "the standard dialect: the reference clients take any media type")
        answer.require(answer.media == PORT_DATA.lower(), "The Content-Type is another.")

    @_clause("planes", "Application data never shows on the control plane.")
    async def _planes(self) -> None:
        before = self._answer("Status").body
        values = [self._answer("Receive output").body, *self._agent.messages.values()]
        values += [each for each in self._agent.given.values() if isinstance(each, bytes)]
        forms = (
            form for value in values if len(value) >= _SHORTEST_SECRET for form in (value, base64.b64encode(value))
        )
        telling = needs([form for form in forms if form not in before], f"a value of {_SHORTEST_SECRET} bytes or more")
        answer = await self._probe.send("GET", self._agent.instance.path)
        answer.require(not any(form in answer.body for form in telling), "The status holds an input or an output.")

    @_clause("pause-suspends", "A paused workflow makes no output.")
    async def _pause_suspends(self) -> None:
        self._answer("Pause"), self._answer("Receive output")
        answer, instance = await self._agent.start(self._agent.controller)
        other = needs(None if instance == self._agent.instance else instance, "a second instance")
        await self._probe.send("GET", f"{other.path}/Pause")
        try:
            await self._agent.feed(other)  # the standard lets a paused workflow refuse input
            answer = await self._agent.first_output(
                other, min(POLL_SECONDS + 5 * self._exchange_seconds, self._probe.seconds)
            )
        except Failed:
            return
        answer.require(False, "An input that was sent after Pause has its output.")

    @_clause("stop", "Stop answers 200.")
    async def _stop(self) -> None:
        self._answers["Stop"] = await self._agent.remove("GET", f"{self._agent.instance.path}/Stop")

    @_clause("stop-releases", "Stop releases the instance.")
    async def _stop_releases(self) -> None:
        self._answer("Stop")
        answer = await self._probe.send("GET", self._agent.instance.path)
        answer.require(answer.fields.get("state") not in ("ACTIVE", "PAUSED") or answer.status >= 400, "It goes on.")

    @_clause("delete", "Delete controller answers 200.")
    async def _delete(self) -> None:
        controller = self._agent.controller
        await self._agent.stop_all()
        self._answers["Delete"] = await self._agent.remove(*controller.deletion)

    @_clause("delete-releases", "Delete releases the controller.")
    async def _delete_releases(self) -> None:
        self._answer("Delete")
        (await self._agent.discover(self._agent.controller)).require_refusal()

    @_clause("json", f"JSON bodies come as {JSON}.")
    async def _json(self) -> None:
        for answer in self._with_bodies("Create", "Upload", "Discover", "Start", "Status", "Pause", "Resume"):
            answer.require(answer.media == JSON, "The Content-Type is another.")

    @_clause("content-length", "Bodies come with a Content-Length.")
    async def _content_length(self) -> None:
        for answer in self._with_bodies("Create", "Upload", "Discover", "Start", "Status", "Receive output"):
            answer.require("content-length" in answer.headers, "The answer has none.")

    def _with_bodies(self, *steps: str) -> list[Answer]:
        return needs([self._answers[step] for step in steps if step in self._answers], "a controller")
