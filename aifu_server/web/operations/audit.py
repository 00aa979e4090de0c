"""Records who did which control action. The log never holds a payload."""

import logging
import time
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import Any

from aifu_server.logs import json_line, request_id
from aifu_server.model.lifecycle import timestamp

_FILE_BYTES = 16 << 20
_OLDER_FILES = 4
_LONGEST = 200


class AuditLog(RotatingFileHandler):
    """Appends one JSON object a line to `data/audit.log`, and rotates the file."""

    def __init__(self, folder: Path) -> None:
        super().__init__(
            folder / "audit.log", maxBytes=_FILE_BYTES, backupCount=_OLDER_FILES, encoding="utf-8", delay=True
        )

    def write(self, **fields: Any) -> None:
        known = {key: value[:_LONGEST] if isinstance(value, str) else value for key, value in fields.items() if value}
        line = json_line({"time": timestamp(time.time()), **known, "request_id": request_id.get()})
        self.handle(logging.makeLogRecord({"msg": line}))

    def handleError(self, record: logging.LogRecord) -> None:
        logging.getLogger("aifu.audit").error("Not written to the audit log: %s", record.msg)

    def reopen(self) -> None:
        """Has the next line open the file again, which another worker may have rotated."""
        if self.stream:
            self.stream.close()
            self.stream = None

    def close(self) -> None:
        try:
            super().close()
        except OSError as error:
            logging.getLogger("aifu.audit").error("The audit log's end was not written: %s", error.strerror)
