"""Resolves a compute request's datasets and algorithm, with the checks that a quote and a start share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from aifu_server.gateways.ocean.algorithms import Program, Published, refusal_of
from aifu_server.gateways.ocean.assets import BadAsset, Offer
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fields import Did, Model, Object, Text, Transaction, dig
from aifu_server.gateways.ocean.files import source_at
from aifu_server.gateways.ocean.provider import Provider
from aifu_server.gateways.ocean.settings import Environment


class Entry(Model):
    """Names a dataset or an algorithm in a compute request."""

    document_id: Did | None = None
    service_id: Text | None = None
    transfer_tx_id: Transaction | None = None
    userdata: Object = Field(default_factory=dict)


class AlgorithmEntry(Entry):
    """Names a published algorithm, or describes an unpublished one in `meta`."""

    meta: Object = Field(default_factory=dict)
    algocustomdata: Any = None


@dataclass(frozen=True)
class Item:
    """Holds an entry with its service and its files. `where` is its name in errors."""

    where: str
    entry: Entry
    offer: Offer
    files: list[Any] = field(repr=False)


@dataclass(frozen=True)
class Proposal:
    """Holds the datasets and the algorithm of a request that has passed the checks."""

    datasets: list[Item]
    algorithm: Item | None
    """It is None for an unpublished algorithm."""
    program: Program


async def propose(
    provider: Provider, datasets: Sequence[Entry], algorithm: AlgorithmEntry, environment: Environment, consumer: str
) -> Proposal:
    items = [
        await _resolve(provider, f"datasets[{index}]" if index else "dataset", entry, consumer)
        for index, entry in enumerate(datasets)
    ]
    item = published = None
    if algorithm.meta:
        if algorithm.meta.get("rawcode") or algorithm.meta.get("url"):
            raise Denied({"algorithm": "code_not_accepted"})
        container = algorithm.meta.get("container")
    else:
        item = await _resolve(provider, "algorithm", algorithm, consumer)
        published = await _published(provider, item)
        container = published.container
    publishers = environment.algorithm_publishers
    if publishers and not (published and published.owner in publishers):
        raise Denied({"algorithm": "publisher_not_allowed"})
    program = provider.programs.find(container, environment.id, "algorithm.container")
    for each in items:
        if each.offer.type == "compute" and (code := refusal_of(each.offer.entry.get("compute"), program, published)):
            raise Denied({each.where: code})
    return Proposal(items, item, program)


async def _resolve(provider: Provider, where: str, entry: Entry, consumer: str) -> Item:
    if entry.document_id is None:
        raise Denied({f"{where}.documentId": "missing"})
    if entry.service_id is None:
        raise Denied({f"{where}.serviceId": "missing"})
    try:
        offer = await provider.cache.offer(entry.document_id, entry.service_id)
        if offer.type not in ("access", "compute"):
            raise Denied({f"{where}.serviceId": "service_not_access_compute"})
        if where == "dataset" and offer.type != "compute":
            raise Denied({f"{where}.serviceId": "main_service_compute"})
        return Item(where, entry, offer, await provider.admit(offer, consumer, for_compute=True))
    except BadAsset as error:
        raise Denied({f"{where}.{error.field}" if error.field else where: error.code}) from None


async def _published(provider: Provider, item: Item) -> Published:
    asset = item.offer.asset
    if dig(asset.ddo, "metadata", "type") != "algorithm":
        raise Denied({"algorithm": "not_algo"})
    checksums = []
    for index in range(len(item.files)):
        try:
            facts = await provider.files.probe(source_at(item.files, index), item.entry.userdata, checksum=True)
        except Denied:
            facts = {}
        if "checksum" not in facts:
            raise Denied({"algorithm": "file_unavailable"})
        checksums.append(facts["checksum"])
    container = dig(asset.ddo, "metadata", "algorithm", "container")
    return Published(asset.did, await asset.chain.owner_of(asset.nft), "".join(checksums), container)
