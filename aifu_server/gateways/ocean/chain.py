"""Reads blockchains over JSON-RPC."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from aifu_server.gateways.ocean import contracts
from aifu_server.gateways.ocean.abi import Event, Function
from aifu_server.gateways.ocean.crypto import from_hex, to_hex
from aifu_server.gateways.ocean.settings import ChainSettings, OceanSettings
from aifu_server.model.codec import JSON
from aifu_server.model.errors import AifuError, Unavailable
from aifu_server.security.outbound import Outbound, read_at_most
from aifu_server.settings import MIB

_REVERT_CODE = 3
_REVERT = re.compile("revert|invalid ?(opcode|jump|fe)|out ?of ?gas|evm error", re.I)
"""Recognises a reverted call by its message, since nodes share no error code for that."""


class _Log(NamedTuple):
    address: str
    topics: list[bytes]
    data: bytes


class Receipt:
    """Holds a transaction's outcome and its logs."""

    def __init__(self, fields: Any) -> None:
        self.succeeded: bool = int(fields["status"], 16) == 1
        self._logs = [
            _Log(log["address"].lower(), [from_hex(topic) for topic in log["topics"]], from_hex(log["data"]))
            for log in fields["logs"]
        ]

    def events(self, contract: str, *kinds: Event) -> Iterator[dict[str, Any]]:
        """Yields the events of these kinds from that contract only, since any other contract can imitate them."""
        for log in self._logs:
            for kind in kinds if log.address == contract else ():
                if fields := kind.read(log.topics, log.data):
                    yield fields


class Chain:
    """Queries one chain. None means that a thing is absent or a call reverted. An outage raises `Unavailable`."""

    def __init__(self, settings: ChainSettings, gateway: OceanSettings, outbound: Outbound) -> None:
        self.id = settings.chain_id
        self.fee_token = settings.fee_token
        self._settings = settings
        self._outbound = outbound
        self._seconds = gateway.request_timeout_seconds
        self._most_bytes = 4 * MIB + 2 * gateway.max_document_bytes  # a receipt may hold a document, in hex
        self._confirmed = False

    async def receipt(self, transaction: str) -> Receipt | None:
        answer = await self._request("eth_getTransactionReceipt", transaction)
        try:
            return None if answer["result"] is None else Receipt(answer["result"])
        except (KeyError, TypeError, ValueError, AttributeError):
            raise self._outage("gave no receipt that can be read") from None

    async def call(self, contract: str, function: Function, *arguments: Any) -> tuple[Any, ...] | None:
        answer = await self._request(
            "eth_call", {"to": contract, "data": to_hex(function.encode(*arguments))}, "latest"
        )
        error = answer.get("error")
        if isinstance(error, dict) and (error.get("code") == _REVERT_CODE or _REVERT.search(json.dumps(error))):
            return None
        try:
            result = from_hex(answer["result"])
        except (KeyError, ValueError, AttributeError):
            raise self._outage("did not run a call") from None
        return function.decode(result)

    async def state_of(self, nft: str) -> int | None:
        result = await self.call(nft, contracts.GET_METADATA)
        return result[2] if result else None

    async def owner_of(self, nft: str) -> str | None:
        result = await self.call(nft, contracts.OWNER_OF, 1)
        return result[0] if result else None

    async def has_datatoken(self, nft: str, datatoken: str) -> bool:
        return await self.call(nft, contracts.IS_DEPLOYED, datatoken) == (True,)

    async def factory_knows(self, nft: str) -> bool:
        factory = self._settings.nft_factory
        return factory is None or await self.call(factory, contracts.ERC721_LIST, nft) == (nft,)

    async def _request(self, method: str, *params: Any) -> dict[str, Any]:
        if not self._confirmed:
            said = (await self._post("eth_chainId")).get("result")
            if not (isinstance(said, str) and re.fullmatch(f"0x0*{self.id:x}", said.lower())):
                raise self._outage("does not report that chain id")
            self._confirmed = True
        return await self._post(method, *params)

    async def _post(self, method: str, *params: Any) -> dict[str, Any]:
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()
        try:
            async with self._outbound.request(
                "POST",
                self._settings.rpc_url,
                headers={"Content-Type": JSON},
                data=body,
                seconds=self._seconds,
                trusted=True,
            ) as response:
                text = await read_at_most(response.content.iter_any(), self._most_bytes)
            answer = json.loads(text) if response.status == 200 else None
        except AifuError:  # its message would show the URL, which often holds a key
            raise self._outage("cannot be reached") from None
        except (ValueError, RecursionError):
            answer = None
        if not isinstance(answer, dict):
            raise self._outage("does not answer in JSON-RPC")
        return answer if answer.get("error") is None else {"error": answer["error"]}

    def _outage(self, why: str) -> Unavailable:
        return Unavailable(f"The node of chain {self.id} {why}. Try again later.")
