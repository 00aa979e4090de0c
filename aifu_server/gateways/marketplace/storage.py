"""Calls the marketplace's storage API, which presigns every link to its S3 bucket."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any
from urllib.parse import quote as percent_encode

import aiohttp
import orjson

from aifu_server.gateways.marketplace.settings import MarketplaceSettings
from aifu_server.model.codec import JSON
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import AifuError, FetchFailed
from aifu_server.security.outbound import Outbound, read_at_most
from aifu_server.settings import MIB

_ANSWER_SECONDS = 10
_SLOWEST_BYTES_A_SECOND = 1 << 17

log = logging.getLogger("aifu.marketplace")


class Storage:
    """Uploads, links and deletes files. It raises only `FetchFailed`, with no URL, so clients may see the message."""

    def __init__(self, outbound: Outbound, config: MarketplaceSettings) -> None:
        self._outbound = outbound
        self._base = (config.storage_url or "").rstrip("/")
        self._headers = {"x-publisher-key": config.publisher_key or "", "Accept": JSON}

    async def upload_link(self, filename: str) -> tuple[str, str]:
        """Returns the URL to upload a file to, and the key that the file will have."""
        url, key = await self._presign("upload", "", {"s3Key": filename}, "presignedUrl", "key")
        return url, key

    async def download_link(self, key: str) -> str:
        (url,) = await self._presign("download", f"?s3Key={percent_encode(key, safe='')}", None, "url")
        return url

    async def put(self, url: str, data: bytes, media: str) -> None:
        seconds = _ANSWER_SECONDS + len(data) / _SLOWEST_BYTES_A_SECOND
        async with self._request("Uploading", "PUT", url, headers={"Content-Type": media}, data=data, seconds=seconds):
            pass

    async def delete(self, keys: Collection[str]) -> list[str]:
        """Tries to delete each object, and returns the keys of those that it could not."""

        async def deleted(key: str) -> bool:
            try:
                async with self._call("Deleting", "/delete", {"s3Key": key}):
                    return True
            except FetchFailed:
                return False

        outcomes = await asyncio.gather(*map(deleted, keys))
        return [key for key, gone in zip(keys, outcomes, strict=True) if not gone]

    async def _presign(self, direction: str, query: str, body: dict[str, str] | None, *wanted: str) -> list[str]:
        step = f"Presigning the {direction}"
        async with self._call(step, f"/presigned-{direction}{query}", body) as response:
            answer = read_json(await read_at_most(response.content.iter_any(), MIB))
        match answer:
            case {"code": 0 as code, "data": dict(data)} if code is not False:
                values = [data.get(name, "") for name in wanted]
                if all(value and isinstance(value, str) for value in values):
                    return values
        raise _failed(f"{step} failed: the storage API refused, or left out {' or '.join(wanted)}.")

    def _call(
        self, step: str, path: str, body: dict[str, str] | None
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        if body is None:
            return self._request(step, "GET", self._base + path, headers=self._headers)
        headers = self._headers | {"Content-Type": JSON}
        return self._request(step, "POST", self._base + path, headers=headers, data=orjson.dumps(body))

    @asynccontextmanager
    async def _request(
        self, step: str, method: str, url: str, seconds: float = _ANSWER_SECONDS, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            async with self._outbound.request(
                method, url, seconds=seconds, redirects=False, trusted=True, **options
            ) as response:
                if 200 <= response.status < 300:
                    yield response
                    return
        except AifuError as error:
            raise _failed(f"{step} failed: there was no usable answer.", error.detail) from None
        raise _failed(f"{step} failed with status {response.status}.")


def _failed(reason: str, cause: str = "") -> FetchFailed:
    log.warning("%s %s", reason, cause)
    return FetchFailed(reason)
