"""Defines the settings under `[gateways.marketplace]`."""

from typing import Any, Literal, get_args

from pydantic import Field, PositiveInt

from aifu_server.gateways._access import Prefix, Secret, Url
from aifu_server.gateways._wiring import PortSetting
from aifu_server.settings import MIB, Section

GATEWAY = "marketplace"
KEY = f"gateways.{GATEWAY}"

Role = Literal["admin", "user", "publisher"]
ROLES = get_args(Role)


class InputSettings(PortSetting):
    """Maps a field of the payload to an input port, and limits its values."""

    default: Any = None
    link: bool = False
    max: float | None = None
    choices: list[Any] | None = Field(default=None, min_length=1)
    media_types: list[str] = Field(default=[])


class OutputSettings(PortSetting):
    """Maps an output port to a field of the response, which is inline or a link to S3."""

    s3: bool = False
    filename: str | None = Field(default=None, min_length=1)


class MethodSettings(Section):
    """Binds a method to a workflow, and lists the roles that may call it."""

    workflow: str
    inputs: dict[str, InputSettings]
    outputs: dict[str, OutputSettings]
    roles: list[Role] = Field(default=list(ROLES))


class MarketplaceSettings(Section):
    """Holds the table `[gateways.marketplace]`."""

    prefix: Prefix = "/marketplace"
    token: Secret = Field(repr=False)
    service: str
    code_prefix: str = Field(pattern="^[A-Z0-9]{1,8}$")
    api_version: str = "1.0.0"
    extra_type: str = "others"
    immediate_as_string: bool = False
    callback_url: Url | None = None
    storage_url: Url | None = None
    publisher_key: Secret | None = Field(default=None, repr=False)
    max_body_bytes: PositiveInt = MIB
    max_file_bytes: PositiveInt = 100 * MIB
    methods: dict[str, MethodSettings] = Field(default={})
