"""Ocean's two shapes of refusal. An outage is the core's `Unavailable`, which is never taken for one of these."""

from aifu_server.model.errors import AifuError


class Invalid(AifuError):
    """Missing or malformed fields, by their dotted names."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__(" ".join(faults.values()))
        self.faults = faults


class Denied(AifuError):
    """`error` is a text, or for a compute input `{where: code}`."""

    def __init__(self, error: str | dict[str, str], status: int = 400) -> None:
        super().__init__(str(error))
        self.error = error
        self.status = status
