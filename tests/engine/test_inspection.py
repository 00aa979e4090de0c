from __future__ import annotations

import functools
import re
import textwrap
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Optional, Union

import numpy as np
import pytest

from aifu_server import Context, PortType, aim
from aifu_server.engine.loading.bindings.core import BadResult
from aifu_server.engine.loading.inspection import InvalidModule, inspect_module
from aifu_server.engine.loading.native import PLAIN

Basic = Annotated[dict, PortType("OSD-BTO-V1.5")]
Full = Annotated[dict, PortType("OSD-TXO-V1.5")]


def ports(listed):
    return [(port.name, port.type.text, port.number, port.optional, port.stream) for port in listed]


def test_a_signature_is_its_ports():
    @aim
    def shout(text: str, context: Context, times: int = 1, *, suffix: str | None) -> str:
        """Makes text
        louder.

        Not part of the summary.
        """

    spec = inspect_module(shout)
    assert (spec.signature.name, spec.signature.summary) == ("shout", "Makes text louder.")
    assert ports(spec.signature.inputs) == [
        ("text", "string", 1, False, False),
        ("times", "int64", 1, True, False),
        ("suffix", "string", 2, True, False),
    ]
    assert ports(spec.signature.outputs) == [("Output", "string", 1, False, False)]
    assert (spec.context, spec.is_async, spec.is_class, spec.saved_fields) == ("context", False, False, None)
    assert spec.arguments(["", None, None]) == {"text": "", "suffix": None}
    assert spec.arguments(["a", 0, "!"]) == {"text": "a", "times": 0, "suffix": "!"}


def test_optional_may_be_spelled_any_way_and_a_pair_of_types_is_numbered_as_one():
    @aim
    def pick(
        a: Optional[Basic],  # noqa: UP045
        b: Union[None, Full],  # noqa: UP007, RUF036
        c: Annotated[dict | None, PortType("OSD-BTO-V1.5")],
    ) -> None: ...

    spec = inspect_module(pick)
    assert [(port.number, port.optional) for port in spec.signature.inputs] == [(1, True), (2, True), (3, True)]
    assert spec.signature.outputs == spec.results(None) == ()
    with pytest.raises(BadResult, match="no outputs"):
        spec.results("surprise")


def test_several_outputs_take_a_tuple_in_which_none_sends_nothing():
    @aim(outputs=("Short", "Long"))
    def route(text: str) -> tuple[str | None, int | None]: ...

    spec = inspect_module(route)
    assert (spec.results(("", None)), spec.results(None)) == (("", None), (None, None))
    for wrong in (("a",), "ab", ("a", 1, 2)):
        with pytest.raises(BadResult, match="'Short', 'Long' need a tuple of 2"):
            spec.results(wrong)
    with pytest.raises(BadResult, match="'Long'"):
        spec.results(("a", "b"))


def test_generators_and_iterator_inputs_are_streams():
    @aim(outputs=("Word", "Length"))
    async def measure(words: AsyncIterator[str], skip: AsyncIterator[int] | None) -> AsyncIterator[tuple[str, int]]:
        yield "a", 1

    spec, ready = inspect_module(measure), object()
    assert (spec.is_async, spec.signature.generator) == (True, True)
    assert ports(spec.signature.inputs) == [("words", "string", 1, False, True), ("skip", "int64", 1, True, True)]
    assert [port.stream for port in spec.signature.outputs] == [True, True]
    assert spec.arguments([ready, None]) == {"words": ready, "skip": None}


def test_a_decorated_generator_keeps_its_shape():
    def words(text: str) -> Iterator[str]:
        yield text

    assert inspect_module(aim(functools.wraps(words)(lambda **given: words(**given)))).signature.generator


def test_a_dataclass_is_saved_state_and_has_no_summary_but_its_authors():
    @aim
    @dataclass(frozen=True)
    class Tally:
        seen: list[int] = field(default_factory=list)

        async def __call__(self, amount: int) -> int: ...

    spec = inspect_module(Tally)
    assert (spec.is_class, spec.is_async, spec.signature.stateful) == (True, True, True)
    assert (spec.saved_fields, spec.signature.summary, spec.init_context) == (("seen",), "", None)


def test_a_plain_class_may_take_a_context_when_it_is_made():
    class Base:
        def __call__(self, text: str) -> str: ...

    @aim
    class Talker(Base):
        def __init__(self, setup: Context, model: NotImported = None): ...  # noqa: F821

    spec = inspect_module(Talker)
    assert (spec.init_context, spec.context, spec.saved_fields) == ("setup", None, None)
    assert spec.arguments(["a"]) == {"text": "a"}


def test_postponed_annotations_find_local_classes_that_the_module_uses():
    @dataclass
    class Point:
        x: int

    @aim
    def mirror(point: Point) -> Point:
        return Point(-point.x)

    spec = inspect_module(mirror)
    assert spec.results(mirror(**spec.arguments([{"x": 1}]))) == ({"x": -1},)


def test_a_batch_is_lists_in_and_a_list_out_and_a_bad_item_fails_alone():
    @aim(batch=8)
    def embed(text: list[str], hint: list[str | None]) -> list[list[float]]: ...

    spec = inspect_module(embed)
    assert spec.batched
    assert ports(spec.signature.inputs) == [("text", "string", 1, False, False), ("hint", "string", 2, True, False)]
    assert spec.signature.outputs[0].type.text == "float64[]"
    assert spec.batch_arguments([("a", None), ("b", "h")], [PLAIN] * 2) == {"text": ["a", "b"], "hint": [None, "h"]}
    assert spec.batch_results(np.eye(2), [PLAIN] * 2) == [([1.0, 0.0],), ([0.0, 1.0],)]
    good, bad, nothing = spec.batch_results([[1], "x", None], [PLAIN] * 3)
    assert (good, type(bad), nothing) == (([1.0],), BadResult, (None,))


@pytest.mark.parametrize("returned", [["a"], {"a": 1, "b": 2}, "ab", b"ab", None, np.float32(1), iter("ab")])
def test_a_batch_result_that_is_no_list_of_the_right_length_fails_for_all(returned):
    @aim(batch=8)
    def echo(text: list[str]) -> list[str]: ...

    with pytest.raises(BadResult, match="needs a list of 2 results"):
        inspect_module(echo).batch_results(returned, [PLAIN] * 2)


def defined(source):
    names = dict(globals())
    exec(source, names)
    return names[re.search(r"(?:def|class) (\w+)", source)[1]]


CALL = "\n def __call__(self, a: str) -> str: ..."


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("def m(a: str) -> str: ...", "not marked"),
        ("@aim\ndef m(a) -> str: ...", "'a' has no type annotation"),
        ("@aim\ndef m(a: str): ...", "-> None"),
        ("@aim\ndef m(a: Missing) -> str: ...", "Missing"),
        ("@aim\ndef m(a: None) -> str: ...", "is no class"),
        ("@aim\ndef m(a: [str]) -> str: ...", "'a'"),
        ("@aim\ndef m(a: str) -> Annotated[int, PortType('int')]: ...", "'int' is not a type"),
        ("@aim\ndef m(*a: str) -> str: ...", "variadic"),
        ("@aim\ndef m(**a: str) -> str: ...", "variadic"),
        ("@aim\ndef m(a: str, /) -> str: ...", "positional-only"),
        ("@aim\ndef m(a: Context, b: Context) -> str: ...", "two Context"),
        ("@aim\ndef m(a_b: str, AB: str) -> str: ...", "'a_b' and 'AB' have one name"),
        ("@aim\ndef m(_: str) -> str: ...", "name of input '_'"),
        ("@aim\ndef m() -> tuple[str, str]: ...", "a tuple of 2, but `outputs` names 1"),
        ("@aim(outputs=('A', 'B'))\ndef m() -> str: ...", "one value, but `outputs` names 2"),
        ("@aim(outputs=('A', 'a'))\ndef m() -> tuple[str, str]: ...", "one name"),
        ("@aim(outputs='A')\ndef m() -> None: ...", "annotated None"),
        ("@aim(outputs='a.b')\ndef m() -> str: ...", "name of output 'a.b'"),
        ("@aim(outputs={'A'})\ndef m() -> str: ...", "`outputs`"),
        ("@aim(name='a/b')\ndef m() -> str: ...", "the name 'a/b'"),
        ("@aim(name='..')\ndef m() -> str: ...", "the name '..'"),
        ("@aim(runs='gpu')\ndef m() -> str: ...", "`runs`"),
        ("@aim(replicas=0)\ndef m() -> str: ...", "`replicas`"),
        ("@aim(timeout='5')\ndef m() -> str: ...", "`timeout`"),
        ("@aim(batch=True)\ndef m(a: list[str]) -> list[str]: ...", "`batch`"),
        ("@aim\ndef m() -> str: yield", "must be annotated Iterator[T]"),
        ("@aim\nasync def m() -> Iterator[str]: yield", "must be annotated AsyncIterator[T]"),
        ("@aim\ndef m() -> Iterator[str]: ...", "no `yield`"),
        ("@aim\nasync def m(a: Iterator[str]) -> str: ...", "must be annotated AsyncIterator[T]"),
        ("@aim\ndef m(a: AsyncIterator[str]) -> str: ...", "must be annotated Iterator[T]"),
        ("@aim(batch=2)\ndef m(a: str) -> list[str]: ...", "'a' must be annotated list[T]"),
        ("@aim(batch=2)\ndef m(a: list[str]) -> str: ...", "result must be annotated list[T]"),
        ("@aim(batch=2)\ndef m(a: list[str] | None) -> list[str]: ...", "list[T | None]"),
        ("@aim(batch=2)\ndef m() -> list[str]: ...", "needs an input"),
        ("@aim(batch=2)\nclass m:" + CALL, "not a class"),
        ("@aim\nclass m: ...", "no __call__"),
        ("@aim\n@dataclass\nclass m:\n total: int" + CALL, "'total' needs a default"),
        ("@aim\n@dataclass\nclass m:\n context: Context" + CALL, "take it in __call__"),
        ("@aim\nclass m:\n def __init__(self, size): ..." + CALL, "'size' needs a default"),
    ],
)
def test_a_wrongly_shaped_module_is_explained_with_an_example_that_is_itself_right(source, said):
    with pytest.raises(InvalidModule) as caught:
        inspect_module(defined(source))
    cause, example = str(caught.value).split("The right shape:\n")
    assert cause.startswith("'m' cannot be a module")
    assert said in cause
    assert inspect_module(defined(textwrap.dedent(example))).signature.outputs
