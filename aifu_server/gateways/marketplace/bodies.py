"""Builds the protocol's response bodies, and maps aifu's errors to its codes."""

import time
from typing import Any, NamedTuple

from aifu_server.gateways.marketplace.settings import MarketplaceSettings
from aifu_server.model import errors
from aifu_server.model.errors import AifuError
from aifu_server.model.jobs import Job
from aifu_server.model.lifecycle import timestamp


class Code(NamedTuple):
    """Holds the number and the text of a response's `errorCode`."""

    number: int
    reason: str


SUCCESS = Code(0, "success")
PENDING = Code(1, "pending")
IN_PROGRESS = Code(2, "in progress")
CANCELLED = Code(500, "The task was cancelled.")
NOT_ACCEPTING = 502

_NUMBERS: dict[type[AifuError], int] = {
    errors.Malformed: 400,
    errors.Refused: 400,
    errors.TooLarge: 401,
    errors.Busy: 401,
    errors.Forbidden: 402,
    errors.UnsupportedMedia: 403,
    errors.NotFound: 404,
    errors.ModuleFailed: 500,
    errors.Unavailable: 503,
    errors.FetchFailed: 504,
}


def code_of(error: Exception) -> Code:
    number = next((_NUMBERS[kind] for kind in type(error).__mro__ if kind in _NUMBERS), None)
    return Code(number, str(error)) if number else Code(501, "internal error")


def code_of_failure(error: AifuError) -> Code:
    """Returns a failed job's code. An unavailable module or an oversized output counts as a workflow's failure."""
    oversized = isinstance(error, errors.TooLarge) and "field" not in error.extra
    if oversized or ("module" in error.extra and not isinstance(error, errors.Refused)):
        return Code(500, error.detail)
    return code_of(error)


def now() -> str:
    return timestamp(time.time()).removesuffix("Z")


def duration(job: Job | None) -> float:
    """Returns how long the job ran, in milliseconds, or -1 if that is not known."""
    return round(max(job.ended - job.started, 0.0) * 1000, 3) if job and job.started and job.ended else -1


def data_type(job: Job | None) -> str:
    if not job or not job.meta["files"]:
        return "META_DATA"
    return "S3_OBJECT" if len(job.meta["files"]) == len(job.meta["fields"]) else "HYBRID"


def envelope(config: MarketplaceSettings, code: Code, response: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields that every response body has."""
    return {
        "apiVersion": config.api_version,
        "service": config.service,
        "datetime": now(),
        "response": response,
        "errorCode": {"status": f"{config.code_prefix}_{code.number:03}", "reason": code.reason},
    }


def task_body(config: MarketplaceSettings, code: Code, response: dict[str, Any]) -> dict[str, Any]:
    immediate = "false" if config.immediate_as_string else False
    return envelope(config, code, response) | {"isResponseImmediate": immediate, "extraType": config.extra_type}


def result_body(
    config: MarketplaceSettings, job: Job | None, code: Code, outputs: dict[str, Any] | None = None
) -> dict[str, Any]:
    response = {"dataType": data_type(job), **({"data": None} if outputs is None else outputs)}
    return task_body(config, code, response) | {"processDuration": duration(job)}
