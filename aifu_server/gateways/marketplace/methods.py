"""Maps the payload and the response of a marketplace method to a workflow's ports."""

from collections.abc import Mapping
from typing import Any

from aifu_server.gateways._access import default_link
from aifu_server.gateways._wiring import Wiring, wrong_setting
from aifu_server.gateways.marketplace.settings import KEY, InputSettings, MarketplaceSettings
from aifu_server.model.codec import kind_of, media_of
from aifu_server.model.errors import AifuError, Malformed, TooLarge, UnsupportedMedia
from aifu_server.model.jobs import Download
from aifu_server.model.names import quote, suggest
from aifu_server.security.outbound import Outbound
from aifu_server.service.media import suffix_of
from aifu_server.service.service import Service

_SUFFIXES = {"text": ".txt", "json": ".json"}


class _Input:
    """Checks one field of a payload, and converts it for its port."""

    def __init__(self, wiring: Wiring, key: str, name: str, settings: InputSettings, most_bytes: int) -> None:
        self.port = port = wiring.input(key, settings.port)
        self._name = name
        self._settings = settings
        self._linked = settings.link or kind_of(port) == "bytes"
        self._most_bytes = most_bytes if settings.max is None else min(most_bytes, int(settings.max))
        if settings.media_types and not self._linked:
            raise wrong_setting(f"{key}.media_types", "Only a linked file has a media type. Add `link = true`.")

        def plain(setting: str, value: Any) -> Any:
            place = f"{key}.{setting}"
            return default_link(place, value) if self._linked else wiring.default(place, port, value)

        self._choices = [plain("choices", each) for each in settings.choices or ()]
        self._default = None if settings.default is None else plain("default", settings.default)

    def read(self, given: Any, outbound: Outbound) -> Any:
        """Returns a plain value, a `Download`, or None for an optional port that gets nothing."""
        if given is None or given == "":
            if self._default is None and not self.port.optional:
                raise Malformed("It is required, and must not be null or empty.")
            return self._link(self._default, trusted=True) if self._linked and self._default else self._default
        if self._linked:
            self._check_choice(outbound.checked(given))
            return self._link(given, trusted=False)
        value = self.port.from_json(given)
        self._check_size(value if isinstance(value, bytes) else given)
        self._check_choice(value)
        return value

    def _link(self, url: str, trusted: bool) -> Download:
        return Download(url, self._name, self._most_bytes, media_types=self._settings.media_types, trusted=trusted)

    def _check_size(self, value: Any) -> None:
        most = self._settings.max
        size = len(value) if isinstance(value, str | bytes | list) else value
        if most is not None and type(size) in (int, float) and size > most:
            raise TooLarge(
                f"Its {'value' if size is value else 'length'} is {size}, and at most {most:.16g} is allowed."
            )

    def _check_choice(self, value: Any) -> None:
        # In Python True == 1, so booleans are compared only with booleans.
        alike = (each for each in self._choices if isinstance(each, bool) == isinstance(value, bool))
        if self._choices and value not in alike:
            raise UnsupportedMedia(f"It must be one of {self._settings.choices}.")


class Method:
    """Binds one method to its workflow. Raises `Misconfigured` if its settings do not fit the workflow."""

    def __init__(self, service: Service, config: MarketplaceSettings, name: str) -> None:
        key, settings = f"{KEY}.methods.{name}", config.methods[name]
        wiring = Wiring(service.catalogue, f"{key}.workflow", settings.workflow)
        self.workflow = wiring.workflow
        self.roles = settings.roles
        self._outbound = service.outbound
        self._inputs = {
            field: _Input(wiring, f"{key}.inputs.{field}", field, each, config.max_file_bytes)
            for field, each in settings.inputs.items()
        }
        wiring.check_fed(f"{key}.inputs")
        self.fields: dict[str, str] = {}
        """Maps each field of the response to its port."""
        self.files: dict[str, str] = {}
        """Maps each field that is uploaded to its file name."""
        for field, each in settings.outputs.items():
            place = f"{key}.outputs.{field}"
            if field == "dataType":
                raise wrong_setting(place, "The protocol uses this name itself. Choose another.")
            port = wiring.output(place, each.port)
            self.fields[field] = port.name
            if each.s3 or kind_of(port) == "bytes":
                self.files[field] = each.filename or field + (_SUFFIXES.get(kind_of(port)) or suffix_of(media_of(port)))
                if not (config.storage_url and config.publisher_key):
                    missing = "publisher_key" if config.storage_url else "storage_url"
                    fault = f"It is required: {place!r} goes to S3, which takes `storage_url` and `publisher_key`."
                    raise wrong_setting(f"{KEY}.{missing}", fault)

    def inputs(self, payload: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the inputs by port. An error names the first bad field, in the order of the settings."""
        values = {}
        for name, field in self._inputs.items():
            try:
                values[field.port.name] = field.read(payload.get(name), self._outbound)
            except AifuError as error:
                raise type(error)(f"{quote(name)}: {error.detail}") from None
        for name in payload:
            if name not in self._inputs:
                raise Malformed(f"{quote(name)}: This method has no such field. {suggest(name, self._inputs)}")
        return values
