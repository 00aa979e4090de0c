"""Resolves a DID to an asset and its services. A DDO is untrusted, so a field that cannot be read grants nothing."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.crypto import Key, did_of, from_hex
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fields import dig, writable
from aifu_server.gateways.ocean.settings import ADDRESS, OceanSettings
from aifu_server.model.codec import read_fields
from aifu_server.model.errors import AifuError, Malformed, TooLarge, Unavailable
from aifu_server.security.outbound import Outbound

_ACTIVE_OR_UNLISTED = (0, 5)


class BadAsset(Denied):
    """Refuses an asset. The compute routes report `code` under `field`, and the other routes report the text."""

    def __init__(self, text: str, code: str, field: str = "") -> None:
        super().__init__(text)
        self.code = code
        self.field = field


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def addresses(value: Any) -> list[str]:
    return [str(each).lower() for each in as_list(value)]


@dataclass(frozen=True)
class Asset:
    """Holds a published asset's DDO, which is its metadata document, and where its NFT is."""

    did: str
    chain: Chain
    nft: str
    ddo: dict[str, Any]

    async def check_consumable(self) -> None:
        if not (
            dig(self.ddo, "metadata")
            and dig(self.ddo, "nft", "state") in _ACTIVE_OR_UNLISTED
            and await self.chain.state_of(self.nft) in _ACTIVE_OR_UNLISTED
            and await self.chain.factory_knows(self.nft)
        ):
            raise BadAsset("Asset is not consumable.", "not_consumable")

    def check_credentials(self, consumer: str) -> None:
        allow, deny = (as_list(dig(self.ddo, "credentials", name)) for name in ("allow", "deny"))
        if _names(deny, consumer):
            code = "CREDENTIAL_IN_DENY_LIST"
        elif allow and not _names(allow, consumer):
            code = "CREDENTIAL_NOT_IN_ALLOW_LIST"
        else:
            return
        text = f"Error: Access to asset {self.did} was denied with code: ConsumableCodes.{code}."
        raise BadAsset(text, "access_denied")


def _names(entries: list[Any], consumer: str) -> bool:
    return any(dig(each, "type") == "address" and consumer in addresses(dig(each, "values")) for each in entries)


@dataclass(frozen=True)
class Offer:
    """Holds one of an asset's services."""

    asset: Asset
    index: int
    id: str
    type: Any
    datatoken: str
    timeout: int
    entry: dict[str, Any] = field(repr=False)

    @property
    def chain(self) -> Chain:
        return self.asset.chain

    def files(self, key: Key) -> list[Any]:
        """Decrypts the file objects. The addresses in them must be this service's, so copied ciphertext is refused."""
        try:
            plain = writable(read_fields(key.decrypt(from_hex(str(self.entry.get("files"))))))
        except (ValueError, Malformed):
            plain = None
        files = dig(plain, "files")
        bound = (_address(dig(plain, "datatokenAddress")), _address(dig(plain, "nftAddress")))
        if bound != (self.datatoken, self.asset.nft) or not isinstance(files, list):
            raise BadAsset("Unable to get dataset files", "compute_services_not_in_same_provider", "serviceId")
        return files


class MetadataCache:
    """Looks assets up in Ocean's metadata cache (Aquarius)."""

    def __init__(self, settings: OceanSettings, chains: Mapping[int, Chain], outbound: Outbound) -> None:
        self._settings = settings
        self._chains = chains
        self._outbound = outbound

    async def offer(self, did: str, service_id: str) -> Offer:
        asset = await self._asset(did)
        for index, entry in enumerate(as_list(asset.ddo.get("services"))):
            if dig(entry, "id") is not None and str(entry["id"]) == service_id:
                datatoken, timeout = _address(entry.get("datatokenAddress")), _whole(entry.get("timeout"))
                if datatoken and timeout is not None:
                    return Offer(asset, index, service_id, entry.get("type"), datatoken, timeout, entry)
                break
        raise BadAsset("Invalid serviceId.", "not_found", "serviceId")

    async def _asset(self, did: str) -> Asset:
        ddo = await self._fetch(did)
        nft, chain = _address(ddo.get("nftAddress")), self._chains.get(_whole(ddo.get("chainId")) or 0)
        if not (nft and chain and ddo.get("id") == did == did_of(nft, chain.id)):
            raise BadAsset("Cannot resolve DID", "did_not_found", "documentId")
        return Asset(did, chain, nft, ddo)

    async def _fetch(self, did: str) -> dict[str, Any]:
        """Returns the DDO, or an empty dict if there is none or it is too large."""
        settings = self._settings
        url = f"{settings.metadata_cache_url}/api/aquarius/assets/ddo/{did}"
        try:
            fetched = await self._outbound.fetch(
                url, limit=settings.max_document_bytes, seconds=settings.request_timeout_seconds, trusted=True
            )
            ddo = json.loads(fetched.body)
        except AifuError as error:
            if isinstance(error, TooLarge) or error.extra.get("status") == 404:
                return {}
            raise Unavailable("The metadata cache is not answering. Try again later.") from None
        except (ValueError, RecursionError):
            ddo = None
        if not isinstance(ddo, dict):
            raise Unavailable("The metadata cache did not answer with a DDO. Try again later.")
        return ddo


def _address(value: Any) -> str | None:
    return value.lower() if isinstance(value, str) and re.fullmatch(ADDRESS, value) else None


def _whole(value: Any) -> int | None:
    return int(value) if re.fullmatch("[0-9]{1,78}", str(value)) else None
