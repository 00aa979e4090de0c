"""Defines the settings under `[gateways.vesta]`."""

import re
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveInt

from aifu_server.gateways._access import Prefix, Secret, Url, is_url
from aifu_server.gateways._wiring import PortSetting
from aifu_server.settings import MIB, Section

GATEWAY = "vesta"
KEY = f"gateways.{GATEWAY}"

STORAGE_ID = "{storage_doc_id}"
ANNOTATIONS_ID = "{ann_doc_id}"

_NO_CONTENT = ",204"


def _containing(placeholder: str) -> AfterValidator:
    def check(template: str) -> str:
        if placeholder not in template:
            raise ValueError(f"should hold {placeholder}")
        return template

    return AfterValidator(check)


def _time(text: str) -> str:
    if text and not (re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", text) and datetime.fromisoformat(text)):
        raise ValueError("should have the form YYYY-MM-DDThh:mm:ssZ")
    return text


def _page(text: str) -> str:
    if text and not is_url(text) and not re.fullmatch(r".*, *[2-5][0-9][0-9]", text, re.DOTALL):
        raise ValueError('should be an http:// or https:// URL, or "TEXT,STATUS" with a status from 200 to 599')
    return text


_Page = Annotated[str, AfterValidator(_page)]


class Info(Section):
    """Holds what a service reports to the CANARIE registry."""

    name: str | None = None
    synopsis: str = ""
    institution: str = ""
    releaseTime: Annotated[str, AfterValidator(_time)] = ""
    supportEmail: str = ""
    category: str = ""
    researchSubject: str = ""
    tags: str = ""


class Pages(Section):
    """Gives each of a service's pages as a URL or as `TEXT,STATUS`. An empty one shows the service's info."""

    home: _Page = ""
    doc: _Page = ""
    releasenotes: _Page = ""
    support: _Page = ""
    source: Annotated[_Page, AfterValidator(lambda text: text or _NO_CONTENT)] = _NO_CONTENT
    tryme: _Page = ""
    licence: _Page = ""
    provenance: _Page = ""


class InputSettings(PortSetting):
    """Maps a parameter to an input port."""

    default: Any = None


class ServiceSettings(Section):
    """Binds a VESTA service to a workflow."""

    workflow: str
    document: str | None = None
    inputs: dict[str, InputSettings] = Field(default={})
    outputs: dict[str, str] = Field(default={})
    annotations: str | None = None
    version: str = "0.1.0"
    annotation_id: str | None = None
    retries: NonNegativeInt = 0
    retry_delay: float = Field(default=180, ge=0, le=1e9)
    info: Info = Field(default_factory=Info)
    pages: Pages = Field(default_factory=Pages)


class VestaSettings(Section):
    """Holds the table `[gateways.vesta]`."""

    prefix: Prefix = "/vesta"
    tokens: dict[str, Secret] = Field(default={}, repr=False)
    anonymous: bool = False
    public_status: bool = False
    storage_url: Annotated[Url, _containing(STORAGE_ID)] | None = None
    annotations_url: Annotated[Url, _containing(ANNOTATIONS_ID)] | None = None
    result_ttl: float = Field(default=7200, gt=0, le=1e9)
    max_body_bytes: PositiveInt = MIB
    max_file_bytes: PositiveInt = 100 * MIB
    services: dict[str, ServiceSettings] = Field(default={})
