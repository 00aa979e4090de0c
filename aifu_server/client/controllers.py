"""Manages the MPAI controller through which a client starts instances and uploads workflows."""

import asyncio
import os
from typing import Any

from aifu_server.client.bodies import Body
from aifu_server.client.errors import NotFound
from aifu_server.client.transport import Transport, best_effort, segment

_DEFAULT_PREFIX = "/MPAI/AIFU"


class Controller:
    """Creates a controller on the server when one is first needed, and again after it has expired."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._forget()

    def _forget(self) -> None:
        self._process = os.getpid()
        """A forked child makes a controller of its own, so that closing it leaves the parent's instances."""
        self._current: tuple[str, str] | None = None
        """Holds the controller's path prefix and its id."""
        self._lock = asyncio.Lock()

    async def post(self, route: str, body: Body, *, keyed: bool = False) -> tuple[str, dict[str, Any]]:
        """Posts to a route of the controller. Returns the controller's path and the response's JSON."""

        async def ask(controller: tuple[str, str]) -> tuple[str, dict[str, Any]]:
            path = "/".join(controller)
            return path, (await self._transport.call("POST", f"{path}/{route}", body, keyed=keyed)).json()

        if self._process != os.getpid():
            self._forget()
        if (known := self._current) is not None:
            try:
                return await ask(known)
            except NotFound:
                pass  # either the controller or the workflow is missing, and only a new controller tells which
        async with self._lock:
            if self._current is None or self._current is known:
                made = await self._create()
                try:
                    answer = await ask(made)
                except BaseException:
                    await self._delete(made)
                    raise
                self._current = made
                return answer
        return await self.post(route, body, keyed=keyed)

    async def close(self) -> None:
        current = self._current if self._process == os.getpid() else None
        self._forget()
        if current is not None:
            await self._delete(current)

    async def _create(self) -> tuple[str, str]:
        # A repeat may leave an empty controller behind, which holds nothing and expires.
        made = (await self._transport.call("POST", f"{_DEFAULT_PREFIX}/Controller")).json()
        words = str(made.get("prefix") or _DEFAULT_PREFIX).strip("/").split("/")
        return "".join(f"/{segment(word)}" for word in words), segment(str(made["id"]))

    async def _delete(self, controller: tuple[str, str]) -> None:
        async with best_effort():
            await self._transport.call("DELETE", "/Controller/".join(controller))
