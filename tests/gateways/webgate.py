"""A client of the webgate gateway, and the services that its tests share."""

import base64
import hmac
import json
import time
from contextlib import asynccontextmanager
from email.utils import formatdate
from urllib.parse import urlencode

import aiohttp

APP = """
[gateways.webgate.apps.demoapp]
api_key = "fake-api-key"
api_secret = "fake-api-secret"
"""


def service(name, workflow, inputs, outputs, more=""):
    """Without mappings."""
    ports = f"inputs = {json.dumps(inputs.split())}\noutputs = {json.dumps(outputs.split())}"
    return f'[gateways.webgate.services.{name}]\nworkflow = "{workflow}"\n{ports}\n{more}\n'


def flat(name, workflow, source, output, more="", field="text", kind=1):
    """One field in, and `result` out."""
    mappings = f"""
request_mapping.rule = [{{ dst = "$[0].data", src = "$.{field}" }}, {{ dst = "$[0].status", src = "$.status" }}]
response_mapping.rule = [{{ dst = "$.result", src = "$[0].data" }}, {{ dst = "$.status", src = "$[0].status" }}]
response_mapping.data_type = [{kind}]
"""
    return service(name, workflow, source, output, mappings + more)


SHORT_TEXTS = """
schema.properties.common = { required = ["app_id"], properties.app_id.type = "string" }
schema.properties.data.required = ["status"]
schema.properties.data.properties = { status.type = "integer", text = { type = "string", maxLength = 100 } }
"""
BASIC = (
    flat("shout", "shout", "Text", "Loud", SHORT_TEXTS)
    + flat("listen", "shout", "Text", "Loud", 'route = "/v2/iat"\ndrop_repeated_last = true', field="audio")
    + flat("echoing", "shout", "Text", "Loud", field="audio")
    + flat("chant", "words", "Text", "Word")
)


def b64(data):
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def first(data, **business):
    return {"common": {"app_id": "demoapp"}, "business": business, "data": data}


def saying(text, status=3):
    return first({"status": status, "text": b64(text)})


def credential(lines, secret="fake-api-secret", **changed):
    signature = b64(hmac.digest(secret.encode(), "\n".join(lines).encode(), "sha256"))
    fields = {"api_key": "fake-api-key", "algorithm": "hmac-sha256", "headers": "host date request-line"}
    return ", ".join(f'{key}="{value}"' for key, value in (fields | {"signature": signature} | changed).items())


def signed(server, method, path, age=0, date=None, **changed):
    host, date = f"127.0.0.1:{server.port}", formatdate(time.time() - age, usegmt=True) if date is None else date
    proof = credential([f"host: {host}", f"date: {date}", f"{method} {path} HTTP/1.1"], **changed)
    return f"{path}?{urlencode({'authorization': b64(proof), 'host': host, 'date': date})}"


def send(server, method, url, body=b"", headers=None):
    request = server.http.build_request(method, url, content=body if isinstance(body, bytes) else json.dumps(body))
    del request.headers["Authorization"]
    request.headers.update(headers or {})
    return server.http.send(request)


def post(server, name, body, prefix="", **signing):
    return send(server, "POST", signed(server, "POST", f"{prefix}/v2/{name}", **signing), body)


def outcome(response):
    """The answer's data, or its HTTP status and code."""
    answer = response.json()
    assert list(answer) == ["code", "message", "sid", *(["data"] if response.status_code == 200 else [])], answer
    return answer["data"] if answer["code"] == 0 else (response.status_code, answer["code"])


@asynccontextmanager
async def session(server, name, *frames):
    url = f"https://127.0.0.1:{server.port}" + signed(server, "GET", f"/v2/{name}")
    timeout = aiohttp.ClientWSTimeout(ws_receive=30, ws_close=10)
    async with aiohttp.ClientSession() as http, http.ws_connect(url, ssl=server.tls(), timeout=timeout) as socket:
        for frame in frames:
            await socket.send_str(frame if isinstance(frame, str) else json.dumps(frame))
        yield socket


async def rest_of(socket):
    """Each answer's data or error code, up to the server's orderly close."""
    answers = [json.loads(message.data) async for message in socket]
    assert socket.close_code == 1000
    assert len({answer["sid"] for answer in answers}) == 1
    return [answer["code"] or answer["data"] for answer in answers]


async def talk(server, name, *frames):
    async with session(server, name, *frames) as socket:
        return await rest_of(socket)
