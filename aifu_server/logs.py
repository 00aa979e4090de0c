"""The server's log: text or JSON lines on standard error, each with the id of the request that caused it."""

import logging
from contextvars import ContextVar
from typing import Any

import orjson

from aifu_server.model.lifecycle import timestamp

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def json_line(fields: dict[str, Any]) -> str:
    return orjson.dumps(
        {
            key: value.encode("utf-8", "replace").decode() if isinstance(value, str) else value
            for key, value in fields.items()
        }
    ).decode()


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            "traceback": record.exc_info and self.formatException(record.exc_info),
        }
        return json_line({key: value for key, value in fields.items() if value})


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Further lines are indented, so that nobody's text can pass for an entry of its own.
        lines = (
            line if line.isprintable() else line.encode("unicode_escape").decode()
            for line in super().format(record).split("\n")
        )
        request = f" [{request_id.get()}]" if request_id.get() else ""
        return f"{timestamp(record.created)[:19]}Z {record.levelname.lower()}{request}: " + "\n    ".join(lines)


def configure_logging(form: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if form == "json" else _Text())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("aifu").setLevel(level.upper())
    logging.captureWarnings(True)
