"""Defines what a gateway can add to its jobs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aifu_server.model.entries import EntryChange
from aifu_server.model.jobs import Job


class Callback(NamedTuple):
    """Holds the request that tells a webhook of a job's end."""

    body: bytes
    """JSON."""
    headers: Mapping[str, str] = {}
    trusted: bool = False
    """The URL is the operator's choice, so the outbound policy does not apply."""


class Hooks:
    """Has the steps that a gateway may override. After a crash, any of them may be called again."""

    def started(self) -> None:
        """Is called once jobs can be used."""

    def fetches(self, job: Job) -> bool:
        return False

    async def fetch(self, job: Job) -> Mapping[str, Any]:
        """Returns further inputs by port, at each attempt of a job that `fetches`. An `AifuError` fails the attempt."""
        return {}

    def stores(self, job: Job) -> bool:
        return False

    async def store(self, job: Job, outputs: Mapping[str, Any]) -> None:
        """Takes the outputs of a job that `stores`, once they are on disk. An `AifuError` fails the job for good."""

    def entry_changes(self, job: Job) -> Sequence[EntryChange]:
        """Returns what commits together with the job's acceptance, or with its end. Each takes effect exactly once."""
        return ()

    async def callback(self, job: Job) -> Callback | None:
        """Returns what to post to the job's webhook, or None to give it up. An `AifuError` fails the attempt."""
        return None

    async def clean_up(self, job: Job) -> None:
        """Is called before the job expires or is deleted. A failure is only logged."""
