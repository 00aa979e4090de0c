"""Controllers: each belongs to an account, has a secret prefix and holds instances."""

import hmac
import secrets
import time
import uuid
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from aifu_server.db import records
from aifu_server.db.database import Database
from aifu_server.db.sqlite.statements import Statement
from aifu_server.db.sqlite.writer import Write
from aifu_server.engine.instances.journal import Meter
from aifu_server.model.errors import AifuError, Busy, NotFound
from aifu_server.model.lifecycle import State, Status
from aifu_server.model.names import quote
from aifu_server.settings import Settings

if TYPE_CHECKING:
    from aifu_server.service.instances import Running

DEFAULT_KEY = "AIFU"

_UNRECORDED_SECONDS = 60


@dataclass(slots=True, eq=False)
class Holdings:
    """What one account has, for its limits."""

    stored: Meter
    controllers: dict[str, "Controller"] = field(default_factory=dict)
    instances: int = 0


@dataclass(slots=True, eq=False)
class Controller:
    id: str
    account: str
    key: str
    created: float
    touched: float
    """On the clock of `Controllers.now`."""
    holdings: Holdings
    instances: dict[str, "Running"] = field(default_factory=dict)
    """Stopped ones are on disk only."""
    recorded: float = 0
    """`touched` as it is on disk."""
    busy: bool = False
    """It was in use when last looked at."""

    @property
    def prefix(self) -> str:
        return f"/MPAI/{self.key}"


class Controllers:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._limits = settings.limits
        self._strict = settings.server.strict_prefix
        self._epoch = time.monotonic()
        self._unrecorded = min(_UNRECORDED_SECONDS, self._limits.idle_seconds / 2)
        self.by_id: dict[str, Controller] = {}
        self.holdings: defaultdict[str, Holdings] = defaultdict(lambda: Holdings(Meter(self._limits.stored_bytes)))

    async def load(self) -> None:
        self._epoch = time.monotonic() - await records.clock(self._database)
        for row in await records.controllers(self._database):
            self._add(row)

    def now(self) -> float:
        """A clock that stands still while the server is down."""
        return time.monotonic() - self._epoch

    def find(self, account: str, controller_id: str, key: str) -> Controller:
        """`key` is the last word of the prefix that the client used."""
        controller = self.by_id.get(controller_id)
        if controller is None or controller.account != account:
            raise NotFound(
                f"There is no controller {quote(controller_id)}. It may have been deleted, or have expired after "
                "[limits] idle_seconds. POST /MPAI/AIFU/Controller makes one."
            )
        if (self._strict or key != DEFAULT_KEY) and not (key.isascii() and hmac.compare_digest(key, controller.key)):
            raise NotFound("That is not this controller's prefix. Use the `prefix` that came with its id.")
        controller.touched = self.now()
        if controller.touched - controller.recorded > self._unrecorded:
            # Now, or a crash could bring it back on the brink of expiry, with new work in it.
            self._database.writer.submit(Write(account, [_record_touch(controller)]))
        return controller

    async def create(self, account: str) -> Controller:
        owned = self.holdings[account].controllers
        empty = None
        if len(owned) >= self._limits.controllers:
            empty = next((each for each in owned.values() if not each.instances), None)
            if empty is None:
                raise Busy(f"This account is at [limits] controllers ({len(owned)}), and none is empty. Delete one.")
            self._remove(empty)
        row = records.ControllerRow(str(uuid.uuid4()), account, secrets.token_hex(16), time.time(), self.now())
        controller = self._add(row)  # at once, so that parallel requests count it

        def undo(error: AifuError | None) -> None:
            if error is not None:
                self._remove(controller)
                if empty is not None:
                    self.by_id[empty.id] = owned[empty.id] = empty

        room = records.drop_controller(empty.id) if empty else []
        await self._database.commit(account, [*room, records.keep_controller(row)], undo, grows=256)
        return controller

    async def delete(self, controller: Controller) -> None:
        def end(error: AifuError | None) -> None:
            if error is None:
                self._remove(controller)
                for running in list(controller.instances.values()):
                    running.instance.enter(Status(State.STOPPED, time.time()))

        await self._database.commit(controller.account, records.drop_controller(controller.id), end)

    def idle(self) -> list[Controller]:
        """Those untouched for too long. Work under way and a waiting client count as a touch."""
        now = self.now()
        for controller in self.by_id.values():
            was_busy = controller.busy  # and so for some of the time since
            controller.busy = any(each.instance.in_use for each in controller.instances.values())
            if was_busy or controller.busy:
                controller.touched = now
        return [each for each in self.by_id.values() if now - each.touched > self._limits.idle_seconds]

    def touches(self) -> list[Statement]:
        """Records the clock, and the touches since the last time."""
        statements = [records.set_clock(self.now())] if self.by_id else []
        return statements + [_record_touch(each) for each in self.by_id.values() if each.touched != each.recorded]

    def _add(self, row: records.ControllerRow) -> Controller:
        controller = Controller(*row, self.holdings[row.account], recorded=row.touched)
        self.by_id[row.id] = controller.holdings.controllers[row.id] = controller
        return controller

    def _remove(self, controller: Controller) -> None:
        self.by_id.pop(controller.id, None)
        controller.holdings.controllers.pop(controller.id, None)


def _record_touch(controller: Controller) -> Statement:
    controller.recorded = controller.touched
    return records.touch_controller(controller.id, controller.touched)
