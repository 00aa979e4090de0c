"""Creates, finds and deletes controllers."""

import asyncio
import hmac
import secrets
import time
import uuid
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field

from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.controllers import ControllerRow, ControllerTable
from aifu_server.model.errors import AifuError, Busy, NotFound
from aifu_server.model.jobs import ROW_BYTES
from aifu_server.model.names import quote
from aifu_server.service.running import RunningInstance
from aifu_server.service.usage import StoredBytes
from aifu_server.settings import Settings

DEFAULT_KEY = "AIFU"

_UNRECORDED_SECONDS = 60
_ACTIVE_SECONDS = 90
_MOST_CLIENTS = 10_000


@dataclass(slots=True, eq=False)
class Controller:
    """Belongs to an account, has a secret prefix, and holds instances."""

    id: str
    account: str
    key: str
    created: float
    touched: float
    """When it was last used, in seconds of the server's total uptime."""
    client: str | None
    """The name that its client gave itself."""
    recorded: float
    """`touched` as it is on disk."""
    instances: dict[str, RunningInstance] = field(default_factory=dict)
    busy: bool = False
    """It was in use when `Controllers.idle` last looked."""
    rows: int = 0
    """The number of its instances on disk, where stopped ones stay until it is deleted."""

    @property
    def prefix(self) -> str:
        return f"/MPAI/{self.key}"


class Controllers:
    """Holds every controller in memory, and commits each change before it is answered."""

    def __init__(
        self,
        tasks: Tasks,
        table: ControllerTable,
        settings: Settings,
        stored: StoredBytes,
        on_deleted: Callable[[Controller], Awaitable[None]],
    ) -> None:
        self._tasks = tasks
        self._table = table
        self._stored = stored
        self._limits = settings.limits
        self._strict = settings.server.strict_prefix
        self._on_deleted = on_deleted
        self._epoch = tasks.clock.monotonic()
        self._unrecorded = min(_UNRECORDED_SECONDS, self._limits.idle_seconds / 2)
        self._by_id: dict[str, Controller] = {}
        self._by_account: defaultdict[str, dict[str, Controller]] = defaultdict(dict)
        self._heard: defaultdict[str, OrderedDict[str, float]] = defaultdict(OrderedDict)
        """For each account, when each named client was last heard, the latest last."""

    async def load(self) -> None:
        self._epoch = self._tasks.clock.monotonic() - await self._table.uptime()
        rows = await self._table.instance_counts()
        for row in await self._table.all():
            self._add(Controller(*row, recorded=row.touched, rows=rows.get(row.id, 0)))

    def all(self) -> list[Controller]:
        return list(self._by_id.values())

    def of(self, account: str) -> list[Controller]:
        return list(self._by_account[account].values())

    def get(self, controller_id: str) -> Controller:
        return self._by_id[controller_id]

    def exists(self, controller: Controller) -> bool:
        return controller.id in self._by_id

    def find(self, account: str, controller_id: str, key: str) -> Controller:
        """Returns a client's controller, and counts that as a use. `key` is the last word of the client's prefix."""
        controller = self._by_id.get(controller_id)
        if controller is None or controller.account != account:
            raise NotFound(
                f"There is no controller {quote(controller_id)}. It may have been deleted, or have expired after "
                "[limits] idle_seconds. POST /MPAI/AIFU/Controller makes one."
            )
        if (self._strict or key != DEFAULT_KEY) and not (key.isascii() and hmac.compare_digest(key, controller.key)):
            raise NotFound("That is not this controller's prefix. Use the `prefix` that came with its id.")
        controller.touched = self._uptime()
        if controller.touched - controller.recorded > self._unrecorded:
            self._record([controller])  # now, or a crash could bring it back about to expire, with new work in it
        return controller

    def hear(self, account: str, client: str) -> None:
        """Notes a request from a client that has named itself."""
        heard = self._heard[account]
        heard[client] = self._uptime()
        heard.move_to_end(client)
        self.active_clients(account)

    def active_clients(self, account: str) -> int:
        """Forgets the named clients that have been silent for 90 s, and counts the others."""
        heard, since = self._heard[account], self._uptime() - _ACTIVE_SECONDS
        while len(heard) > _MOST_CLIENTS or next(iter(heard.values()), since) < since:
            heard.popitem(last=False)
        return len(heard)

    async def leave(self, account: str, client: str) -> list[str]:
        """Deletes the controllers that a named client has made, and returns their ids."""
        self._heard[account].pop(client, None)
        own = [each for each in self.of(account) if each.client == client]
        await asyncio.gather(*map(self.delete, own))
        return [each.id for each in own]

    async def create(self, account: str, client: str | None = None) -> Controller:
        """Creates a controller. At the limit, the oldest one without instances makes room for it."""

        async def create() -> Controller:
            owned, empty = self._by_account[account], None
            if len(owned) >= self._limits.controllers:
                empty = next((each for each in owned.values() if not each.instances), None)
                if empty is None:
                    raise Busy(
                        f"This account is at [limits] controllers ({len(owned)}), and none is empty. Delete one."
                    )
                self._remove(empty)
            row = ControllerRow(str(uuid.uuid4()), account, secrets.token_hex(16), time.time(), self._uptime(), client)
            controller = Controller(*row, recorded=row.touched)
            self._add(controller)  # now, so that parallel requests count it
            try:
                await self._table.add(row, replacing=empty.id if empty else None)
            except AifuError:
                self._remove(controller)
                if empty:
                    self._add(empty)
                raise
            return controller

        return await self._tasks.shield(create())

    async def delete(self, controller: Controller) -> None:
        """Deletes a controller, and stops its instances."""

        async def delete() -> None:
            await self._table.delete(controller.account, controller.id)
            self._remove(controller)
            await self._on_deleted(controller)

        await self._tasks.shield(delete())

    def count_row(self, controller: Controller, step: int) -> None:
        """Counts an instance's row against `stored_bytes`."""
        controller.rows += step
        if self.exists(controller):
            self._stored[controller.account].used += step * ROW_BYTES

    def idle(self) -> list[Controller]:
        """Returns those that have been unused for too long. Work under way and a waiting client count as use."""
        now = self._uptime()
        for controller in self._by_id.values():
            was_busy = controller.busy  # and so it was for part of the time since
            controller.busy = any(each.in_use for each in controller.instances.values())
            if was_busy or controller.busy:
                controller.touched = now
        return [each for each in self._by_id.values() if now - each.touched > self._limits.idle_seconds]

    def record_use(self) -> None:
        """Stores the uptime, and each use that is not on disk yet."""
        if self._by_id:
            self._record(each for each in self._by_id.values() if each.touched != each.recorded)

    def _record(self, controllers: Iterable[Controller]) -> None:
        touched = {}
        for controller in controllers:
            touched[controller.id] = controller.recorded = controller.touched
        self._table.record_use(self._uptime(), touched)

    def _uptime(self) -> float:
        """Returns the time on a clock that stands still while the server is down."""
        return self._tasks.clock.monotonic() - self._epoch

    def _add(self, controller: Controller) -> None:
        self._by_id[controller.id] = self._by_account[controller.account][controller.id] = controller
        self._stored[controller.account].used += controller.rows * ROW_BYTES

    def _remove(self, controller: Controller) -> None:
        if self._by_id.pop(controller.id, None):
            self._stored[controller.account].used -= controller.rows * ROW_BYTES
        self._by_account[controller.account].pop(controller.id, None)
