"""Whatever plain pickle gives back, the loading that updates classes gives back too."""

import collections
import enum
import pickle
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pydantic
import pytest
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, RootModel

from aifu_server.engine.calls.saved_fields import SavedFields

T = TypeVar("T")


@dataclass
class Holder:
    kept: Any = None


@dataclass(eq=False)
class Node:
    name: str
    seed: InitVar[int] = 0
    parent: "Node | None" = None
    children: set["Node"] = field(default_factory=set)
    unset: int = field(init=False, repr=False)

    @cached_property
    def loud(self):
        return self.name.upper()


@dataclass(frozen=True, slots=True)
class Frozen:
    x: int
    y: tuple = ()


@dataclass(slots=True)
class Slotted:
    x: int


@dataclass
class Mixed(Slotted):
    y: int = 2


@dataclass
class Empty:
    pass


@dataclass
class Packed:
    numbers: list[int]

    def __getstate__(self):
        return bytes(self.numbers)

    def __setstate__(self, state):
        self.numbers = list(state)


@dataclass
class Trimmed:
    x: int
    cache: dict = field(default_factory=dict)

    def __getstate__(self):
        return {**vars(self), "cache": {}}


@dataclass
class Reduced:
    x: int

    def __reduce__(self):
        return Reduced, (self.x,)


@dataclass
class Output(collections.OrderedDict):
    score: float = 0


@dataclass
class Problem(Exception):
    code: int


class Pair(NamedTuple):
    left: Any
    right: Any = None


class Span(Pair):
    def __new__(cls, start, end=None):
        return super().__new__(cls, start, end)


class Access(enum.Flag):
    READ = enum.auto()
    WRITE = enum.auto()


class Corner(enum.Enum):
    LOW = (0, 0)
    ORIGIN = LOW


class Model(BaseModel, Generic[T]):
    model_config = ConfigDict(extra="allow")
    item: T = Field(alias="Item")
    other: int = 1
    _private: list = PrivateAttr(default_factory=list)
    _late: int


class Numbers(RootModel[list[int]]):
    pass


@pydantic.dataclasses.dataclass
class Checked:
    x: int = Field(default=1, gt=0)


def tree():
    root = Node("root")
    root.children |= {Node("leaf", parent=root)}
    assert root.loud
    return root


def model():
    made = Model(Item=[Frozen(1)], more=2)
    made._private.append(3)
    return made


def labelled():
    span = Span(1, 2)
    span.label = "kept"
    return span


def contents(value, seen=()):
    """Returns all that an object holds, in a form that can be compared."""
    if any(value is each for each in seen):
        return "itself"
    if isinstance(value, str | bytes | int | float | enum.Enum | type | None):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype, value.tolist()
    seen, names = (*seen, value), [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
    own = {name: getattr(value, name, "unset") for name in names if name != "__weakref__"}
    items = list(value.items()) if isinstance(value, dict) else list(value) if isinstance(value, list | tuple) else []
    items += sorted(value, key=repr) if isinstance(value, set) else []
    named = sorted((own | getattr(value, "__dict__", {})).items())
    return type(value), [contents(each, seen) for each in items], [(name, contents(each, seen)) for name, each in named]


@pytest.mark.parametrize(
    "value",
    [
        *(tree(), {Frozen(1, (Frozen(2),)): 3}, Slotted(1), Mixed(1), Empty(), Packed([1, 2]), Packed([])),
        *(Trimmed(1, {2: 3}), Reduced(1), Problem(4), Pair(Pair(1), np.eye(2)), labelled()),
        *(Access.READ | Access.WRITE, Access(0), Corner.ORIGIN, model(), Numbers([1]), Checked(2)),
        *(collections.defaultdict(Empty, a=Empty()), collections.deque([Slotted(1)], 3), [Frozen, Access]),
        Output(0.5),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_unchanged_class_loads_as_with_plain_pickle(value):
    saved, released = SavedFields(Holder, ("kept",)), pickle.dumps({"kept": value}, 5)
    for state in (released, saved.dump(Holder(value))):
        assert contents(saved.load(state)["kept"]) == contents(pickle.loads(released)["kept"])
