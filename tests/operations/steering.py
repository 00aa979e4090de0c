"""Hooks for schemathesis. They put real ids and names into most of its requests, and keep every URL on loopback."""

import json
import os
import ssl
from collections import Counter
from pathlib import Path

import httpx
import schemathesis

from aifu_server.model.names import fold

GIVEN = json.loads(os.environ["STEERING"])
WORKFLOWS = ["shout", "words", "size"]
URL_KEYS = {"url", "webhook"}
RARELY_VALID = {
    "upload": {"name": "mine", "url": GIVEN["site"]},
    "submitJob": {"workflow": "shout", "inputs": {"text": "a"}, "webhook": GIVEN["site"]},
}

http = httpx.Client(
    base_url=GIVEN["url"],
    verify=ssl.create_default_context(cafile=GIVEN["ca"]),
    headers={"Authorization": f"Bearer {GIVEN['token']}"},
    trust_env=False,
)
turns = Counter()


def made(path, **body):
    return http.post(path, json=body).raise_for_status().json()


def real_values(operation, wanted, workflow):
    """New for each request, since an earlier one may have stopped or deleted them."""
    values = {"prefix": "AIFU", "workflow": workflow, "pid": "text" if operation == "send" else "Loud"}
    values["port"] = "Loud"
    of_an_upload = operation == "removeUpload" or "Revision" in operation
    if "cid" in wanted or of_an_upload:
        values["cid"] = made("/MPAI/AIFU/Controller")["id"]
        controller = f"/MPAI/AIFU/{values['cid']}"
    if of_an_upload:
        uploaded = made(f"{controller}/Upload", name="mine", url=GIVEN["site"])
        values |= {"workflow": uploaded["name"], "revision": uploaded["revision"]}
    if operation == "retryJob":
        values["job"] = made("/aifu/v1/jobs", workflow="rejects", inputs={"text": "a"})["id"]
        http.get(f"/aifu/v1/jobs/{values['job']}?wait=30")
    elif "job" in wanted:
        values["job"] = made("/aifu/v1/jobs", workflow=workflow, inputs={"text": "YWJj"})["id"]
    if operation == "getJobOutput":
        http.get(f"/aifu/v1/jobs/{values['job']}?wait=30")
    if "key" in wanted:
        values["key"] = "a-session"
        http.post(f"/aifu/v1/run/{workflow}", json={"inputs": {"text": "YWJj"}}, headers={"AIFU-Session": "a-session"})
    if "wid" in wanted:
        values["wid"] = made(f"{controller}/AIW/Start", workflow=workflow, durable=False)["id"]
    if operation == "receive":
        made(f"{controller}/AIW/{values['wid']}/Input", inputs={"text": "YWJj"})
    return {name: values[name] for name in wanted}


def waits_long(query):
    wait = (query or {}).get("wait", [])
    try:
        return float(wait[0] if isinstance(wait, list) else wait) > 0.1
    except (IndexError, TypeError):  # it is not sent, and a plain read waits most of a minute
        return True
    except ValueError:
        return False


@schemathesis.hook
def before_call(context, case, kwargs):
    body = case.body if isinstance(case.body, dict) else {}
    body.update({key: GIVEN["site"] for key in URL_KEYS if isinstance(body.get(key), str)})
    operation = case.operation.definition.raw["operationId"]
    if operation == "upload" and fold(str(body.get("name"))) in WORKFLOWS:  # it learns names from the answers
        body["name"] = "mine"
    if operation == "receive" and waits_long(case.query):
        case.query = {**(case.query or {}), "wait": 0.1}
    turns[operation] += 1
    if turns[operation] % 5 == 0:
        return
    workflow = WORKFLOWS[turns[operation] % len(WORKFLOWS)]
    case.path_parameters = real_values(operation, case.path_parameters or {}, workflow)
    if operation != "upload":
        body.update({key: workflow for key in ("name", "workflow") if isinstance(body.get(key), str)})
    if isinstance(body.get("inputs"), dict):
        body["inputs"] = {"text": next(iter(body["inputs"].values()), "YWJj")}
    if turns[operation] % 5 == 1 and operation in RARELY_VALID:
        case.body = RARELY_VALID[operation]


@schemathesis.hook
def after_call(context, case, response):
    if response.status_code < 300 and case.method.lower() == case.operation.method.lower():
        with Path("succeeded").open("a") as file:
            print(case.operation.definition.raw["operationId"], file=file)
