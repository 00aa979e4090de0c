"""Defines the settings and loads them from `aifu.toml`. `AIFU_SECTION__KEY` variables override it, and flags both."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from aifu_server.authoring import Runs
from aifu_server.model.configuration import Variable, override
from aifu_server.model.configuration import read_section as read_section
from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.text import decode_file, parse_toml
from aifu_server.secret_settings import find_secrets

MIB = 1 << 20


class Section(BaseModel):
    """Is the base of every table of settings: it is immutable, converts no types, and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


class ServerSettings(Section):
    """Says where the server listens, and how clients and proxies reach it."""

    host: str = "127.0.0.1"
    port: int = Field(default=8443, ge=0, le=65535)
    public_url: str | None = Field(default=None, pattern=r"^https?://[^\s?#]+$")
    advertise: str | None = Field(default=None, pattern=r"^(https?://)?[^\s/?#@]+/?$")
    strict_prefix: bool = False
    standard_only: bool = False
    proxies: list[str] = []
    cors: list[str] = []
    drain_seconds: float = Field(default=25, ge=0)


class TlsSettings(Section):
    """Says whether the server uses TLS, and with which certificates."""

    enabled: bool = True
    names: list[str] = []
    cert: str | None = None
    key: str | None = None
    client_ca: str | None = None
    min_version: Literal["1.2", "1.3"] = "1.3"


class OidcSettings(Section):
    """Names the OpenID Connect issuer whose tokens are accepted."""

    issuer: str
    audience: str
    account_claim: str = "sub"


class AuthSettings(Section):
    """Says how clients may sign in."""

    schemes: list[Literal["digest", "basic", "bearer"]] = Field(default=["digest", "basic", "bearer"], min_length=1)
    digest_md5: bool = False
    anonymous: str | None = None
    oidc: OidcSettings | None = None


class OutboundSettings(Section):
    """Says which URLs besides public HTTPS ones a client may have the server call."""

    http: bool = False
    allow: list[str] = []


class StateSettings(Section):
    """Says where the state is stored, and how strictly SQLite syncs it to disk."""

    sync: Literal["full", "normal"] = "full"
    url: str | None = Field(default=None, repr=False)
    secret: str | None = Field(default=None, repr=False)
    lease_seconds: float = Field(default=15, ge=1, le=3600)


class LogSettings(Section):
    """Sets the log's format and level."""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Limits(Section):
    """Bounds the sizes, counts and times that clients may use."""

    message_bytes: PositiveInt = 64 * MIB
    file_bytes: PositiveInt = 4096 * MIB
    description_bytes: PositiveInt = 4 * MIB
    queue_messages: PositiveInt = 1024
    queue_bytes: PositiveInt = 256 * MIB
    unread_ports: Literal["hold", "drop"] = "hold"
    memory_bytes: PositiveInt = 512 * MIB
    waiting_calls: PositiveInt = 1024
    controllers: PositiveInt = 1000
    instances: PositiveInt = 10_000
    jobs: PositiveInt = 100_000
    stored_bytes: PositiveInt = 10 * 1024 * MIB
    idle_seconds: PositiveFloat = 86_400
    session_seconds: PositiveFloat = 30 * 86_400
    stall_seconds: PositiveFloat = 30


class JobSettings(Section):
    """Says how long ended jobs are kept."""

    keep_seconds: PositiveFloat = Field(default=7 * 86_400, le=1e9)


class StoreSettings(Section):
    """Names the installed packages, and the store's subfolders, that have modules."""

    imports: list[str] = Field(default=[], alias="import")


class ModuleSettings(Section):
    """Overrides how one module runs, and holds the module's own settings."""

    runs: Runs | None = None
    replicas: PositiveInt | None = None
    timeout: PositiveFloat | None = None
    batch: PositiveInt | None = None
    load_timeout: PositiveFloat | None = None
    retries: int | None = Field(default=None, ge=0)
    cpus: float | None = Field(default=None, ge=0)
    gpus: float | None = Field(default=None, ge=0)
    resources: dict[str, PositiveFloat] = {}
    settings: dict[str, Any] = {}


class RaySettings(Section):
    """Names the Ray cluster to join."""

    address: str | None = None


class TracingSettings(Section):
    """Says where OpenTelemetry spans are sent."""

    endpoint: str | None = Field(default=None, pattern=r"^https?://\S+$")


class Settings(Section):
    """Holds all the settings, with one field for each table of `aifu.toml`."""

    server: ServerSettings = Field(default_factory=ServerSettings)
    tls: TlsSettings = Field(default_factory=TlsSettings)
    auth: AuthSettings = Field(default_factory=AuthSettings)
    outbound: OutboundSettings = Field(default_factory=OutboundSettings)
    state: StateSettings = Field(default_factory=StateSettings)
    log: LogSettings = Field(default_factory=LogSettings)
    limits: Limits = Field(default_factory=Limits)
    jobs: JobSettings = Field(default_factory=JobSettings)
    store: StoreSettings = Field(default_factory=StoreSettings)
    ray: RaySettings = Field(default_factory=RaySettings)
    tracing: TracingSettings = Field(default_factory=TracingSettings)
    modules: dict[str, ModuleSettings] = {}
    gateways: dict[str, dict[str, object]] = {}
    """Holds each gateway's table unchecked, for that gateway to validate."""


def load_settings(
    file: Path, flags: Mapping[str, Any] | None = None, environment: Mapping[str, str] = os.environ
) -> Settings:
    """Loads the settings, or raises `Misconfigured` naming every wrong key. `flags` has keys like `server.port`."""
    settings = read_section(Settings, _gather(file, flags, environment), "")
    for name, module in settings.modules.items():
        module.settings.update(find_secrets(module.settings, f"modules.{name}.settings", file.parent))
    return settings


def state_settings(file: Path) -> StateSettings:
    """Loads `[state]` alone, so that a wrong key elsewhere does not keep an operator from the accounts."""
    return read_section(StateSettings, _gather(file, None, os.environ).get("state", {}), "state")


def _gather(file: Path, flags: Mapping[str, Any] | None, environment: Mapping[str, str]) -> dict[str, Any]:
    try:
        data = parse_toml(decode_file(file.read_bytes()))
    except FileNotFoundError:
        data = {}
    except Malformed as error:
        raise Misconfigured(f"{file}: {error.detail}") from None
    for name, text in sorted(environment.items()):
        keys = name.removeprefix("AIFU_").lower().split("__")
        # Compose passes an unset variable on as empty. For a module's own setting, empty text is a value.
        is_set = text.strip() or (keys[0] == "modules" and keys[2:-1][:1] == ["settings"])
        if name.startswith("AIFU_") and "__" in name and is_set:
            variable = Variable(text)
            variable.name = name
            override(data, keys, variable)
    for key, value in (flags or {}).items():
        if value not in (None, ""):
            override(data, key.split("."), value)
    return data
