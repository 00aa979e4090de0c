"""Reads the settings of a module that are kept in a variable or a file: `{ from_env = … }` and `{ from_file = … }`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.names import quote
from aifu_server.model.text import decode_file


@dataclass(frozen=True)
class Secret:
    """Stands for a setting until its module is started, so that commands which run no module need no secrets."""

    key: str
    source: str | Path
    """A variable's name, or a file."""

    def read(self) -> str:
        if isinstance(self.source, str):
            if not (text := os.environ.get(self.source)):
                raise Misconfigured(f"{quote(self.key)} needs the variable {self.source}, which is unset or empty.")
            return text
        try:
            return decode_file(self.source.read_bytes()).removesuffix("\n")
        except (OSError, Malformed) as error:
            why = error.detail if isinstance(error, Malformed) else f"{error.strerror}."
            raise Misconfigured(f"{quote(self.key)} needs the file {self.source}. {why}") from None


def find_secrets(settings: Mapping[str, Any], key: str, home: Path) -> dict[str, Any]:
    """Returns a table with a `Secret` for each reference in it, at any depth. Relative paths start at `home`."""

    def found(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [found(each, key) for each in value]
        if not isinstance(value, dict):
            return value
        if value.keys() not in ({"from_env"}, {"from_file"}):
            return find_secrets(value, key, home)
        [(kind, source)] = value.items()
        if not (source and isinstance(source, str)):
            raise Misconfigured(f"Wrong settings:\n  {quote(f'{key}.{kind}')} should be text in quotes.")
        return Secret(key, source if kind == "from_env" else home / Path(source).expanduser())

    return {name: found(value, f"{key}.{name}") for name, value in settings.items()}


def read_secrets(value: Any) -> Any:
    """Returns the value with its text in place of each `Secret`, or raises `Misconfigured`."""
    if type(value) is dict:
        return {name: read_secrets(each) for name, each in value.items()}
    if type(value) is list:
        return [read_secrets(each) for each in value]
    return value.read() if isinstance(value, Secret) else value
