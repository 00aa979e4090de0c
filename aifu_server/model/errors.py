"""Every fault that the core reports. Each protocol maps these to its own statuses, in one place.

AifuError
├── Malformed          the request or its bytes cannot be read
├── Unauthenticated
├── Forbidden
├── NotFound
├── WrongMethod
├── Conflict           not possible in the present state
├── Gone
├── TooLarge
├── UnsupportedMedia
├── NotAcceptable      the value has no form that the client accepts
├── Stalled            the client stopped sending
├── Refused            understood, but defective or against policy
│   └── ModuleRejected
├── Busy               a limit is reached; try again later
├── ModuleFailed
│   ├── ModuleTimedOut
│   └── Interrupted    the server went down in the middle
├── FetchFailed
├── Unavailable
│   └── DiskFull
└── Misconfigured      the operator's to mend; stops a command
"""

from typing import Any, ClassVar


class AifuError(Exception):
    """`detail` names the cause and the cure, and is safe to show. `extra` holds JSON fields such as `module`."""

    _kinds: ClassVar[dict[str, type["AifuError"]]] = {}

    def __init__(self, detail: str, **extra: Any) -> None:
        # Lone surrogates, from a header or a module's message, would break every encoder downstream.
        self.detail = detail.encode("utf-8", "replace").decode()
        self.extra = extra
        super().__init__(self.detail)

    def __init_subclass__(cls) -> None:
        AifuError._kinds.setdefault(cls.__name__, cls)

    def record(self) -> dict[str, Any]:
        """The form in which an error is stored. Stored records name these classes, so the names must stay."""
        return {"kind": type(self).__name__, "detail": self.detail, **self.extra}

    def shown(self) -> dict[str, Any]:
        """What a client may see: not the fields that begin with `_`."""
        return {name: value for name, value in self.record().items() if not name.startswith("_")}

    @staticmethod
    def from_record(record: dict[str, Any]) -> "AifuError":
        fields = dict(record)
        return AifuError._kinds.get(fields.pop("kind"), AifuError)(**fields)


class Malformed(AifuError): ...


class Unauthenticated(AifuError): ...


class Forbidden(AifuError): ...


class NotFound(AifuError): ...


class WrongMethod(AifuError): ...


class Conflict(AifuError): ...


class Gone(AifuError): ...


class TooLarge(AifuError): ...


class UnsupportedMedia(AifuError): ...


class NotAcceptable(AifuError): ...


class Stalled(AifuError): ...


class Refused(AifuError):
    """May carry `causes`, a list of sentences."""


class ModuleRejected(Refused): ...


class Busy(AifuError):
    """May carry `retry_after`, in seconds."""


class ModuleFailed(AifuError): ...


class ModuleTimedOut(ModuleFailed): ...


class Interrupted(ModuleFailed): ...


class FetchFailed(AifuError): ...


class Unavailable(AifuError): ...


class DiskFull(Unavailable): ...


class Misconfigured(AifuError): ...
