"""Serves the compute routes that list environments, quote a price and start a job."""

import os
import platform
from typing import Any

from aiohttp import web
from pydantic import Field

from aifu_server.gateways.ocean import inputs
from aifu_server.gateways.ocean.calls import Call
from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.crypto import checksummed
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fields import Address, Model, Moment, Text, Whole
from aifu_server.gateways.ocean.orders import BadOrder, Order, check_order
from aifu_server.gateways.ocean.proposals import AlgorithmEntry, Entry, Item, propose
from aifu_server.gateways.ocean.provider import Provider
from aifu_server.gateways.ocean.quotes import check_future, quote_for
from aifu_server.gateways.ocean.results import Status
from aifu_server.gateways.ocean.routes.jobs import described
from aifu_server.gateways.ocean.settings import Environment
from aifu_server.web.http.responses import json_response

_MOST_DATASETS = 64  # each costs several calls to the chain, and a quote needs no signature


class _Environments(Model):
    chain_id: Whole | None = None


async def environments(call: Call) -> Any:
    provider, given = call.provider, call.fields.read(_Environments)
    busy = await provider.jobs.busy_environments()
    listed = {
        str(chain.id): [_environment(provider, chain, each, busy) for each in provider.settings.environments]
        for chain in provider.chains.values()
    }
    return next(iter(listed.values())) if given.chain_id is None else listed


def _environment(provider: Provider, chain: Chain, environment: Environment, busy: list[str]) -> dict[str, Any]:
    return {
        "id": environment.id,
        "desc": environment.description,
        "priceMin": float(environment.price),
        "feeToken": checksummed(chain.fee_token),
        "consumerAddress": checksummed(provider.key.address),
        "currentJobs": busy.count(environment.id),
        "maxJobs": environment.max_jobs,
        "maxJobDuration": environment.max_job_seconds,
        "nCPU": os.cpu_count() or 0,
        "cpuType": platform.machine(),
        "nGPU": 0,
        "gpuType": "",
        "ramGB": 0,
        "diskGB": 0,
        "workflows": [
            {
                "name": program.workflow.name,
                "checksum": program.checksum,
                "inputs": [port.name for port in program.workflow.graph.inputs],
                "outputs": [port.name for port in program.workflow.graph.outputs],
            }
            for program in provider.programs.offered(environment.id)
        ],
    }


async def validate_container(call: Call) -> web.Response:
    call.provider.programs.find(call.fields.values, None)
    return json_response(call.fields.as_json())


class _Compute(Model):
    env: Text
    valid_until: Moment


class _Initialize(Model):
    datasets: list[Entry] = Field(min_length=1, max_length=_MOST_DATASETS)
    algorithm: AlgorithmEntry
    compute: _Compute
    consumer_address: Address


async def initialize(call: Call) -> Any:
    provider, given = call.provider, call.fields.read(_Initialize)
    consumer, until = given.consumer_address, given.compute.valid_until
    environment = provider.programs.environment(given.compute.env)
    check_future(until)
    proposal = await propose(provider, given.datasets, given.algorithm, environment, consumer)

    async def quote(item: Item) -> dict[str, Any]:
        transaction, priced = item.entry.transfer_tx_id, item is proposal.datasets[0]
        return await quote_for(provider.key, item.offer, consumer, transaction, environment, until, priced=priced)

    quotes = {"datasets": [await quote(item) for item in proposal.datasets]}
    return {**quotes, "algorithm": await quote(proposal.algorithm)} if proposal.algorithm else quotes


class _Start(Model):
    dataset: Entry
    additional_datasets: list[Entry] = Field(default=[], max_length=_MOST_DATASETS - 1)
    algorithm: AlgorithmEntry
    environment: Text
    consumer_address: Address


async def start(call: Call) -> Any:
    if call.fields.has("additionalDatasets") and not isinstance(call.fields.values["additionalDatasets"], list):
        raise Denied({"additional_input": "invalid"})
    provider, given = call.provider, call.read_signed(_Start)
    consumer = given.consumer_address
    claim = await call.claim(consumer, "consumerAddress", "jobId", "dataset.documentId")
    # Check before spending the nonce: without a DID, another route's signature would pass with a far greater nonce.
    if given.dataset.document_id is None:
        raise Denied({"dataset.documentId": "missing"})
    await provider.nonces.spend(claim)
    environment = provider.programs.environment(given.environment)
    entries = [given.dataset, *given.additional_datasets]
    proposal = await propose(provider, entries, given.algorithm, environment, consumer)
    datasets, algorithm = proposal.datasets, proposal.algorithm

    agreement, *_ = [await _order(provider, item, consumer) for item in (*datasets, algorithm) if item]
    paid_until = agreement.fee.valid_until
    if not await agreement.fee.pays(datasets[0].offer.chain, environment, paid_until):
        raise Denied({"order": "fees_not_paid"})

    counts = [len(item.files) for item in datasets]
    values, places = inputs.assign(proposal.program.workflow.graph.inputs, counts, given.algorithm.algocustomdata)
    wanted = {port: (datasets[at].files[file], datasets[at].entry.userdata) for port, (at, file) in places.items()}
    job = await provider.jobs.start(
        consumer,
        environment,
        proposal.program,
        values,
        datasets=[item.offer.asset.did for item in datasets],
        algorithm=algorithm.offer.asset.did if algorithm else "raw",
        agreement=agreement.transaction,
        paid_until=paid_until,
        files=inputs.seal(provider.key, wanted),
    )
    return described(call, [job], Status.WARMING_UP)


async def _order(provider: Provider, item: Item, consumer: str) -> Order:
    transaction = item.entry.transfer_tx_id
    if item.where == "algorithm":
        fault = {"algorithm": "in_use_or_not_on_chain"}
    else:
        fault = (
            {f"{item.where}.serviceId": "order_invalid"} if transaction else {f"{item.where}.transferTxId": "missing"}
        )
    if transaction is None:
        raise Denied(fault)
    try:
        return await check_order(item.offer, transaction, consumer, provider.key.address)
    except BadOrder:
        raise Denied(fault) from None
