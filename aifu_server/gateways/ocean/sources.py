"""Validates the five kinds of file object, which say where an asset's file comes from."""

import json
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from aifu_server.gateways.ocean.errors import Invalid
from aifu_server.gateways.ocean.fields import Address, Model, Text, Whole, required, text_like, validate

_LONGEST_ABI = 8192

_Id = Annotated[str, text_like("[A-Za-z0-9_-]+", "letters, digits, _ and -")]


def _merged(headers: Any) -> Any:
    """Merges headers that come as a list of objects, as some publishers write them."""
    if isinstance(headers, list) and all(isinstance(each, dict) for each in headers):
        return {name: value for each in headers for name, value in each.items()}
    return headers


_Headers = Annotated[dict[str, Annotated[str, text_like(".*", "a string")]], BeforeValidator(_merged)]


class Url(Model):
    """Names a file that is fetched over HTTP."""

    url: str
    method: Text = "GET"
    headers: _Headers = Field(default_factory=dict)


class Ipfs(Model):
    """Names a file on IPFS."""

    hash: _Id


class Arweave(Model):
    """Names a file on Arweave."""

    transaction_id: _Id


class Graphql(Model):
    """Names the result of a GraphQL query."""

    url: str
    query: str
    headers: _Headers = Field(default_factory=dict)


class _Parameter(Model):
    name: str = ""
    type: str
    components: list["_Parameter"] = Field(default_factory=list)

    @property
    def canonical(self) -> str:
        if not self.type.startswith("tuple"):
            return self.type
        return f"({','.join(each.canonical for each in self.components)}){self.type.removeprefix('tuple')}"


class _Abi(Model):
    name: Annotated[str, text_like(r"[A-Za-z_$][A-Za-z0-9_$]*", "a function's name")]
    type: Literal["function"] = "function"
    state_mutability: str
    inputs: list[_Parameter] = Field(default_factory=list)
    outputs: list[_Parameter] = Field(default_factory=list)


def _one_function(abi: Any) -> Any:
    if len(json.dumps(abi)) > _LONGEST_ABI:
        raise ValueError(f"at most {_LONGEST_ABI} characters long")
    return abi[0] if isinstance(abi, list) and len(abi) == 1 else abi


def _read_only(abi: _Abi) -> _Abi:
    if abi.state_mutability not in ("view", "pure"):
        raise ValueError("a view or pure function")
    return abi


class Contract(Model):
    """Names the result of a contract's read-only function."""

    address: Address
    chain_id: Whole
    abi: Annotated[_Abi, BeforeValidator(_one_function), AfterValidator(_read_only)]


Source = Url | Ipfs | Arweave | Graphql | Contract

_KINDS: dict[str, type[Source]] = {
    "url": Url,
    "ipfs": Ipfs,
    "arweave": Arweave,
    "graphql": Graphql,
    "smartcontract": Contract,
}


def type_of(file: Any) -> str:
    """Returns a file object's type, or an empty string if it is not a known one."""
    name = file.get("type") if isinstance(file, dict) else None
    return name if isinstance(name, str) and name in _KINDS else ""


def read_source(file: Any) -> Source:
    """Validates a file object, or raises `Invalid`."""
    if name := type_of(file):
        return validate(_KINDS[name], file)
    if isinstance(file, dict) and file.get("type"):
        raise Invalid({"type": f"The type field must be one of {', '.join(_KINDS)}."})
    raise Invalid(required("type"))
