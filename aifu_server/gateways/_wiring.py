"""Checks at start-up what a gateway's settings say about workflows and ports."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import model_validator

from aifu_server.model.errors import Malformed, Misconfigured, NotFound
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.model.ports import port_named
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Section

T = TypeVar("T")


def wrong_setting(key: str, fault: str) -> Misconfigured:
    return Misconfigured(f"Wrong settings:\n  {key!r}: {fault}")


class PortSetting(Section):
    """Names the port that a table of settings is about. A bare name is short for `{ port = NAME }`."""

    port: str

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: object) -> object:
        return {"port": given} if isinstance(given, str) else given


class Wiring:
    """Looks up the ports that settings name in one workflow. Each `key` is the setting to blame for an error."""

    def __init__(self, catalogue: Catalogue, key: str, name: str) -> None:
        self.workflow = _looked_up(key, lambda: catalogue.shared(name))
        self._fed: dict[str, str] = {}

    def input(self, key: str, name: str) -> Port:
        port = _looked_up(key, lambda: port_named(self.workflow.graph.inputs, name, "input"))
        if port.name in self._fed:
            raise wrong_setting(key, f"Input {quote(port.name)} is already fed by {self._fed[port.name]!r}.")
        self._fed[port.name] = key
        return port

    def output(self, key: str, name: str) -> Port:
        return _looked_up(key, lambda: port_named(self.workflow.graph.outputs, name, "output"))

    def default(self, key: str, port: Port, value: Any) -> Any:
        """Converts a setting's JSON value to the port's plain value."""
        return _looked_up(key, lambda: port.from_json(value))

    def check_fed(self, key: str) -> None:
        """Raises `Misconfigured` if a required input has not been claimed by a call of `input`."""
        for port in self.workflow.graph.inputs:
            if not port.optional and port.name not in self._fed:
                raise wrong_setting(key, f"Nothing feeds the required input {quote(port.name)} ({port.type}). Map it.")


def _looked_up(key: str, find: Callable[[], T]) -> T:
    try:
        return find()
    except (NotFound, Malformed) as error:
        raise wrong_setting(key, error.detail.removesuffix(" Upload adds one.")) from None
