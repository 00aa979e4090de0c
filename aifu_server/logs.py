"""Writes the server's log to standard error, as text or JSON lines, each with the id of its request."""

import json
import logging
import threading
from contextvars import ContextVar
from typing import Any

import orjson

from aifu_server.model.lifecycle import timestamp
from aifu_server.model.text import escape_controls

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


def json_line(fields: dict[str, Any]) -> str:
    encodable = {
        key: value.encode("utf-8", "replace").decode() if isinstance(value, str) else value
        for key, value in fields.items()
    }
    return escape_controls(orjson.dumps(encodable).decode(), json.dumps)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            "traceback": self.formatException(record.exc_info) if record.exc_info else record.stack_info,
        }
        return json_line({key: value for key, value in fields.items() if value is not None})


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Further lines are indented, so that logged text cannot pass for an entry of its own.
        message = escape_controls(super().format(record)).replace("\n", "\n    ")
        request = f" [{request_id.get()}]" if request_id.get() else ""
        head = f"{timestamp(record.created)[:19]}Z {record.levelname.lower()} {record.name}{request}"
        return f"{head}: {message}"


class _Handler(logging.StreamHandler[Any]):
    def format(self, record: logging.LogRecord) -> str:
        try:
            record.getMessage()
        except Exception:  # `logging` would complain in many raw lines, and quote the arguments
            record.msg, record.args = f"{record.msg} (its arguments do not fit)", None
        return super().format(record)


def _log_thread_failure(failure: threading.ExceptHookArgs) -> None:
    if failure.exc_type is not SystemExit:
        logging.getLogger("aifu.threads").error("A thread failed", exc_info=failure.exc_value)


def configure_logging(form: str, level: str) -> None:
    """Sets up the log. `level` applies to aifu and its modules, and libraries log only warnings and errors."""
    handler = _Handler()
    handler.setFormatter(_Json() if form == "json" else _Text())
    least = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(least, logging.WARNING), force=True)
    logging.getLogger("aifu").setLevel(least)
    logging.captureWarnings(True)
    threading.excepthook = _log_thread_failure
