"""Turns the parameters of a VESTA submission into a job."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from aifu_server.gateways._access import default_link
from aifu_server.gateways._wiring import Wiring, wrong_setting
from aifu_server.gateways.vesta import codes
from aifu_server.gateways.vesta.codes import RequestError
from aifu_server.gateways.vesta.parameters import Text
from aifu_server.gateways.vesta.settings import ANNOTATIONS_ID, KEY, STORAGE_ID, InputSettings, VestaSettings
from aifu_server.model.codec import from_text
from aifu_server.model.errors import Malformed, Refused
from aifu_server.model.graph import Port
from aifu_server.model.jobs import Download, Job, JobOptions
from aifu_server.model.names import quote
from aifu_server.service.service import Service

_ID = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9._-]{0,127}")
_TOMBSTONE_SECONDS = 30 * 86_400
_DOCUMENT, _ANNOTATIONS, _CALLBACK = "doc_url", "ann_doc_id", "callback_url"


class _Input(NamedTuple):
    port: Port
    default: Any
    required: bool


def _is_link(parameter: str) -> bool:
    return parameter.endswith("_url")


@contextmanager
def _errors_as(parameter: str, code: int) -> Iterator[None]:
    try:
        yield
    except (Malformed, Refused) as error:
        raise RequestError(code, f"{quote(parameter)}: {error.detail}") from None


class Annotator:
    """Binds one VESTA service to its workflow. Raises `Misconfigured` if its settings do not fit the workflow."""

    def __init__(self, service: Service, config: VestaSettings, name: str) -> None:
        key = f"{KEY}.services.{name}"
        if not re.fullmatch(r"[A-Za-z0-9_-]+", name) or name in ("info", "status", "cancel"):
            raise wrong_setting(key, "A name has letters, digits, `_` and `-`, and is not info, status or cancel.")
        self.name = name
        self.settings = settings = config.services[name]
        self._service = service
        self._config = config
        wiring = Wiring(service.catalogue, f"{key}.workflow", settings.workflow)
        self.workflow = wiring.workflow
        self._inputs: dict[str, _Input] = {}
        if settings.document is not None:
            self._inputs[_DOCUMENT] = _Input(wiring.input(f"{key}.document", settings.document), None, required=True)
        for parameter, each in settings.inputs.items():
            self._add_input(wiring, f"{key}.inputs.{parameter}", parameter, each)
        wiring.check_fed(f"{key}.inputs")
        self._meta = {
            "service": name,
            "version": settings.version,
            "id": settings.annotation_id or f"{name}_annotation",
            **self._results(wiring, key),
        }

    def _add_input(self, wiring: Wiring, key: str, parameter: str, settings: InputSettings) -> None:
        if parameter in (_ANNOTATIONS, _CALLBACK, *self._inputs):
            raise wrong_setting(key, "The protocol uses this parameter itself. Choose another name.")
        port, default, place = wiring.input(key, settings.port), settings.default, f"{key}.default"
        if default is not None and _is_link(parameter):
            default = self._link(default_link(place, default), parameter, trusted=True)
        elif default is not None:
            default = wiring.default(place, port, default)
        self._inputs[parameter] = _Input(port, default, required=default is None and not port.optional)

    def _results(self, wiring: Wiring, key: str) -> dict[str, Any]:
        outputs, annotations = self.settings.outputs, self.settings.annotations
        if bool(outputs) == (annotations is not None):
            raise wrong_setting(f"{key}.outputs", f"Give exactly one of this and '{key}.annotations'.")
        if annotations is None:
            return {
                "fields": {name: wiring.output(f"{key}.outputs.{name}", port).name for name, port in outputs.items()}
            }
        return {"annotations": wiring.output(f"{key}.annotations", annotations).name}

    async def submit(self, owner: str, action: str, path_id: str | None, given: Mapping[str, Any]) -> Job:
        """Checks the parameters and submits the job. The order of the checks is the protocol's order of errors."""
        values = self._stored_documents(path_id, given)
        meta = self._meta
        if _ANNOTATIONS in given:
            meta = meta | {"store_at": self._fill("annotations_url", ANNOTATIONS_ID, _ANNOTATIONS, given[_ANNOTATIONS])}
        for name, each in self._inputs.items():
            if each.required and name not in values and name not in given:
                raise codes.missing("POST", action, name)
        named = [name for name in self._inputs if name in given and name not in values]
        values |= {name: self._link(self._checked(name, given[name]), name) for name in named if _is_link(name)}
        callback = self._checked(_CALLBACK, given[_CALLBACK]) if _CALLBACK in given else None
        values |= {name: self._value(name, given[name]) for name in named if not _is_link(name)}
        inputs = {each.port.name: values.get(name, each.default) for name, each in self._inputs.items()}
        options = JobOptions(
            retries=self.settings.retries,
            retry_delay=self.settings.retry_delay,
            webhook=callback,
            keep_seconds=self._config.result_ttl,
            tombstone_seconds=_TOMBSTONE_SECONDS,
        )
        return await self._service.jobs.submit(owner, self.workflow, inputs, options, meta=meta)

    def _stored_documents(self, path_id: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
        """Returns downloads for the documents given by id. An id wins over a URL only for the main document."""
        ids = {} if path_id is None else {_DOCUMENT: ("storage_doc_id", path_id)}
        for name in filter(_is_link, self.settings.inputs):
            parameter = f"storage_{name.removesuffix('_url')}_id"
            if name not in given and parameter in given:
                ids.setdefault(name, (parameter, given[parameter]))
        return {
            name: self._link(self._fill("storage_url", STORAGE_ID, parameter, value), parameter, trusted=True)
            for name, (parameter, value) in ids.items()
        }

    def _fill(self, setting: str, placeholder: str, parameter: str, value: Any) -> str:
        template: str | None = getattr(self._config, setting)
        if not (isinstance(value, str) and _ID.fullmatch(value)):
            raise RequestError(codes.WRONG_VALUE, f"{quote(parameter)} must be an id that matches {_ID.pattern}")
        if template is None:
            raise RequestError(codes.WRONG_VALUE, f"{quote(parameter)} cannot be used: this server has no `{setting}`.")
        return template.replace(placeholder, value)

    def _link(self, url: str, parameter: str, trusted: bool = False) -> Download:
        return Download(url, parameter, self._config.max_file_bytes, trusted=trusted)

    def _checked(self, parameter: str, url: Any) -> str:
        with _errors_as(parameter, codes.BAD_URL):
            return self._service.outbound.checked(url)

    def _value(self, parameter: str, value: Any) -> Any:
        port = self._inputs[parameter].port
        with _errors_as(parameter, codes.WRONG_TYPE):
            return from_text(port, str(value)) if isinstance(value, Text) else port.from_json(value)
