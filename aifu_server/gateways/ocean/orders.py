"""Checks that a transaction is a valid order for a service."""

import time
from dataclasses import dataclass

from aifu_server.gateways.ocean.assets import Offer
from aifu_server.gateways.ocean.chain import Receipt
from aifu_server.gateways.ocean.contracts import ORDER_REUSED, ORDER_STARTED, PROVIDER_FEE
from aifu_server.gateways.ocean.crypto import to_hex
from aifu_server.gateways.ocean.fees import Fee, own_fee

_ONE_DATATOKEN = 10**18


class BadOrder(Exception):
    """Says why a transaction is not a valid order."""


@dataclass(frozen=True)
class Order:
    """Holds an order that has been checked, and the fee that it paid."""

    transaction: str
    original: str
    """Names the transaction that spent the datatoken: this one, or the one that it reuses."""
    fee: Fee


async def check_order(offer: Offer, transaction: str, consumer: str, gateway: str) -> Order:
    """Returns the order. Raises `BadOrder`, or `Unavailable` if the chain cannot be read."""
    datatoken = offer.datatoken
    original = transaction = "0x" + transaction.lower().removeprefix("0x")
    if not await offer.chain.has_datatoken(offer.asset.nft, datatoken):
        raise BadOrder("The service's datatoken does not belong to the asset's NFT.")
    receipt = await _succeeded(offer, transaction)
    fees = (own_fee(event, gateway, offer) for event in receipt.events(datatoken, PROVIDER_FEE))
    if (fee := next(filter(None, fees), None)) is None:
        raise BadOrder("It carries no fee that this provider quoted for this service.")
    if reuse := next(receipt.events(datatoken, ORDER_REUSED), None):
        original = to_hex(reuse["orderTxId"])
        receipt = await _succeeded(offer, original)
    started = [
        event
        for event in receipt.events(datatoken, ORDER_STARTED)
        if event["serviceIndex"] == offer.index and event["amount"] >= _ONE_DATATOKEN
    ]
    if not started:
        raise BadOrder("It spent no datatoken on this service.")
    times = [event["timestamp"] for event in started if consumer in (event["consumer"], event["payer"])]
    if not times:
        raise BadOrder("This address is neither its consumer nor its payer.")
    # Expiry counts from the original order, since a reuse costs no datatoken and must not renew it.
    if offer.timeout and int(time.time()) - max(times) > offer.timeout:
        raise BadOrder("It has expired.")
    return Order(transaction, original, fee)


async def _succeeded(offer: Offer, transaction: str) -> Receipt:
    receipt = await offer.chain.receipt(transaction)
    if receipt is None:
        raise BadOrder(f"The chain has no transaction {transaction}.")
    if not receipt.succeeded:
        raise BadOrder(f"The transaction {transaction} failed.")
    return receipt
