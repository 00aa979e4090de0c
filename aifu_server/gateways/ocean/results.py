"""Describes a job to its buyer. An error's message is never shown, since it could reveal the data."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any
from urllib.parse import urlencode

from aifu_server.concurrency.offload import offload
from aifu_server.gateways.ocean.crypto import checksummed
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.files import OpenFile, whole
from aifu_server.model.codec import TEXT, media_of, to_file
from aifu_server.model.errors import Gone
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Job, JobState, Phase
from aifu_server.model.lifecycle import timestamp
from aifu_server.service.jobs.api import Jobs
from aifu_server.service.media import suffix_of

_LOG = "algorithm.log"


class Status(IntEnum):
    """Lists Ocean's job statuses. Each name spells its `statusText`."""

    WARMING_UP = 1
    JOB_STOPPED = 7
    JOB_DELETED_SUCCESSFULLY = 8
    CONFIGURING_VOLUMES = 20
    PROVISIONING_SUCCESS = 30
    DATA_PROVISIONING_FAILED = 31
    ALGORITHM_PROVISIONING_FAILED = 32
    RUNNING_ALGORITHM = 40
    JOB_COMPLETED = 70

    @property
    def text(self) -> str:
        return self.name.replace("_", " ").capitalize()


def status_of(job: Job) -> Status:
    match job.state:
        case JobState.QUEUED:
            return Status.PROVISIONING_SUCCESS
        case JobState.RUNNING:
            return Status.CONFIGURING_VOLUMES if job.phase is Phase.FETCHING else Status.RUNNING_ALGORITHM
        case JobState.SUCCEEDED:
            return Status.JOB_COMPLETED
        case _ if _orphaned(job):
            return Status.ALGORITHM_PROVISIONING_FAILED
        case JobState.CANCELLED:
            return Status.JOB_STOPPED
    return Status.DATA_PROVISIONING_FAILED if job.phase is Phase.FETCHING else Status.ALGORITHM_PROVISIONING_FAILED


def _orphaned(job: Job) -> bool:
    return "orphaned" in job.meta or isinstance(job.error, Gone)


def describe(job: Job, result_url: str, status: Status | None = None) -> dict[str, Any]:
    """Returns Ocean's status object for a job."""
    status, owner = status or status_of(job), checksummed(job.owner.partition(":")[2])
    removed = status is Status.JOB_DELETED_SUCCESSFULLY
    files = [(each["filename"], each["size"], "output") for each in _outputs(job)]
    files = [*files, (_LOG, len(_log(job)), "algorithmLog")] if job.ended and not removed else []
    urls = [
        f"{result_url}?{urlencode({'jobId': job.id, 'index': index, 'consumerAddress': owner})}"
        for index in range(len(files))
    ]
    return {
        "owner": owner,
        "jobId": job.id,
        "documentId": job.meta["datasets"][0],
        "did": job.meta["datasets"][0],
        "inputDID": job.meta["datasets"],
        "algoDID": job.meta["algorithm"],
        "agreementId": job.meta["agreement"],
        "status": status.value,
        "statusText": status.text,
        "dateCreated": job.created,
        "dateFinished": job.ended,
        "results": [
            {"index": index, "filename": name, "filesize": size, "type": kind}
            for index, (name, size, kind) in enumerate(files)
        ],
        "resultsUrls": urls[:-1],
        "algorithmLogUrl": urls[-1] if urls else "",
        "resultsDid": "",
        "stopreq": int("stop_requested" in job.meta),
        "removed": int(removed),
    }


def describe_outputs(ports: Sequence[Port], outputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    described = []
    for port in ports:
        media, size = media_of(port), len(_content(port, outputs))
        described.append({"filename": port.name + suffix_of(media), "media": media, "size": size})
    return described


async def open_result(jobs: Jobs, job: Job, index: int) -> OpenFile:
    outputs = _outputs(job)
    if not job.ended or index > len(outputs):
        raise Denied("Result not found", 404)
    if index == len(outputs):
        return OpenFile(whole(_log(job)), len(_log(job)), TEXT, _LOG)
    port, values, file = (await jobs.ports(job))[index], await jobs.outputs(job), outputs[index]
    body = await offload(file["size"], lambda: _content(port, values))
    return OpenFile(whole(body), len(body), file["media"], file["filename"])


def _content(port: Port, outputs: Mapping[str, Any]) -> bytes:
    """Returns an output as a file. A port that got nothing gives an empty file, or JSON's null."""
    value = outputs.get(port.name)
    return b"" if value is None and port.type.raw else to_file(port, value)


def _outputs(job: Job) -> list[dict[str, Any]]:
    return list(job.meta["outputs"]) if job.state is JobState.SUCCEEDED else []


def _log(job: Job) -> bytes:
    ending = status_of(job).text
    if job.state is not JobState.SUCCEEDED and _orphaned(job):
        ending += ": WorkflowChanged"
    elif job.state is JobState.FAILED:
        ending += f": {type(job.error).__name__}"
    elif job.state is JobState.CANCELLED and "stop_requested" not in job.meta:
        ending += ": OutOfTime"
    events = ((job.created, "Job accepted"), (job.started, "Job started"), (job.ended, ending))
    return "".join(f"{timestamp(moment)} {event}\n" for moment, event in events if moment).encode()
