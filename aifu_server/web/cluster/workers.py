"""Joins the workers that share one port, through a folder of sockets that only their user can enter."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_ANSWER_SECONDS = 5


@dataclass(frozen=True)
class Worker:
    """Names this process among the workers of one server."""

    folder: Path
    number: int

    @property
    def socket(self) -> Path:
        """Returns the path at which this worker takes the requests that others pass on."""
        return self.folder / f"{self.number}.http"

    async def offer_metrics(self, exposition: Callable[[], bytes]) -> asyncio.Server:
        async def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            writer.write(exposition())
            writer.close()

        return await asyncio.start_unix_server(answer, self.folder / f"{self.number}.metrics")

    async def metrics_of_others(self) -> list[bytes]:
        """Returns the metrics of each other worker that answers."""
        others = [path for path in self.folder.glob("*.metrics") if path.stem != str(self.number)]
        return list(await asyncio.gather(*map(_read, others)))


async def _read(path: Path) -> bytes:
    with suppress(OSError):
        async with asyncio.timeout(_ANSWER_SECONDS):
            reader, writer = await asyncio.open_unix_connection(path)
            try:
                return await reader.read()
            finally:
                writer.close()
    return b""
