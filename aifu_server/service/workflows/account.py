"""Links one account's uploads, and keeps each result until something that it depends on changes."""

from collections.abc import Iterable
from typing import NamedTuple

from aifu_server.db.workflows import UploadRow
from aifu_server.model.errors import Refused
from aifu_server.model.graph import Signature
from aifu_server.model.names import fold
from aifu_server.security.caller import Caller
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.version import DescriptionSource, Workflow


class Upload(NamedTuple):
    """Holds an upload's present revision."""

    row: UploadRow
    text: DescriptionSource

    @classmethod
    def of(cls, row: UploadRow) -> "Upload":
        return cls(row, DescriptionSource(row.name, row.source, row.revision, row.damaged))


class Broken(NamedTuple):
    """Says why an upload no longer links."""

    name: str
    detail: str
    faults: list[str]


class AccountUploads:
    """Holds an account's uploads at one moment. A change makes a new object, so any thread may link with this one."""

    def __init__(self, catalogue: Catalogue, uploads: dict[str, Upload]) -> None:
        self.by_key = uploads
        """Holds the uploads by folded name."""
        self.linked: dict[tuple[str, tuple[str, ...] | None], Workflow | Broken] = {}
        """Holds the results so far, by key and by the caller's patterns of the workflows that it may use."""
        self._catalogue = catalogue

    def find(self, name: str) -> Upload | None:
        """Finds an upload by its name or its id."""
        return self.by_key.get(fold(name)) or next((each for each in self.by_key.values() if each.row.id == name), None)

    def get(self, caller: Caller, key: str) -> Workflow | Broken:
        if (key, caller.workflows) not in self.linked:
            text = self.by_key[key].text
            try:
                self.linked[key, caller.workflows] = self.link(caller, text)
            except Refused as error:
                faults = error.extra.get("causes", [error.detail])
                self.linked[key, caller.workflows] = Broken(text.name, error.detail, faults)
        return self.linked[key, caller.workflows]

    def link(self, caller: Caller, text: DescriptionSource) -> Workflow:
        """Links one of the uploads, or another revision of one. Raises `Refused`."""
        catalogue, own = self._catalogue, self.by_key

        def find(name: str, within: DescriptionSource) -> Signature | DescriptionSource | None:
            if not within.uploaded:
                return catalogue.find(name, within)
            key = fold(name)
            if key in own and key != fold(within.name):
                return text if key == fold(text.name) else own[key].text
            return catalogue.find(name, within) if caller.may_use(name) else None

        def names(within: DescriptionSource) -> list[str]:
            others = (each.row.name for each in own.values() if each.row.name != within.name)
            return [*others, *filter(caller.may_use, catalogue.names(within))]

        return catalogue.link_text(text, find, names)

    def changed(self, caller: Caller, key: str, upload: Upload | None) -> tuple["AccountUploads", list[Broken]]:
        """Returns the uploads with one replaced or removed, and those that this breaks. Raises `Refused`."""
        uploads = {other: each for other, each in self.by_key.items() if other != key}
        after = AccountUploads(self._catalogue, uploads | {key: upload} if upload else uploads)
        if upload:
            after.linked[key, caller.workflows] = after.link(caller, upload.text)
        stale = self._users_of(key)
        after.linked |= {cached: each for cached, each in self.linked.copy().items() if cached[0] not in stale}
        now = ((other, after.get(caller, other)) for other in sorted(stale - {key}))
        return after, [
            each for other, each in now if isinstance(each, Broken) and isinstance(self.get(caller, other), Workflow)
        ]

    def _users_of(self, key: str) -> set[str]:
        """Returns the key, and those of the uploads that name it, directly or through others."""
        users: dict[str, list[str]] = {}
        for other, each in self.by_key.items():
            for name in each.text.mentions:
                users.setdefault(name, []).append(other)
        found: set[str] = set()
        newest: Iterable[str] = {key}
        while newest:
            found.update(newest)
            newest = {user for name in newest for user in users.get(name, ())} - found
        return found
