"""Stands in, inside the server, for large values that stay in Ray's object store. Exchanges pass them on unread."""

import weakref
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from aifu_server.engine.calls.arguments import Arguments, Outcome
from aifu_server.engine.calls.call import Call, NoOwner
from aifu_server.engine.calls.placements.base import Placement
from aifu_server.engine.calls.placements.ray.cluster import Cluster
from aifu_server.engine.calls.placements.ray.messages import ValueRef
from aifu_server.model.errors import AifuError, Interrupted


class Blob:
    """Frees a blob in Ray once no exchange holds any of its values."""

    def __init__(self, cluster: Cluster, blob_id: bytes) -> None:
        self.id = blob_id
        weakref.finalize(self, cluster.free, blob_id).atexit = False


class Lineage:
    """Remembers the call that made some values, so that it can be repeated if their node is lost."""

    def __init__(self, placement: Placement, call: Call) -> None:
        self._placement, self._label, self._arguments = placement, call.label, call.arguments
        self._repeatable = call.streams is None and not call.module.spec.is_class
        self._again: Outcome | None = None

    async def remake(self, row: int | None, port: int) -> Any:
        """Repeats the call, once for all its values, and returns this value itself or an error."""
        module = self._placement.module
        if not self._repeatable:
            return Interrupted(f"Its input was lost with a node, and module {module.name!r} cannot make it again.")
        if self._again is None:
            self._again = await self._placement.call(Call(module, NoOwner(), self._label, self._arguments))
        outputs: Any = self._again
        if not isinstance(outputs, AifuError):
            outputs = outputs.outputs if row is None else outputs.outputs[row]
        if isinstance(outputs, AifuError):
            return Interrupted(f"Its input was lost with a node, and module {module.name!r} failed to make it again.")
        return outputs[port]


@dataclass(frozen=True, slots=True, eq=False)
class RemoteValue:
    """Takes the place of one large value in an exchange. It is pickled as a `ValueRef`."""

    ref: ValueRef
    blob: Blob
    lineage: Lineage
    row: int | None
    port: int

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueRef, (self.ref.index, self.ref.size, self.blob.id)

    def __sizeof__(self) -> int:
        return self.ref.size  # so that a stream's limit in bytes holds for the cluster's memory too


def track(outputs: Sequence[Any], blob: Blob, placement: Placement, call: Call) -> list[Any]:
    """Returns a call's outputs with a `RemoteValue` in place of each `ValueRef`."""
    lineage = Lineage(placement, call)

    def tracked(values: Sequence[Any], row: int | None) -> list[Any]:
        return [
            RemoteValue(each, blob, lineage, row, port) if type(each) is ValueRef else each
            for port, each in enumerate(values)
        ]

    if not call.module.spec.batched:
        return tracked(outputs, None)
    return [values if isinstance(values, AifuError) else tracked(values, row) for row, values in enumerate(outputs)]


def rows_of(call: Call) -> Sequence[Sequence[Any]]:
    inputs = call.arguments.inputs
    return inputs if call.module.spec.batched else (inputs,)


def blobs_in(rows: Iterable[Iterable[Any]]) -> set[bytes]:
    return {value.blob.id for row in rows for value in row if type(value) is RemoteValue}


async def restore(call: Call, lost: Collection[bytes]) -> Arguments | AifuError:
    """Returns the call's arguments with the values of the lost blobs made again, or an error."""
    rows = [list(row) for row in rows_of(call)]
    for row in rows:
        for port, value in enumerate(row):
            if type(value) is RemoteValue and value.blob.id in lost:
                row[port] = remade = await value.lineage.remake(value.row, value.port)
                if isinstance(remade, AifuError):
                    return remade
    return replace(call.arguments, inputs=rows if call.module.spec.batched else rows[0])
