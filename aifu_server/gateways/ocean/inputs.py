"""Assigns a compute job's files and values to the workflow's input ports, and fetches the files."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from aifu_server.concurrency.offload import offload
from aifu_server.gateways.ocean.crypto import Key, from_hex, to_hex
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fields import writable
from aifu_server.gateways.ocean.files import Files, source_at
from aifu_server.model.codec import from_file
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import FetchFailed, Malformed, NotFound, TooLarge
from aifu_server.model.graph import Port
from aifu_server.model.ports import port_named
from aifu_server.security.outbound import read_at_most

Place = tuple[int, int]
"""A place is a dataset's index, and a file's index in that dataset."""


def assign(ports: Sequence[Port], counts: Sequence[int], custom: Any) -> tuple[dict[str, Any], dict[str, Place]]:
    """Returns the plain values by port, and the files' places by port. `counts` has each dataset's number of files."""
    places = [(dataset, file) for dataset, count in enumerate(counts) for file in range(count)]
    try:
        values, files = _named(ports, places, custom)
    except (ValueError, Malformed, NotFound):
        raise _invalid() from None
    spare = [place for place in places if place not in files.values()]
    files |= zip([port.name for port in ports if port.name not in values | files], spare, strict=False)
    if any(not port.optional and port.name not in files and values.get(port.name) is None for port in ports):
        raise _invalid()
    return values, files


def _named(ports: Sequence[Port], places: list[Place], custom: Any) -> tuple[dict[str, Any], dict[str, Place]]:
    custom = writable(read_json(custom.encode(), lenient=True)) if isinstance(custom, str) else custom
    entries = _object(_object(custom).get("inputs"))
    values: dict[str, Any] = {}
    files: dict[str, Place] = {}
    for name, given in entries.items():
        port, entry = port_named(ports, name, "input"), _object(given)
        if port.name in values | files:
            raise ValueError("given twice")
        if entry.keys() & {"value", "dataset"} == {"value"}:
            # Null keeps a spare file away from an optional port.
            values[port.name] = None if entry["value"] is None else port.from_json(entry["value"])
            continue
        place: Any = (entry.get("dataset"), entry.get("file", 0))
        if "value" in entry or any(type(each) is not int for each in place) or place not in places:
            raise ValueError("no such file")
        files[port.name] = place
    return values, files


def _object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise ValueError("not an object")
    return value or {}


def _invalid() -> Denied:
    return Denied({"algorithm.algocustomdata": "invalid"})


def seal(key: Key, wanted: Mapping[str, tuple[Any, Mapping[str, Any]]]) -> str:
    """Encrypts each port's file object and userdata, so that neither the journal nor a backup holds a URL."""
    return to_hex(key.encrypt(json.dumps(wanted).encode()))


async def fetch(files: Files, key: Key, sealed: str, ports: Sequence[Port], most_bytes: int) -> dict[str, Any]:
    """Returns the files' plain values by port. Its errors are stored with the job, so they name no URL or content."""
    values = {}
    try:
        for name, (file, userdata) in json.loads(key.decrypt(from_hex(sealed))).items():
            async with files.open(source_at([file], 0), userdata) as opened:
                data = await read_at_most(opened.chunks, most_bytes)
            most_bytes -= len(data)
            values[name] = await _convert(port_named(ports, name, "input"), data)
    except TooLarge:
        raise TooLarge("The input files are over `max_input_bytes`.") from None
    except Malformed:
        raise Malformed("An input file does not fit its port.") from None
    except (Denied, ValueError):  # the latter if the key has been replaced
        raise FetchFailed("An input file cannot be fetched.") from None
    return values


async def _convert(port: Port, data: bytes) -> Any:
    return await offload(len(data), lambda: from_file(port, data))
