"""A server that knows only the standard: no prefix, numbers for ids, and none of aifu's keys or code.

Its one workflow, `shout`, answers a moment after its input. `flaw` names the clause that it breaks.
"""

import asyncio
import itertools
import json
import time

from aiohttp import web

TOKEN = "the-token"
ROOT = "/MPAI/AIFU"
DESCRIPTION = {
    "Identifier": {"AIMName": "shout"},
    "Ports": [
        {"Name": "Text", "Direction": "InputOutput", "RecordType": "uint8[]"},
        {"Name": "Never", "Direction": "OutputInput", "RecordType": "uint8[]"},
        {"Name": "Loud", "Direction": "OutputInput", "RecordType": "uint8[]"},
    ],
}


def now():
    return time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime())


class Minimal:
    def __init__(self, flaw=None):
        self.flaw = flaw
        self.controllers = set()
        self.instances = {}
        self.uploaders = set()
        self.ids = itertools.count(1)
        self.prefix = {"prefix-form": "/other/", "prefix": "/unserved"}.get(flaw)

    def unless(self, flaw, right, wrong):
        return wrong if self.flaw == flaw else right

    def reply(self, fields, status=200):
        media = self.unless("json", "application/json", "text/plain")
        response = web.Response(text=json.dumps(fields), status=status, content_type=media)
        if self.flaw == "content-length":
            response.enable_chunked_encoding()
        return response

    def refusal(self, flaw=None, status=404):
        return web.Response(status=500 if flaw and flaw == self.flaw else status)

    def lets_in(self, request):
        given = request.headers.get("Authorization")
        if given:
            return given == f"Bearer {TOKEN}" or self.flaw == "wrong-credentials"
        return self.flaw == ("authentication" if request.path.endswith("Controller") else "authentication-throughout")

    async def __call__(self, request):
        if request.path == "/shout.json":
            return web.json_response(self.unless("description", DESCRIPTION, {"Ports": []}))
        if not self.lets_in(request):
            return web.Response(
                status=401, headers={"WWW-Authenticate": self.unless("challenge", "Bearer", "Negotiate")}
            )
        body = await request.read()
        match request.method, request.path.removeprefix(ROOT).removeprefix("/other").split("/")[1:]:
            case "POST", ["Controller"]:
                cid = self.unless("several-controllers", next(self.ids), 1)
                self.controllers.add(str(cid))
                return self.reply(
                    {"id": cid} | ({"prefix": self.prefix} if self.prefix else {}), self.unless("create", 201, 200)
                )
            case "DELETE", ["Controller", cid] if cid in self.controllers:
                self.controllers.discard(self.unless("delete-releases", cid, None))
                return web.Response(status=self.unless("delete", 200, 204))
            case "POST", [cid, "Workflow" | "Upload" as route] | [cid, "AIW", "Start" as route] if (
                cid in self.controllers
            ):
                try:
                    return self.named(cid, route, json.loads(body))
                except ValueError:
                    return self.refusal("malformed", 400)
            case _, [cid, "AIW", wid, *rest] if cid in self.controllers:
                return self.act(self.instances[wid], rest, body) if wid in self.instances else self.unknown(wid)
            case _, [cid, *_] if not cid.isdigit():
                return self.refusal("unknown-controller")
        return self.refusal()

    def unknown(self, wid):
        return self.refusal(None if wid.isdigit() else "unknown-instance")

    def named(self, cid, route, fields):
        name = fields["workflow" if route == "Start" else "name"]
        if route == "Upload":
            self.uploaders.add(cid)
            return self.reply({"controller": int(cid), "name": name} | self.unless("upload", {"id": "u"}, {}))
        if name != "shout" or not self.unless("upload-shared", self.uploaders, cid in self.uploaders):
            return self.refusal("start-unknown" if route == "Start" else "discover-unknown")
        if route == "Workflow":
            if self.flaw == "extra-keys" and len(fields) > 1:
                return self.refusal(status=400)
            return self.reply(
                {"controller": int(cid), "name": self.unless("discover", name, "x"), "url": "/shout.json"}
            )
        wid = self.unless("several-instances", next(self.ids), 9)
        state = {"controller": int(cid), "id": wid, "name": name, "state": "ACTIVE", "change": now()}
        self.instances.setdefault(str(wid), {"state": state})
        return self.reply(state | self.unless("start", {}, {"state": "RUNNING"}))

    def act(self, instance, rest, body):
        state = instance["state"]
        match rest:
            case []:
                wrong = {
                    "status": {"name": None},
                    "change-stays": {"change": now()},
                    "status-current": {"state": "ACTIVE"},
                    "planes": {"last": instance.get("input", b"").decode()},
                }
                return self.reply(state | wrong.get(self.flaw, {}))
            case ["Pause" | "Resume" as action]:
                state["state"] = "PAUSED" if action == "Pause" else "ACTIVE"
                state["change"] = self.unless("change-moves", now(), state["change"])
                return self.reply(self.unless(action.lower(), state, {}))
            case ["Stop"]:
                self.instances.pop(self.unless("stop-releases", str(state["id"]), None), None)
                return web.Response(status=self.unless("stop", 200, 202))
            case ["Input", "Text"]:
                # The checker watches a paused instance for five times as long as an active one has taken.
                seconds = self.unless("pause-suspends", 0.05, 0 if state["state"] == "PAUSED" else 1.5)
                asyncio.get_running_loop().call_later(seconds, instance.update, {"input": body})
                return web.Response(status=self.unless("input", 200, 202))
            case ["Input", _]:
                return self.refusal("unknown-port")
            case ["Output", "Loud"] if "input" in instance and self.flaw != "output":
                if state["state"] == "ACTIVE" or self.flaw == "pause-suspends":
                    media = self.unless("port-data", "MPAI/port-data", "text/plain")
                    return web.Response(body=instance["input"].upper(), headers={"Content-Type": media})
        return web.Response(status=202)
