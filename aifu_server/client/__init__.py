"""Provides the Python SDK: `Client` blocks, and `AsyncClient` has the same methods to await."""

from aifu_server.client.asynchronous import AsyncClient
from aifu_server.client.blocking import Client, Instance, Job, Session
from aifu_server.client.errors import (
    Busy,
    Conflict,
    Denied,
    Error,
    Invalid,
    ModuleFailed,
    NotFound,
    Rejected,
    Timeout,
    Unavailable,
    Untrusted,
)
from aifu_server.client.instances import AsyncInstance
from aifu_server.client.jobs import AsyncJob
from aifu_server.client.runs import AsyncSession

__all__ = [
    "AsyncClient",
    "AsyncInstance",
    "AsyncJob",
    "AsyncSession",
    "Busy",
    "Client",
    "Conflict",
    "Denied",
    "Error",
    "Instance",
    "Invalid",
    "Job",
    "ModuleFailed",
    "NotFound",
    "Rejected",
    "Session",
    "Timeout",
    "Unavailable",
    "Untrusted",
]
