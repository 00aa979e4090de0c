"""Serves the routes that inspect an asset's files, quote a price and download a file."""

import asyncio
import time
from typing import Any

import orjson
from aiohttp import hdrs
from pydantic import Field

from aifu_server.gateways.ocean.calls import Call
from aifu_server.gateways.ocean.crypto import checksummed
from aifu_server.gateways.ocean.errors import Denied, Invalid
from aifu_server.gateways.ocean.fields import Address, Did, Model, Moment, Object, Text, Transaction, Whole, required
from aifu_server.gateways.ocean.files import Unreachable, source_at
from aifu_server.gateways.ocean.orders import BadOrder, check_order
from aifu_server.gateways.ocean.quotes import check_future, quote_for
from aifu_server.gateways.ocean.sources import Arweave, Ipfs, read_source, type_of

_PROBES_AT_ONCE = 8


class _Probe(Model):
    checksum: Any = None
    userdata: Object = Field(default_factory=dict)

    @property
    def hashed(self) -> bool:
        return bool(self.checksum) and str(self.checksum).lower() not in ("0", "false")


class _AssetProbe(_Probe):
    did: Did
    service_id: Text


async def fileinfo(call: Call) -> Any:
    if call.fields.has("did"):
        return await _asset_info(call, call.fields.read(_AssetProbe))
    if not call.fields.has("type"):
        raise Invalid(required("did", "type"))
    given, file = call.fields.read(_Probe), call.fields.values
    try:
        return [_info(0, file, await call.provider.files.probe(read_source(file), given.userdata, given.hashed))]
    except Unreachable:
        return [_info(0, file, None)]


async def _asset_info(call: Call, given: _AssetProbe) -> list[dict[str, Any]]:
    provider = call.provider
    files = (await provider.cache.offer(given.did, given.service_id)).files(provider.key)

    async def info(index: int) -> dict[str, Any]:
        try:
            facts = await provider.files.probe(source_at(files, index), given.userdata, given.hashed)
        except Denied:
            return _info(index, files[index], None)
        # A name, such as an IPFS hash, can be all that it takes to fetch the file unpaid.
        return _info(index, files[index], facts | {"filename": ""})

    found = []
    for start in range(0, len(files), _PROBES_AT_ONCE):
        found += await asyncio.gather(*map(info, range(len(files))[start : start + _PROBES_AT_ONCE]))
    return found


def _info(index: int, file: Any, facts: dict[str, str] | None) -> dict[str, Any]:
    return {"index": index, "valid": facts is not None, "type": type_of(file), **(facts or {})}


class _Service(Model):
    document_id: Did
    service_id: Text
    consumer_address: Address
    userdata: Object = Field(default_factory=dict)


class _Initialize(_Service):
    file_index: Whole | None = None
    transfer_tx_id: Transaction | None = None
    environment: Text | None = None
    valid_until: Moment | None = None


async def initialize(call: Call) -> Any:
    provider, given = call.provider, call.fields.read(_Initialize)
    offer, consumer = await provider.cache.offer(given.document_id, given.service_id), given.consumer_address
    files = await provider.admit(offer, consumer, for_compute=offer.type == "compute")
    environment, until = None, 0
    if offer.type == "compute":
        if given.environment is None:
            raise Denied("Use the initializeCompute endpoint to initialize compute jobs.")
        environment = provider.programs.environment(given.environment)
        until = int(time.time()) + environment.max_job_seconds if given.valid_until is None else given.valid_until
        check_future(until)
    quote = await quote_for(provider.key, offer, consumer, given.transfer_tx_id, environment, until)
    if "providerFee" not in quote:
        return quote
    if given.file_index is not None:
        await provider.files.probe(source_at(files, given.file_index), given.userdata)
    nonce = orjson.Fragment(await provider.nonces.last(consumer))
    return quote | {"nonce": nonce, "computeAddress": checksummed(provider.key.address)}


class _Download(_Service):
    file_index: Whole
    transfer_tx_id: Transaction


async def download(call: Call) -> Any:
    provider, given = call.provider, call.read_signed(_Download)
    consumer, transaction = given.consumer_address, given.transfer_tx_id
    await provider.nonces.spend(await call.claim(consumer, "documentId"))
    offer = await provider.cache.offer(given.document_id, given.service_id)
    files = await provider.admit(offer, consumer, for_compute=False)
    if offer.type != "access":
        raise Denied(f"Service with index={offer.id} is not an access service.")
    try:
        await check_order(offer, transaction, consumer, provider.key.address)
    except BadOrder as reason:
        raise Denied(f"Order with tx_id {transaction} could not be validated due to error: {reason}") from None
    source = source_at(files, given.file_index)
    async with provider.files.open(source, given.userdata, call.ctx.request.headers.get(hdrs.RANGE, "")) as file:
        name = "" if isinstance(source, Ipfs | Arweave) else file.name  # that name is the file's address
        return await call.send(file, name, f"file{given.file_index}")
