"""Fetches an asset's files."""

import hashlib
import json
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote, urlencode, urlsplit

from aiohttp import hdrs

from aifu_server.gateways.ocean.abi import foreign_function
from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.gateways.ocean.settings import OceanSettings
from aifu_server.gateways.ocean.sources import Arweave, Contract, Graphql, Ipfs, Source, Url, read_source
from aifu_server.model.codec import JSON, header_safe
from aifu_server.model.errors import FetchFailed, Refused
from aifu_server.security.outbound import Outbound

_AS_JSON = {"Content-Type": JSON}
# Lengths and ranges must be those of the file, not of its compressed form.
_OURS = frozenset({"accept-encoding", "range"})


class Unreachable(Denied):
    """Reports that a file cannot be fetched. It gives no cause, since the URL and headers are the owner's secret."""

    def __init__(self) -> None:
        super().__init__("Asset URL not found, not available or invalid.")


@dataclass(frozen=True)
class OpenFile:
    """Holds a file that is ready to be read in chunks."""

    chunks: AsyncIterator[bytes]
    length: int | None
    content_type: str
    name: str = ""
    content_range: str | None = None
    """It is set only for a part of a file."""


class _Request(NamedTuple):
    method: str
    url: str
    headers: Mapping[str, str] = {}
    body: bytes | None = None
    trusted: bool = False


def source_at(files: list[Any], index: int) -> Source:
    if index >= len(files):
        raise Denied(f"No such fileIndex {index}")
    try:
        return read_source(files[index])
    except Invalid:
        raise Unreachable from None


class Files:
    """Opens files from URLs, IPFS, Arweave, GraphQL and contracts."""

    def __init__(self, settings: OceanSettings, chains: Mapping[int, Chain], outbound: Outbound) -> None:
        self._settings = settings
        self._chains = chains
        self._outbound = outbound

    @asynccontextmanager
    async def open(self, source: Source, userdata: Mapping[str, Any], part: str = "") -> AsyncIterator[OpenFile]:
        """Yields the file, or the part that the Range header `part` names. Raises `Denied`, also if it breaks off."""
        if isinstance(source, Contract):
            yield await self._call(source, userdata)
            return
        request = self._request(source, userdata)
        headers = {name: value for name, value in request.headers.items() if name.lower() not in _OURS}
        try:
            async with self._outbound.request(
                request.method,
                request.url,
                headers={**headers, "Accept-Encoding": "identity", **({"Range": part} if part else {})},
                data=request.body,
                seconds=self._settings.request_timeout_seconds,
                idle=True,
                trusted=request.trusted,
            ) as response:
                partial = bool(part) and response.status == 206
                if part and response.status == 416:
                    raise Denied("The range is outside the file.", 416)
                if response.status != 200 and not partial:
                    raise Unreachable
                yield OpenFile(
                    response.content.iter_any(),
                    None if hdrs.CONTENT_ENCODING in response.headers else response.content_length,
                    header_safe(response.headers.get(hdrs.CONTENT_TYPE, "")),
                    unquote(urlsplit(request.url).path.rpartition("/")[2]),
                    header_safe(response.headers.get(hdrs.CONTENT_RANGE, "")) if partial else None,
                )
        except (Refused, FetchFailed):
            raise Unreachable from None

    async def probe(self, source: Source, userdata: Mapping[str, Any], checksum: bool = False) -> dict[str, str]:
        """Returns the facts that the route `fileinfo` reports for a file. Raises `Denied`."""
        async with self.open(source, userdata) as file:
            length, hashed = file.length, {}
            most = self._settings.max_checksum_bytes
            if checksum and (length or 0) <= most:
                digest, size = hashlib.sha256(), 0
                async for chunk in file.chunks:
                    if (size := size + len(chunk)) > most:
                        break
                    digest.update(chunk)
                else:
                    length, hashed = size, {"checksum": digest.hexdigest(), "checksumType": "sha256"}
        media, shown = file.content_type.partition(";")[0].strip(), "" if length is None else str(length)
        return {"contentLength": shown, "contentType": media, "filename": file.name, **hashed}

    def _request(self, source: Url | Ipfs | Arweave | Graphql, userdata: Mapping[str, Any]) -> _Request:
        match source:
            case Url() if source.method.upper() == "GET":
                return _Request("GET", _with_query(source.url, userdata), source.headers)
            case Url() if source.method.upper() == "POST":
                return _Request("POST", source.url, _AS_JSON | source.headers, json.dumps(userdata).encode())
            case Url():
                raise Denied(f"Unsafe method {source.method}.")
            case Graphql():
                body = json.dumps({"query": source.query, "variables": userdata}).encode()
                return _Request("POST", source.url, _AS_JSON | source.headers, body)
            case Ipfs() if base := self._settings.ipfs_gateway:
                return _Request("GET", f"{base}/ipfs/{source.hash}", trusted=True)
            case Arweave() if base := self._settings.arweave_gateway:
                return _Request("GET", f"{base}/{source.transaction_id}", trusted=True)
        raise Denied(f"Unsupported type {'ipfs' if isinstance(source, Ipfs) else 'arweave'}")

    async def _call(self, source: Contract, userdata: Mapping[str, Any]) -> OpenFile:
        abi, chain = source.abi, self._chains.get(source.chain_id)
        types = ([each.canonical for each in side] for side in (abi.inputs, abi.outputs))
        with foreign_function(abi.name, *types) as function:
            try:
                arguments = function.arguments([userdata.get(each.name) for each in abi.inputs])
            except ValueError:
                raise Unreachable from None
            if chain is None or (values := await chain.call(source.address, function, *arguments)) is None:
                raise Unreachable
            body = json.dumps(function.result(values)).encode()
        return OpenFile(whole(body), len(body), JSON)


async def whole(body: bytes) -> AsyncIterator[bytes]:
    yield body


def _with_query(url: str, userdata: Mapping[str, Any]) -> str:
    """Appends userdata to the query. The URL may be signed, so its text stays, and no parameter is replaced."""
    url = url.strip().partition("#")[0]
    query = url.partition("?")[2]
    taken = {name.lower() for name in parse_qs(query, keep_blank_values=True)}
    added = [
        (name, item if isinstance(item, str) else json.dumps(item))
        for name, value in userdata.items()
        for item in (value if isinstance(value, list) else [value])
        if name.lower() not in taken and item is not None
    ]
    return f"{url.removesuffix('?')}{'&' if query else '?'}{urlencode(added)}" if added else url
