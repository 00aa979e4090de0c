"""Works out what a client must still pay for a service."""

import time
from typing import Any

from aifu_server.gateways.ocean.assets import Offer
from aifu_server.gateways.ocean.crypto import Key
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fees import price, quote
from aifu_server.gateways.ocean.orders import BadOrder, check_order
from aifu_server.gateways.ocean.settings import Environment


def check_future(until: int) -> None:
    if until <= time.time():
        raise Denied("The validUntil value is not correct.")


async def quote_for(
    key: Key,
    offer: Offer,
    consumer: str,
    transaction: str | None,
    environment: Environment | None = None,
    until: int = 0,
    *,
    priced: bool = True,
) -> dict[str, Any]:
    """Returns `validOrder` if all is paid, a fee if the client must order, or both if it can reuse that order.

    Without an environment the quote is for a download. Of a job's assets, only the first dataset is `priced`.
    """
    charged = environment if priced else None
    reusable = {}
    try:
        order = await check_order(offer, transaction, consumer, key.address) if transaction else None
    except BadOrder:
        order = None
    if order:
        if charged is None or await order.fee.pays(offer.chain, charged, until):
            return {"validOrder": transaction}
        reusable = {"validOrder": order.original}
    amount = await price(offer.chain, charged, until) if charged else 0
    return reusable | quote(key, offer, environment.id if environment else None, until, amount)
