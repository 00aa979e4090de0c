"""Ocean's two shapes of refusal."""

from harness import ok


def error(response, status=400):
    return ok(response, status).json()["error"]


def faults(response):
    body = ok(response, 400).json()
    assert (body["success"], body["message"]) == (False, "Validation error")
    return body["errors"]
