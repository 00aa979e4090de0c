"""Defines the settings under `[gateways.ocean]`."""

import os
import re
from fractions import Fraction
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt, model_validator

from aifu_server.model.errors import Misconfigured
from aifu_server.model.names import quote
from aifu_server.settings import MIB, Section

ADDRESS = "0x[0-9a-fA-F]{40}"
ZERO_ADDRESS = "0x" + "0" * 40

_CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def _matching(pattern: str, wording: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"should be {wording}")
        return text

    return AfterValidator(check)


_Address = Annotated[str, _matching(ADDRESS, "an address: 0x and 40 hex digits"), AfterValidator(str.lower)]
_Decrypter = Annotated[str, _matching(rf"\*|{ADDRESS}", 'an address, or "*" for anyone'), AfterValidator(str.lower)]
_Endpoint = Annotated[str, _matching(r"https?://[^\s/?#]+\S*", "an http:// or https:// URL")]
_BaseUrl = Annotated[
    str,
    _matching(r"https?://[^\s/?#]+[^\s?#]*", "an http:// or https:// URL without a query"),
    AfterValidator(lambda url: url.rstrip("/")),
]


class ChainSettings(Section):
    """Says how to reach one chain, and in which token fees are paid there."""

    chain_id: int = Field(gt=0, lt=2**63)
    rpc_url: _Endpoint = Field(repr=False)
    nft_factory: _Address | None = None
    fee_token: _Address = ZERO_ADDRESS


class Environment(Section):
    """Names the workflows that buyers may run in one compute environment, with its price and limits."""

    id: str = Field(min_length=1)
    workflows: list[str]
    description: str = ""
    price_per_minute: Annotated[str, _matching(r"[0-9]{1,20}(\.[0-9]{1,36})?", 'a decimal such as "0.5"')] = "0"
    max_jobs: PositiveInt = 10
    max_job_seconds: PositiveInt = 3600
    algorithm_publishers: list[_Address] = Field(default_factory=list)

    @property
    def price(self) -> Fraction:
        return Fraction(self.price_per_minute)


class OceanSettings(Section):
    """Holds the table `[gateways.ocean]`."""

    private_key: str | None = Field(default=None, repr=False)
    private_key_env: str | None = None
    metadata_cache_url: _BaseUrl
    public_url: _BaseUrl | None = None
    authorized_decrypters: list[_Decrypter] = Field(default_factory=list)
    ipfs_gateway: _BaseUrl | None = None
    arweave_gateway: _BaseUrl | None = None
    network_modules: list[str] = Field(default_factory=list)
    request_timeout_seconds: PositiveFloat = 10
    max_document_bytes: PositiveInt = MIB
    max_checksum_bytes: PositiveInt = 16 * MIB
    max_input_bytes: PositiveInt = 64 * MIB
    max_token_seconds: PositiveInt = 30 * 86_400
    chains: list[ChainSettings] = Field(min_length=1)
    environments: list[Environment] = Field(default_factory=list)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if (self.private_key is None) == (self.private_key_env is None):
            raise ValueError("needs exactly one of `private_key` and `private_key_env`")
        if len({chain.chain_id for chain in self.chains}) < len(self.chains):
            raise ValueError("has two `chains` with the same `chain_id`")
        if len({each.id for each in self.environments}) < len(self.environments):
            raise ValueError("has two `environments` with the same `id`")
        if any(each.price for each in self.environments) and ZERO_ADDRESS in {each.fee_token for each in self.chains}:
            raise ValueError("needs a `fee_token` on every chain, since an environment has a price")
        return self

    def secret(self) -> bytes:
        """Returns the private key. No error shows it, even if it was put in place of a variable's name."""
        key, text = "private_key", self.private_key
        if self.private_key_env is not None:
            key, text = "private_key_env", os.environ.get(self.private_key_env)
        name = quote(f"gateways.ocean.{key}")
        if text is None:
            raise Misconfigured(f"{name} names an environment variable that is not set.")
        found = re.fullmatch("(?:0[xX])?([0-9a-fA-F]{64})", text.strip())
        if not found or not 0 < int(found[1], 16) < _CURVE_ORDER:
            raise Misconfigured(f"{name} must give a secp256k1 key: 64 hex digits, with or without 0x.")
        return bytes.fromhex(found[1])
