"""Defines Ocean's two kinds of error response. An outage is neither: it raises `Unavailable`."""

from aifu_server.model.errors import AifuError


class Invalid(AifuError):
    """Reports missing or malformed fields, by their dotted names."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__(" ".join(faults.values()))
        self.faults = faults


class Denied(AifuError):
    """Refuses a request. `error` is a text, or `{where: code}` for an input of a compute job."""

    def __init__(self, error: str | dict[str, str], status: int = 400) -> None:
        super().__init__(str(error))
        self.error = error
        self.status = status
