"""Large values that stay in Ray's object store, as the server sees them. Its exchanges pass them on unread."""

import weakref
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.engine.calls.call import Call, Nobody
from aifu_server.engine.calls.invoker import Job, Outcome
from aifu_server.engine.calls.placements.ray.cluster import Cluster
from aifu_server.engine.calls.placements.ray.messages import Kept
from aifu_server.model.errors import AifuError, Interrupted


class Parcel:
    """Ray lets go of it once no exchange holds any of its values."""

    def __init__(self, cluster: Cluster, key: bytes) -> None:
        self.key = key
        weakref.finalize(self, cluster.free, key).atexit = False


class Maker:
    """The call that made some values, in case their node is lost."""

    def __init__(self, call: Call) -> None:
        self._module, self._label, self._job = call.module, call.label, call.job
        self._repeatable = call.streams is None and not call.module.spec.is_class
        self._again: Outcome | None = None

    async def remake(self, row: int | None, port: int) -> Any:
        """The value, through the server this time; or an error."""
        module = self._module
        if not self._repeatable:
            return Interrupted(f"Its input was lost with a node, and module {module.name!r} cannot make it again.")
        self._again = outcome = self._again or await module.run(Call(module, Nobody(), self._label, self._job))
        outputs = outcome if isinstance(outcome, AifuError) else outcome[0] if row is None else outcome[0][row]
        if isinstance(outputs, AifuError):
            return Interrupted(f"Its input was lost with a node, and module {module.name!r} failed to make it again.")
        return outputs[port]


@dataclass(frozen=True, slots=True, eq=False)
class Far:
    kept: Kept
    parcel: Parcel
    maker: Maker
    row: int | None
    port: int

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, (self.kept.index, self.kept.size, self.parcel.key)

    def __sizeof__(self) -> int:
        return self.kept.size  # so that a stream's limit in bytes holds for the cluster's memory too


def adopt(outputs: Sequence[Any], parcel: Parcel, call: Call) -> list[Any]:
    """Gives each `Kept` among a call's outputs what it takes to pass it on."""
    maker = Maker(call)

    def adopted(values: Sequence[Any], row: int | None) -> list[Any]:
        return [Far(each, parcel, maker, row, port) if type(each) is Kept else each for port, each in enumerate(values)]

    if not call.module.spec.batched:
        return adopted(outputs, None)
    return [values if isinstance(values, AifuError) else adopted(values, row) for row, values in enumerate(outputs)]


def rows_of(call: Call) -> Sequence[Sequence[Any]]:
    values = call.job[0]
    return () if values is None else values if call.module.spec.batched else (values,)


def parcels_in(rows: Iterable[Iterable[Any]]) -> set[bytes]:
    return {value.parcel.key for row in rows for value in row if type(value) is Far}


async def restore(call: Call, lost: Collection[bytes]) -> Job | AifuError:
    """The call's job, with the values of the lost parcels made again."""
    rows = [list(row) for row in rows_of(call)]
    for row in rows:
        for port, value in enumerate(row):
            if type(value) is Far and value.parcel.key in lost:
                row[port] = remade = await value.maker.remake(value.row, value.port)
                if isinstance(remade, AifuError):
                    return remade
    return (rows if call.module.spec.batched else rows[0], *call.job[1:]) if lost else call.job
