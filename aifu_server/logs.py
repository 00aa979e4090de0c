"""Writes the server's log to standard error, as text or JSON lines, each with the id of its request."""

import io
import json
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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


class _OwnLogger(logging.Logger):
    """Writes aifu's own records to the server's log, however a module has configured `logging`."""

    handler: _Handler | None = None
    disabled = property(lambda self: False, lambda self, value: None)

    def isEnabledFor(self, level: int) -> bool:
        return level >= self.getEffectiveLevel()

    def callHandlers(self, record: logging.LogRecord) -> None:
        if self.handler is not None and self.handler not in logging.root.handlers:
            self.handler.handle(record)
        if self.hasHandlers():
            super().callHandlers(record)


def _class_of(logger: str) -> type[logging.Logger]:
    return _OwnLogger if logger.partition(".")[0] in ("aifu", "aifu_server") else logging.getLoggerClass()


@contextmanager
def importing_modules(package: str) -> Iterator[None]:
    """Gives the package's loggers the server's level, and lets `logging.basicConfig` work during the block.

    Afterwards the server's handler replaces any that writes to standard error too, so that the log keeps one format.
    """
    root, handler = logging.root, _OwnLogger.handler
    if handler not in root.handlers:
        yield
        return
    assert handler is not None
    if not logging.getLogger(package).level:
        logging.getLogger(package).setLevel(logging.getLogger("aifu").level)
    root.removeHandler(handler)  # basicConfig does nothing if there is one
    try:
        yield
    finally:
        root.handlers = [handler, *(each for each in root.handlers if getattr(each, "stream", None) is not sys.stderr)]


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
    logging.lastResort = _OwnLogger.handler = handler
    manager: Any = logging.root.manager
    manager.loggerClass = lambda name: _class_of(name)(name)
    for name, logger in list(manager.loggerDict.items()):
        if isinstance(logger, logging.Logger) and _class_of(name) is _OwnLogger:
            logger.__class__ = _OwnLogger
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # or what modules print would wait in a buffer
    threading.excepthook = _log_thread_failure
