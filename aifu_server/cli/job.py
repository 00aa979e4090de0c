"""Implements `aifu job`, which submits jobs to a server and follows them."""

import argparse
import json
from typing import Any, BinaryIO

from aifu_server.cli import add_actions, add_json
from aifu_server.cli.inputs import add_inputs, read_inputs
from aifu_server.cli.lines import table
from aifu_server.cli.outputs import Printer, add_outputs, as_json, say
from aifu_server.cli.progress import progress_bar
from aifu_server.cli.remote import add_server, connect, perform, server_url
from aifu_server.client import AsyncClient
from aifu_server.client.jobs import wait_with_ports
from aifu_server.client.ports import Ports
from aifu_server.model.jobs import JobState


def configure(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        submit=(_submit, "queue a job and print its id"),
        status=(_status, "show a job's state and progress"),
        wait=(_wait, "wait for a job's end and print its outputs"),
        cancel=(_cancel, "cancel a job"),
        retry=(_retry, "queue a failed or cancelled job again"),
        list=(_list, "show the account's jobs, newest first"),
        delete=(_delete, "cancel a job, and remove it with its outputs"),
    )
    submit, listing = actions["submit"], actions["list"]
    submit.add_argument("workflow", metavar="WORKFLOW", help="a workflow or module of the server")
    add_inputs(submit)
    submit.add_argument("--webhook", metavar="URL", help="where the server reports the job's end")
    submit.add_argument("--retries", type=int, default=0, metavar="N", help="further attempts after a failure")
    submit.add_argument("--label", metavar="TEXT", help="a name of your own, by which list finds the job")
    listing.add_argument("--label", metavar="TEXT", help="only jobs with this label")
    listing.add_argument("--workflow", metavar="NAME", help="only jobs of this workflow")
    listing.add_argument("--state", choices=list(map(str, JobState)), type=str.lower, help="only jobs in this state")
    listing.add_argument("--limit", type=int, default=100, metavar="N", help="at most so many (default: 100)")
    for name, command in actions.items():
        if name not in ("submit", "list"):
            command.add_argument("id", metavar="ID", type=str.strip, help="what submit printed")
        if name == "wait":
            command.add_argument("--timeout", type=float, metavar="SECONDS", help="then give up; the job goes on")
            add_outputs(command)
        elif name != "delete":
            add_json(command)
        add_server(command)


def run(arguments: argparse.Namespace) -> int:
    return perform(_run, arguments)


async def _run(arguments: argparse.Namespace, out: BinaryIO) -> None:
    async with connect(arguments, server_url(arguments)) as client:
        await arguments.action(client, arguments, out)


async def _submit(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    inputs = read_inputs(Ports.of(await client.describe(arguments.workflow)), arguments.inputs)
    job = await client.submit(
        arguments.workflow, inputs, webhook=arguments.webhook, retries=arguments.retries, job_label=arguments.label
    )
    say(out, json.dumps({"id": job.id}) if arguments.json else job.id)


async def _status(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    job = await client.job(arguments.id).status()
    note = job.get("reason") or (job.get("error") or {}).get("detail")
    say(out, json.dumps(job) if arguments.json else _state(job) + (f": {note}" if note else ""))


async def _wait(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    job = client.job(arguments.id)

    async def poll() -> tuple[str, float]:
        status = await job.status()
        return status["state"], status["progress"]

    async with progress_bar(poll):
        known, outputs = await wait_with_ports(job, arguments.timeout)
    ports = known.covering(outputs)
    if arguments.json:
        say(out, json.dumps({"outputs": as_json(ports, outputs)}))
    else:
        Printer(ports, out, arguments.output).show_all(outputs)


async def _cancel(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    await client.job(arguments.id).cancel()
    await _status(client, arguments, out)


async def _retry(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    await client.job(arguments.id).retry()
    await _status(client, arguments, out)


async def _delete(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    await client.job(arguments.id).delete()


async def _list(client: AsyncClient, arguments: argparse.Namespace, out: BinaryIO) -> None:
    jobs = await client.jobs(
        state=arguments.state, limit=arguments.limit, label=arguments.label, workflow=arguments.workflow
    )
    if arguments.json:
        say(out, json.dumps({"jobs": jobs}))
        return
    labelled = any("label" in job for job in jobs)
    rows = [("ID", "CREATED", "STATE", "WORKFLOW", "LABEL" if labelled else "")]
    rows += [(job["id"], f"{job['created'][:19]}Z", _state(job), job["workflow"], job.get("label", "")) for job in jobs]
    say(out, table(rows))


def _state(job: dict[str, Any]) -> str:
    return f"running {job['progress']:.0%}" if job["state"] == "running" else str(job["state"])
