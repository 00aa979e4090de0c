"""Makes the objects that serve an instance or a session."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aifu_server.concurrency.cancellation import CancelScopes
from aifu_server.concurrency.memory import Memory
from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.instances import InstanceTable
from aifu_server.engine.instances.crash_retry import CrashRetry
from aifu_server.engine.instances.instance import Instance, Setup
from aifu_server.engine.instances.quota import Quota
from aifu_server.model.lifecycle import Status
from aifu_server.service.idempotency import Idempotency
from aifu_server.service.running import RunningInstance
from aifu_server.service.usage import InstanceCounts, StoredBytes
from aifu_server.service.workflows.cache import Version
from aifu_server.settings import Limits

_MOST_STREAMS = 1024


class Served(NamedTuple):
    """Pairs what the protocols see of an instance with what the engine runs."""

    running: RunningInstance
    engine: Instance


@dataclass(frozen=True)
class InstanceFactory:
    """Holds what all instances and sessions share."""

    tasks: Tasks
    limits: Limits
    table: InstanceTable
    idempotency: Idempotency
    waits: CancelScopes
    memory: Memory
    stored: StoredBytes
    counts: InstanceCounts
    crash_retry: CrashRetry
    streams: dict[str, asyncio.Semaphore] = field(
        default_factory=lambda: defaultdict(lambda: asyncio.Semaphore(_MOST_STREAMS))
    )

    def make(
        self,
        instance_id: str,
        name: str,
        account: str,
        version: Version,
        status: Status,
        *,
        controller: str = "",
        mode: str = "stream",
        durable: bool = True,
        outputs: Sequence[str] | None = None,
        on_end: Callable[[bool], None] = lambda was_live: None,
    ) -> Served:
        """Makes an instance in memory. `outputs` names the ports to keep, or is None for all."""
        kept = [port if outputs is None or port.name in outputs else None for port in version.outputs]
        journal = self.table.journal(instance_id)
        quota = Quota(account, self.memory, self.stored[account], self.streams[account], durable)
        setup = Setup(
            instance_id,
            account,
            mode,
            version.inputs,
            kept,
            version.plan,
            journal,
            quota,
            self.limits,
            self.crash_retry,
        )
        engine = Instance(self.tasks, setup, status, on_end)
        stateful = version.plan is not None and version.plan.stateful
        running = RunningInstance(
            *(instance_id, name, controller, account, mode, durable, stateful, version.inputs, version.outputs),
            *(kept, engine, self.idempotency, self.waits, version.plan.graph if version.plan else None),
        )
        return Served(running, engine)
