"""Modules that ran under the first release, and that richer schemas and values must not break."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pytest
from harness import ok
from pydantic import BaseModel, Field, model_validator, validate_call
from values.engine import passed

from aifu_server import aim
from aifu_server.model.errors import ModuleRejected
from aifu_server.testing import run

UNSET = object()


class Options(BaseModel):
    size: int

    @model_validator(mode="before")
    @classmethod
    def renamed(cls, given):
        return {"size": given["length"]}


def returned(value, hint):
    @aim
    def give(start: int) -> hint:
        return value

    return run(give, start=0)["Output"]


def test_a_default_may_be_an_object_that_the_ports_model_fails_on():
    @dataclass
    class Request:
        options: Options = UNSET

    @aim
    def unset(text: str, options: Options = UNSET, request: Request | None = None) -> bool:
        return options is UNSET

    assert run(unset, text="a") == {"Output": True}


def test_an_absent_input_with_a_default_is_left_out_of_the_call():
    def in_german(function):
        @functools.wraps(function)
        def wrapper(**keywords):
            return function(**{"language": "de", **keywords})

        return wrapper

    @aim
    @in_german
    @validate_call
    def show(text: str, tone: str | None, language: str = "en", limit: int = None, k: int = Field(3)) -> str:  # noqa: RUF013
        return f"{tone} {language} {limit} {k}"

    assert run(show, text="a") == {"Output": "None de None 3"}


def test_a_keyword_that_json_cannot_hold_is_left_out_of_the_schema(own_server):
    source = """
        from typing import Annotated
        from pydantic import BaseModel, Field
        from aifu_server import aim

        Seed = Annotated[int, Field(ge=0, lt=2**64)]

        class Options(BaseModel):
            seed: Seed | None

        @aim
        def draw(
            seed: Seed, options: Options | None = None, salt: Annotated[bytes, Field(examples=[b"\\xff"])] = b""
        ) -> int:
            return seed
    """
    server = own_server(files={"store/draw.py": source}, samples=None)
    ok(server.http.get("/openapi.json"))
    ok(server.http.get("/aifu/v1/workflows"))
    schema = ok(server.http.get("/aifu/v1/workflows/draw")).json()["ExternalPorts"][0]["Schema"]
    assert schema["minimum"] == 0 and "exclusiveMaximum" not in schema
    assert [server.run("draw", seed=seed).status_code for seed in (1, -1)] == [200, 422]


@pytest.mark.parametrize("kind", [dict, Any])
def test_a_free_form_result_with_a_field_is_written_by_pydantic(kind):
    assert returned({1: {2}}, Annotated[kind, Field(description="Counts")]) == {"1": [2]}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("hint", [list[list[float]], list[Any], list[tuple[int, int]]])
def test_a_matrix_does_for_a_list_of_rows(hint):
    assert returned(np.matrix([[1, 2], [3, 4]]), hint) == [[1, 2], [3, 4]]


def test_the_bounds_of_an_optional_member_hold_between_modules():
    @dataclass
    class Batch:
        rows: Annotated[list[dict], Field(min_length=1)] | None = None

    assert passed(Batch(), Batch, Batch) == Batch()
    with pytest.raises(ModuleRejected, match="at least 1"):
        passed(Batch([]), Batch, Batch)
