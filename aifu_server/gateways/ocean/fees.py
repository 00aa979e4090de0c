"""Prices, signs and verifies provider fees."""

import json
import math
import time
from dataclasses import dataclass
from typing import Any

from aifu_server.gateways.ocean import contracts
from aifu_server.gateways.ocean.assets import Offer
from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.crypto import Key, checksummed, digest_of, from_hex, recover, to_hex
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.settings import Environment


@dataclass(frozen=True)
class Fee:
    """Holds a provider fee, in the fields whose signature the datatoken contract checks."""

    address: str
    token: str
    amount: int
    data: bytes
    valid_until: int

    @property
    def digest(self) -> bytes:
        numbers = self.amount.to_bytes(32) + self.valid_until.to_bytes(32)
        return digest_of(self.data + from_hex(self.address) + from_hex(self.token) + numbers)

    @property
    def terms(self) -> dict[str, Any]:
        try:
            terms = json.loads(self.data)
        except (ValueError, RecursionError):
            return {}
        return terms if isinstance(terms, dict) else {}

    def signed(self, key: Key) -> dict[str, Any]:
        signature = key.sign(self.digest)
        return {
            "providerFeeAddress": checksummed(self.address),
            "providerFeeToken": checksummed(self.token),
            "providerFeeAmount": str(self.amount),
            "providerData": to_hex(self.data),
            "v": signature[64],
            "r": to_hex(signature[:32]),
            "s": to_hex(signature[32:64]),
            "validUntil": self.valid_until,
        }

    async def pays(self, chain: Chain, environment: Environment, until: int) -> bool:
        """Returns True if this fee pays for the environment from now until `until`."""
        return (
            self.terms.get("environment") == environment.id
            and self.token == chain.fee_token
            and time.time() < until <= self.valid_until
            and self.amount >= await price(chain, environment, until)
        )


def quote(key: Key, offer: Offer, environment: str | None = None, until: int = 0, amount: int = 0) -> dict[str, Any]:
    """Returns the datatoken and the signed fee that a client needs to place an order."""
    datatoken = checksummed(offer.datatoken)
    terms = {"environment": environment, "timestamp": time.time(), "dt": datatoken, "id": offer.id}
    fee = Fee(key.address, offer.chain.fee_token, amount, json.dumps(terms, separators=(",", ":")).encode(), until)
    return {"datatoken": datatoken, "providerFee": fee.signed(key)}


def own_fee(event: dict[str, Any], gateway: str, offer: Offer) -> Fee | None:
    """Returns the fee in a ProviderFee event if the gateway quoted it for this service, or None."""
    fee = Fee(event["address"], event["token"], event["amount"], event["data"], event["validUntil"])
    if fee.address != gateway or recover(fee.digest, event["r"] + event["s"] + bytes([event["v"]])) != gateway:
        return None
    return fee if (str(fee.terms.get("dt")).lower(), str(fee.terms.get("id"))) == (offer.datatoken, offer.id) else None


async def price(chain: Chain, environment: Environment, until: int) -> int:
    """Returns the environment's price from now until `until`, in the fee token's base units."""
    if not environment.price:
        return 0
    decimals = await chain.call(chain.fee_token, contracts.DECIMALS)
    if decimals is None:
        raise Denied(f"The fee token of chain {chain.id} is no ERC-20. The operator must mend `fee_token`.")
    unit: int = 10 ** decimals[0]
    return math.ceil(environment.price * (until - int(time.time())) / 60 * unit)
