"""Starts instances, finds them, and brings them back after a restart."""

import logging
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal

import orjson

from aifu_server.db.database import Database
from aifu_server.db.instances import InstanceRow
from aifu_server.engine.instances.instance import Instance
from aifu_server.engine.instances.quota import check_stored
from aifu_server.engine.instances.recovery import is_sound
from aifu_server.model.errors import AifuError, Damaged, NotFound
from aifu_server.model.jobs import ROW_BYTES
from aifu_server.model.lifecycle import Action, State, Status
from aifu_server.model.messages import Message
from aifu_server.model.names import quote
from aifu_server.model.ports import port_named
from aifu_server.service.controllers import Controller, Controllers
from aifu_server.service.factory import InstanceFactory
from aifu_server.service.idempotency import RecordFactory
from aifu_server.service.restoring import out_of_order, restore_state
from aifu_server.service.running import RunningInstance, describe
from aifu_server.service.workflows.cache import Version, Versions
from aifu_server.service.workflows.version import Workflow

Mode = Literal["stream", "turn", "continuous"]

_STOPPED_LISTED = 100

log = logging.getLogger("aifu.instances")


class Instances:
    """Holds the instances that have not been stopped. Stopped ones are on disk only."""

    def __init__(
        self, factory: InstanceFactory, database: Database, controllers: Controllers, versions: Versions
    ) -> None:
        self._factory = factory
        self._database = database
        self._controllers = controllers
        self._versions = versions
        self._engines: dict[RunningInstance, Instance] = {}

    def all(self) -> list[RunningInstance]:
        return list(self._engines)

    async def start(
        self,
        controller: Controller,
        workflow: Workflow,
        *,
        mode: Mode = "stream",
        durable: bool = True,
        outputs: Sequence[str] | None = None,
        make_record: RecordFactory | None = None,
    ) -> bytes:
        """Starts an instance, and returns its state object as JSON once it is on disk."""
        ports = workflow.graph.outputs
        kept = None if outputs is None else [port_named(ports, name, "output").name for name in outputs]
        options = orjson.dumps({"mode": mode, "durable": durable, "outputs": kept, "revision": workflow.revision})
        status = Status(State.ACTIVE, time.time())
        row = InstanceRow(str(uuid.uuid4()), controller.id, workflow.name, workflow.version, options, status)

        async def start() -> bytes:
            self._factory.counts.check(controller.account)
            check_stored(self._factory.stored[controller.account], ROW_BYTES)
            self._factory.stored.version_sizes[workflow.version] = len(workflow.snapshot)
            self._controllers.count_row(controller, +1)
            version = self._versions.of(workflow).in_mode(mode)
            running = self._add(controller, row, version)  # now, so that parallel starts count it
            answer = orjson.dumps(running.describe())
            try:
                record = make_record and make_record(answer)
                await self._database.instances.add(controller.account, row, workflow.snapshot, record)
            except AifuError:
                self._discard(running)
                self._controllers.count_row(controller, -1)
                raise
            if not self._controllers.exists(controller):
                self._discard(running)
            return answer

        return await self._factory.tasks.shield(start())

    async def running(self, controller: Controller, instance_id: str, action: Action) -> RunningInstance:
        """Returns an instance for an action. Raises `NotFound`, or `Conflict` for one that is stopped."""
        if (running := controller.instances.get(instance_id)) is None:
            row = await self._stopped(controller, instance_id)
            raise row.status._replace(state=State.STOPPED).refusal(action)
        return running

    async def apply(self, controller: Controller, instance_id: str, action: Action | None) -> dict[str, Any]:
        """Applies an action, if one is given, and returns the instance's state object."""
        if (running := controller.instances.get(instance_id)) is None:
            row = await self._stopped(controller, instance_id)
            if action:
                row.status.after(action)
            return _describe_stopped(row)
        if action:
            await running.apply(action)
        if action is Action.STOP:
            await self._factory.idempotency.forget([instance_id])
        return running.describe()

    async def describe_all(self, controller: Controller) -> list[dict[str, Any]]:
        """Returns the state objects of the running instances, and then of the newest stopped ones."""
        rows = await self._database.instances.stopped(controller.id, _STOPPED_LISTED)
        stopped = list(map(_describe_stopped, rows))
        return [each.describe() for each in controller.instances.values()] + stopped

    async def discard_all(self, controller: Controller) -> None:
        """Stops the instances of a controller that has been deleted, and frees what they have stored."""
        owners = [controller.id, *controller.instances]
        for running in list(controller.instances.values()):
            self._discard(running)
        await self._factory.idempotency.forget(owners)

    async def recover(self, crashed: bool) -> None:
        """Brings back the stored instances, and resumes their work. Only after a crash can any have been running."""
        messages = await self._database.messages.of_instances()
        rows = await self._database.instances.unstopped()
        versions = {name: await self._versions.get(name) for name in {row.version for row in rows}}
        for row in rows:
            version = versions[row.version].in_mode(orjson.loads(row.options)["mode"])
            own = messages.get(row.id, [])
            self._recover(row._replace(damage=await self._damage(row, version, own)), version, own, crashed)

    def wake_readers(self) -> None:
        for instance in self._engines.values():
            instance.wake_readers()

    def fail_unsaved(self) -> None:
        """Fails the instances whose objects a restart cannot bring back, which closes those objects."""
        for instance in list(self._engines.values()):
            if instance.has_unsaved_objects:
                instance.fail("The server was shut down, and this instance's state is not saved.")

    def flush(self) -> None:
        for instance in self._engines.values():
            instance.flush()

    async def _stopped(self, controller: Controller, instance_id: str) -> InstanceRow:
        row = await self._database.instances.find(controller.id, instance_id) if instance_id.isascii() else None
        if row is None:
            raise NotFound(
                f"This controller has no instance {quote(instance_id)}. Start answers with an instance's id."
            )
        return row

    def _discard(self, running: RunningInstance) -> None:
        if instance := self._engines.get(running):
            instance.discard()

    def _add(self, controller: Controller, row: InstanceRow, version: Version) -> RunningInstance:
        account, options, counts = controller.account, orjson.loads(row.options), self._factory.counts

        def ended(was_live: bool) -> None:
            counts[account] -= was_live
            if running.status.state is State.STOPPED:
                controller.instances.pop(row.id, None)
                if self._engines.pop(running, None):
                    self._factory.stored.count_version(account, row.version, -1)

        running, engine = self._factory.make(
            *(row.id, row.name, account, version, row.status),
            controller=controller.id,
            mode=options["mode"],
            durable=options["durable"],
            outputs=options["outputs"],
            on_end=ended,
        )
        running.revision = options.get("revision")
        controller.instances[row.id], self._engines[running] = running, engine
        counts[account] += row.status.live
        self._factory.stored.count_version(account, row.version, +1)
        return running

    async def _damage(self, row: InstanceRow, version: Version, messages: list[Message]) -> str | None:
        """Returns the damage that keeps the instance from going on, if there is any."""
        if row.damage or version.damaged:
            return row.damage or version.problem
        if is_sound(version.inputs, version.outputs, row.counters, messages):
            with suppress(Damaged):
                for message in out_of_order(row.counters, messages):
                    await self._database.messages.load(message)
                return None
        return "Its queues are damaged on the server's disk."

    def _recover(self, row: InstanceRow, version: Version, messages: list[Message], crashed: bool) -> None:
        try:
            controller = self._controllers.get(row.controller)
        except KeyError:
            log.error("Instance %s is left out, since its controller is damaged on the server's disk.", row.id)
            return
        if damage := row.damage:  # its messages are deleted at the first start after it is stopped
            log.error("Instance %s of %s has failed. %s", row.id, quote(row.name), damage)
            self._engines[self._add(controller, row, version)].fail(damage)
            return
        version, saved, chunks, lost = restore_state(version, messages)
        if not orjson.loads(row.options)["durable"]:
            lost = 'The server restarted, and this instance was started with "durable": false.'
        if version.plan is None and row.status.live and not lost:
            # It is paused in memory only, so once the store is mended it comes back as it was.
            reason = f"Its workflow no longer fits the store. {version.problem} Its work is kept until that is mended."
            log.warning("Instance %s of %s is held. %s", row.id, quote(row.name), reason)
            changed = row.status.changed if row.status.state is State.PAUSED else time.time()
            row = row._replace(status=Status(State.PAUSED, changed, reason))
        instance = self._engines[self._add(controller, row, version)]
        if lost:
            instance.fail(lost)
        instance.restore(row.counters, messages, saved, chunks, crashed)


def _describe_stopped(row: InstanceRow) -> dict[str, Any]:
    return describe(row.controller, row.id, row.name, row.status, orjson.loads(row.options).get("revision"))
