"""Starts instances, finds them, and brings them back after a restart."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import orjson

from aifu_server.db import records
from aifu_server.db.database import Database
from aifu_server.db.messages import instance_messages, keep_receipt
from aifu_server.engine.calls.runtime import Runtime
from aifu_server.engine.dataflow.plan import Plan
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.engine.instances.instance import Instance, Setup
from aifu_server.engine.instances.journal import Meter
from aifu_server.engine.instances.recovery import restore, saved_state
from aifu_server.engine.instances.turn_mode import TurnInstance
from aifu_server.model.errors import AifuError, Busy, NotFound, Refused
from aifu_server.model.graph import Port
from aifu_server.model.lifecycle import State, Status, timestamp
from aifu_server.model.messages import IdempotencyRecord, Message
from aifu_server.model.names import quote
from aifu_server.model.ports import port_named
from aifu_server.service.controllers import Controller, Controllers
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.modules import Modules
from aifu_server.service.workflows.version import VersionSnapshot, Workflow

Mode = Literal["stream", "turn"]

_STOPPED_LISTED = 100

log = logging.getLogger("aifu.instances")


@dataclass(slots=True, eq=False)
class Running:
    """An instance that has not been stopped."""

    id: str
    name: str
    controller: Controller
    instance: Instance
    outputs: Sequence[Port]
    """All of the workflow's, also those that the client left out."""

    def describe(self) -> dict[str, Any]:
        instance = self.instance
        environment = instance.environment
        described = describe(self.controller.id, self.id, self.name, instance.status)
        described |= {"mode": instance.mode, "durable": instance.setup.durable}
        described["queues"] = {
            "inputs": {port.name: instance.inbox.depth[port.name][0] for port in instance.inbox.ports},
            "outputs": {outbox.port.name: len(outbox.items) for outbox in instance.outboxes},
            "running": len(instance.dispatcher.tasks),
        }
        described["modules"] = {
            label: {"calls": usage.calls, "failures": usage.failures, "seconds": round(usage.seconds, 6)}
            for label, usage in list((environment.stats or {}).items())
        }
        if blocking := instance.dispatcher.blocking():
            described["blocked_by"] = [outbox.port.name for outbox in blocking]
        if environment.last_failure:
            described["last_failed"] = environment.last_failure
        return described


def describe(controller: str, instance: str, name: str, status: Status) -> dict[str, Any]:
    """The standard's state object."""
    described = {"controller": controller, "id": instance, "name": name, "state": status.state.value}
    return described | {"change": timestamp(status.changed)} | ({"reason": status.reason} if status.reason else {})


class Instances:
    def __init__(self, runtime: Runtime, database: Database, controllers: Controllers, modules: Modules) -> None:
        self._runtime = runtime
        self._database = database
        self._controllers = controllers
        self._modules = modules
        self.crash_retry = CrashRetry()
        self._limits = runtime.settings.limits
        self.memory = Meter(self._limits.memory_bytes)

    def all(self) -> list[Running]:
        return [each for controller in self._controllers.by_id.values() for each in controller.instances.values()]

    async def start(
        self,
        controller: Controller,
        workflow: Workflow,
        *,
        mode: Mode = "stream",
        durable: bool = True,
        outputs: Sequence[str] | None = None,
        make_record: Callable[[bytes], IdempotencyRecord] | None = None,
    ) -> bytes:
        """Returns the state object as JSON, once the instance is on disk."""
        if controller.holdings.instances >= self._limits.instances:
            raise Busy(f"This account is at [limits] instances ({self._limits.instances}). Stop one first.")
        graph, plan = workflow.graph, self._modules.plan(workflow)
        kept = None if outputs is None else [port_named(graph.outputs, name, "output").name for name in outputs]
        options = orjson.dumps({"mode": mode, "durable": durable, "outputs": kept})
        status = Status(State.ACTIVE, time.time())
        row = records.InstanceRow(str(uuid.uuid4()), controller.id, workflow.name, workflow.version, options, status)
        running = self._make(controller, row, graph.inputs, graph.outputs, plan)
        answer = orjson.dumps(running.describe())
        statements = [records.keep_version(workflow.version, workflow.pin), records.keep_instance(row)]

        def undo(error: AifuError | None) -> None:
            if error is not None or controller.id not in self._controllers.by_id:
                running.instance.enter(Status(State.STOPPED, time.time()))

        statements += [keep_receipt(make_record(answer))] if make_record else []
        await self._database.commit(controller.account, statements, undo, grows=1024)
        return answer

    async def stopped(self, controller: Controller, instance_id: str) -> records.InstanceRow:
        """For an id that is not among the controller's running instances."""
        row = await records.instance(self._database, controller.id, instance_id) if instance_id.isascii() else None
        if row is None:
            raise NotFound(
                f"This controller has no instance {quote(instance_id)}. Start answers with an instance's id."
            )
        return row

    async def describe_all(self, controller: Controller) -> list[dict[str, Any]]:
        """The running ones, then the newest stopped ones."""
        rows = await records.stopped_instances(self._database, controller.id, _STOPPED_LISTED)
        stopped = [describe(controller.id, row.id, row.name, row.status) for row in rows]
        return [each.describe() for each in controller.instances.values()] + stopped

    def _make(
        self,
        controller: Controller,
        row: records.InstanceRow,
        inputs: Sequence[Port],
        outputs: Sequence[Port],
        plan: Plan | None,
    ) -> Running:
        options = orjson.loads(row.options)
        kept = options["outputs"]
        setup = Setup(
            key=row.id,
            inputs=inputs,
            outputs=[port if kept is None or port.name in kept else None for port in outputs],
            plan=plan,
            durable=options["durable"],
            journal=records.InstanceJournal(self._database, row.id),
            memory=self.memory,
            crash_retry=self.crash_retry,
            stored=controller.holdings.stored,
        )
        instance = (TurnInstance if options["mode"] == "turn" else Instance)(self._runtime, setup, row.status)
        running = controller.instances[row.id] = Running(row.id, row.name, controller, instance, outputs)
        controller.holdings.instances += row.status.live

        def ended(was_live: bool) -> None:
            controller.holdings.instances -= was_live
            if instance.status.state is State.STOPPED:
                controller.instances.pop(row.id, None)

        instance.on_end = ended
        return running

    async def recover(self, catalogue: Catalogue) -> None:
        messages = await instance_messages(self._database)
        versions: dict[str, tuple[VersionSnapshot, Plan | str]] = {}
        rows = await records.unstopped_instances(self._database)
        for version in {row.version for row in rows}:
            pin = VersionSnapshot(await records.version(self._database, version))
            try:
                versions[version] = pin, self._modules.plan(pin.link(catalogue.module))
            except (Refused, NotFound) as error:
                versions[version] = pin, error.detail
        for row in rows:
            self._recover(row, *versions[row.version], messages.get(row.id, []))

    def _recover(
        self, row: records.InstanceRow, pin: VersionSnapshot, plan: Plan | str, messages: list[Message]
    ) -> None:
        controller = self._controllers.by_id[row.controller]
        lost = None
        if not orjson.loads(row.options)["durable"]:
            lost = 'The server restarted, and this instance was started with "durable": false.'
        elif isinstance(plan, Plan):
            saved = saved_state(messages)
            unsaved = plan.has_unsaved_objects(saved)
            if not unsaved and (misfit := plan.incompatibility(saved)):
                plan = misfit
            elif unsaved or not plan.saveable:
                lost = "The server restarted, and a module of this instance is no dataclass, so its state was lost."
        if isinstance(plan, Plan):
            running = self._make(controller, row, plan.graph.inputs, plan.graph.outputs, plan)
        else:
            if row.status.live and not lost:
                # In memory only: once the store is mended, it comes back as it was.
                reason = f"Its workflow no longer fits the store. {plan} Its work is kept until that is mended."
                log.warning("Instance %s of %s is held. %s", row.id, quote(row.name), reason)
                changed = row.status.changed if row.status.state is State.PAUSED else time.time()
                row = row._replace(status=Status(State.PAUSED, changed, reason))
            running = self._make(controller, row, pin.inputs, pin.outputs, None)
        if lost:
            running.instance.fail(lost)
        restore(running.instance, row.counters, messages)

    def wind_down(self) -> None:
        """Closes the objects that a restart cannot bring back."""
        for running in self.all():
            instance = running.instance
            plan = instance.dispatcher.plan
            if instance.status.live and plan and plan.has_objects and not (instance.setup.durable and plan.saveable):
                instance.fail("The server was shut down, and this instance's state is not saved.")
