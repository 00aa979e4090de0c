"""What a gateway adds to its jobs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aifu_server.db.sqlite.statements import Statement as Statement
from aifu_server.model.jobs import Job


class Callback(NamedTuple):
    body: bytes
    """JSON."""
    headers: Mapping[str, str] = {}
    trusted: bool = False
    """The URL is the operator's choice, so the outbound policy does not apply."""


class Hooks:
    """Each does nothing until a gateway overrides it. After a crash, any of them may be called again."""

    def started(self) -> None:
        """Jobs can be used from now on."""

    def fetches(self, job: Job) -> bool:
        return False

    async def fetch(self, job: Job) -> Mapping[str, Any]:
        """If it `fetches`: further inputs by port, at each attempt. An `AifuError` fails the attempt."""
        return {}

    def stores(self, job: Job) -> bool:
        return False

    async def store(self, job: Job, outputs: Mapping[str, Any]) -> None:
        """If it `stores`: called once the outputs are on disk. An `AifuError` fails the job for good."""

    def alongside(self, job: Job) -> Sequence[Statement]:
        """What commits together with the job's acceptance, and with its end. Each takes effect exactly once."""
        return ()

    async def callback(self, job: Job) -> Callback | None:
        """What to post to `options.webhook`, at each attempt. None gives it up; an `AifuError` fails the attempt."""
        return None

    async def clean_up(self, job: Job) -> None:
        """The job is about to expire or to be deleted. A failure is only logged."""
