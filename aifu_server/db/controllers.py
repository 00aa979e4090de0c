"""Stores controllers, and the server's total uptime, on which their idle time is measured."""

from collections.abc import Mapping
from typing import NamedTuple

from aifu_server.db.backend import Backend, Statement, Write


class ControllerRow(NamedTuple):
    """Holds a controller as it is stored."""

    id: str
    account: str
    key: str
    created: float
    touched: float
    client: str | None


class ControllerTable:
    """Reads and writes controllers."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def uptime(self) -> float:
        return float((await self._backend.rows("uptime"))[0][0])

    async def all(self) -> list[ControllerRow]:
        return [ControllerRow(*row) for row in await self._backend.rows("controllers")]

    async def instance_counts(self) -> dict[str, int]:
        """Returns the number of each controller's instances, stopped ones too."""
        return {row[0]: row[1] for row in await self._backend.rows("instance_counts")}

    async def add(self, row: ControllerRow, replacing: str | None = None) -> None:
        """Adds a controller, and deletes the one that makes room for it."""
        deletes = _deletes(replacing) if replacing else []
        await self._backend.commit(row.account, *deletes, ("add_controller", row._asdict()), size=256)

    async def delete(self, account: str, controller_id: str) -> None:
        """Deletes a controller with its instances."""
        await self._backend.commit(account, *_deletes(controller_id))

    def record_use(self, uptime: float, touched: Mapping[str, float]) -> None:
        """Queues the uptime, and the time at which each of these controllers was last used."""
        touches = [("touch_controller", {"id": name, "touched": when}) for name, when in touched.items()]
        self._backend.submit(Write("housekeeping", [("set_uptime", {"seconds": uptime}), *touches]))


def _deletes(controller_id: str) -> list[Statement]:
    return [(query, {"id": controller_id}) for query in ("delete_instances_of_controller", "delete_controller")]
