"""Implements `aifu run`, which runs one exchange, in this process or on a server."""

import argparse
import asyncio
import json
import secrets
from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing
from typing import Any, BinaryIO

from aifu_server.cli.inputs import add_inputs, read_inputs
from aifu_server.cli.outputs import Printer, add_outputs, as_json, say, warn
from aifu_server.cli.remote import add_server, connect, perform
from aifu_server.cli.traces import Uses, trace_table, why_no_output
from aifu_server.client import AsyncClient, Error
from aifu_server.client.ports import Ports, to_python
from aifu_server.logs import configure_logging
from aifu_server.model.errors import AifuError, Misconfigured
from aifu_server.model.forms import is_binary
from aifu_server.model.graph import Port
from aifu_server.model.sinks import Collector
from aifu_server.model.traces import Trace
from aifu_server.service.local import LocalInstance, LocalWorkflow, description_file, existing_catalogue
from aifu_server.settings import load_settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workflow", metavar="WORKFLOW", help="a workflow or module, or a description file")
    add_inputs(parser)
    add_outputs(parser)
    parser.add_argument("--trace", action="store_true", help="show what each module took and gave, on standard error")
    add_server(parser, "run it on the server at this address (default: here, with no server)")


def run(arguments: argparse.Namespace) -> int:
    return perform(_run, arguments)


async def _run(arguments: argparse.Namespace, out: BinaryIO) -> None:
    async with AsyncExitStack() as stack:
        place = _Here(arguments) if arguments.url is None else await _There.reach(arguments, stack)
        ports = place.ports
        inputs = read_inputs(ports, arguments.inputs)
        printer = None if arguments.json else Printer(ports.outputs, out, arguments.output)
        try:
            outputs = await place.run(inputs, printer)
        except (Error, AifuError) as error:
            fields = error.problem if isinstance(error, Error) else error.extra
            place.uses = fields.pop("trace", place.uses)
            fields |= {"trace": place.uses} if arguments.trace else {}
            raise
        finally:
            for line in trace_table(place.uses) if arguments.trace and printer else ():
                warn(line)
        if printer:
            printer.show_all(outputs)
        else:
            more = {"trace": place.uses} if arguments.trace else {}
            say(out, json.dumps({"outputs": as_json(ports.outputs, outputs), **more}))
        if not outputs and not (printer and printer.shown):
            warn(f"aifu: {why_no_output(ports.outputs, place.uses)}")


class _Streaming(Collector):
    """Prints the items of streams at once, and keeps the rest."""

    def __init__(self, ports: Sequence[Port], printer: Printer) -> None:
        super().__init__(ports, to_python, 0)
        self._all = ports
        self._printer = printer

    async def send(self, port: int, value: Any) -> None:
        self._printer.show(self._all[port], value)


class _Here:
    """Runs the workflow in this process."""

    uses: Uses = ()

    def __init__(self, arguments: argparse.Namespace) -> None:
        if arguments.ca or arguments.user:
            raise Misconfigured("--ca and --user belong to a server. Add --url.")
        home = arguments.home
        settings = load_settings(home.settings_file)
        configure_logging(settings.log.format, settings.log.level)
        self._workflow = LocalWorkflow.of_workflow(arguments.workflow, existing_catalogue(home, settings), settings)
        self.ports = Ports(self._workflow.graph.inputs, self._workflow.graph.outputs)

    async def run(self, inputs: dict[str, Any], printer: Printer | None) -> dict[str, Any]:
        """Returns the outputs, without the streams that the printer has had."""
        ports, room = self.ports.outputs, self._workflow.settings.limits.queue_bytes
        sink = _Streaming(ports, printer) if printer else Collector(ports, to_python, room)
        sink.trace = trace = Trace()
        async with aclosing(LocalInstance(self._workflow)) as instance:
            try:
                await instance.exchange(self.ports.exchange(inputs, {}), sink)
            finally:
                self.uses = trace.shown()
        return sink.outputs


class _There:
    """Runs the workflow on a server."""

    uses: Uses = ()

    def __init__(self, client: AsyncClient, workflow: str, ports: Ports, traced: bool) -> None:
        self._traced = traced
        self._client = client
        self._workflow = workflow
        self.ports = ports

    @classmethod
    async def reach(cls, arguments: argparse.Namespace, stack: AsyncExitStack) -> "_There":
        """Connects, and uploads a file for this one run, under a name that hides no other workflow."""
        client = await stack.enter_async_context(connect(arguments, arguments.url))
        workflow = arguments.workflow
        if path := description_file(workflow):
            workflow = f"run-{secrets.token_hex(6)}"
            await client.upload(workflow, path)
            stack.push_async_callback(client.remove, workflow)
        return cls(client, workflow, Ports.of(await client.describe(workflow)), arguments.trace)

    async def run(self, inputs: dict[str, Any], printer: Printer | None) -> dict[str, Any]:
        if printer is None or self._traced or not any(port.stream for port in self.ports.outputs):
            if not self._traced and any(is_binary(port.type.layout) for port in self.ports.outputs):
                return await self._client.run(self._workflow, inputs)  # a trace is JSON, which has no dtype or file
            answer = await self._client.trace(self._workflow, inputs)  # also unasked, to explain a run without output
            self.uses = answer["trace"]
            return dict(answer["outputs"])
        outputs: dict[str, Any] = {}

        async def read(port: Port) -> None:
            async for value in instance.stream(port.name):
                if port.stream:
                    printer.show(port, value)
                else:
                    outputs[port.name] = value

        async with self._client.start(self._workflow, mode="stream") as instance:
            await instance.put(inputs)
            try:
                async with asyncio.TaskGroup() as readers:
                    for port in self.ports.outputs:
                        readers.create_task(read(port))
            except ExceptionGroup as failures:
                raise failures.exceptions[0] from None
        return outputs
