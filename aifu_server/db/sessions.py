"""Stores sessions. Their state is stored as an instance's is."""

from typing import Any, NamedTuple

from aifu_server.db.backend import Backend, Write
from aifu_server.db.messages import MessageTable
from aifu_server.model.messages import Change, Message


class SessionRow(NamedTuple):
    """Holds a session as it is stored, without its state. Times are Unix times."""

    id: str
    account: str
    name: str
    """The workflow's name, folded."""
    key: str
    workflow: str
    created: float
    used: float


class SessionTable:
    """Reads and writes sessions."""

    def __init__(self, backend: Backend, messages: MessageTable) -> None:
        self._backend = backend
        self._messages = messages

    async def find(self, account: str, name: str, key: str) -> SessionRow | None:
        return next(iter(await self._read("find_session", account=account, name=name, key=key)), None)

    async def page(self, account: str, after: tuple[str, str], most: int) -> list[SessionRow]:
        """Returns an account's sessions that follow a name and a key, in that order."""
        return await self._read("sessions_of_account", account=account, name=after[0], key=after[1], most=most)

    async def unused(self, since: float, most: int) -> list[SessionRow]:
        return await self._read("unused_sessions", since=since, most=most)

    async def totals(self) -> list[tuple[str, int, int]]:
        """Returns each account with the number of its sessions, and the bytes of their state."""
        return await self._backend.rows("session_totals")

    async def add(self, row: SessionRow) -> None:
        await self._backend.commit(row.id, ("add_session", row._asdict()), size=512)

    def touch(self, row: SessionRow) -> None:
        """Queues the time of the session's last use."""
        self._backend.submit(Write(row.id, [("touch_session", row._asdict())]))

    async def delete(self, row: SessionRow, state: list[Message]) -> None:
        await self._messages.commit(row.id, Change(removed=state), [("delete_session", row._asdict())])

    async def _read(self, query: str, **parameters: Any) -> list[SessionRow]:
        return [SessionRow(**dict(row)) for row in await self._backend.rows(query, **parameters)]
