import asyncio
import enum
import inspect
import math
import pickle
from dataclasses import dataclass

import numpy as np
import pydantic
import pytest
from harness import until

import aifu_server.client as sdk
from aifu_server.client import AsyncClient, Conflict, Invalid, ModuleFailed, NotFound, Rejected, Timeout
from aifu_server.client.ports import to_plain
from aifu_server.model.datatypes import parse_type
from aifu_server.model.graph import Port


@dataclass
class Point:
    x: int
    y: int
    label: str


class Model(pydantic.BaseModel):
    x: float
    y: int
    label: str


class Size(enum.Enum):
    BIG = "big"


def test_one_call_gives_the_outputs_by_port(client):
    assert client.run("shout", text="a") == {"Loud": "A"}
    assert client.run("tidy", text=" ü ") == {"Stripped": "ü", "Result": "Ü"}
    assert client.run("words", text="a b") == {"Word": ["a", "b"]}
    assert client.run("parity", number=0) == {"Even": 0}
    assert client.run("shout", {"text": "a"}, suffix=None) == {"Loud": "A"}


@pytest.mark.parametrize("data", [b"", b"\0\xff", bytes(range(256)) * 8192], ids=len)
def test_bytes_of_any_size_come_back_as_bytes(client, data):
    assert client.run("mirror", data=data) == {"Output": data[::-1]}
    with client.start("mirror") as mirror:
        mirror.send("data", np.frombuffer(data, np.uint8))
        assert mirror.receive("Output") == data[::-1]


@pytest.mark.parametrize(
    "point", [Point(1, 2, "a"), Model(x=1, y=2, label="a"), {"x": np.int8(1), "y": 2, "label": "a"}]
)
def test_a_struct_is_made_from_whatever_has_its_members(client, point):
    assert client.run("flip", point=point) == {"Output": {"x": 2, "y": 1, "label": "a"}}


@pytest.mark.parametrize(
    ("kind", "value", "plain"),
    [
        ("float32[2][]", np.array([[0.5, 1]]), [[0.5, 1.0]]),
        ("int16[]", (np.int64(1), 2), [1, 2]),
        ("boolean", np.True_, True),
        ("string", Size.BIG, "big"),
        ("uint8[]", memoryview(b"ab"), b"ab"),
        ("json", {"a": [Point(1, 2, ""), np.arange(2)]}, {"a": [{"x": 1, "y": 2, "label": ""}, [0, 1]]}),
        ("json", Model(x=1, y=2, label=""), {"x": 1.0, "y": 2, "label": ""}),
    ],
)
def test_python_values_take_the_type_of_the_port(kind, value, plain):
    assert to_plain(Port("p", parse_type(kind)), value) == plain


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("int8[]", np.array([300])),
        ("int8", 1.5),
        ("string", None),
        ("uint8[]", "text"),
        ("json", Model(x=math.nan, y=2, label="")),
        ("json", object()),
    ],
)
def test_a_value_that_does_not_fit_is_never_changed_to_fit(kind, value):
    with pytest.raises(Invalid, match="Port 'p'"):
        to_plain(Port("p", parse_type(kind)), value)


def test_infinity_goes_in_and_nan_comes_out_as_port_bytes(client):
    assert client.run("ratio", top=1, bottom=math.inf) == {"Output": 0}
    with client.start("ratio") as ratio:
        ratio.put(top=1, bottom=0)
        assert math.isnan(ratio.receive("Output"))


@pytest.mark.parametrize("name", ["workflow", "self", "inputs", "timeout", "größe 1?", ".."])
def test_a_port_may_have_any_name(client, name):
    description = client.describe("mirror")
    description["ExternalPorts"][0]["Name"] = description["Topology"][0]["Output"]["PortName"] = name
    client.upload("odd name?", description)
    large = b"ab" * 40_000
    assert client.run("odd name?", **{name: large}) == {"Output": large[::-1]}
    with client.start("odd name?") as instance:
        instance.send(name, b"ab")
        assert instance.receive("Output") == b"ba"
    client.remove("odd name?")


def test_an_instance_keeps_state_through_its_lifecycle(client):
    with client.start("tally") as tally:
        tally.send("amount", 3)
        assert tally.receive("Total") == 3
        assert tally.exchange(amount=4) == {"Total": 7}
        tally.pause()
        assert tally.status()["state"] == "PAUSED"
        tally.put(amount=1)
        with pytest.raises(Timeout, match="'Total'"):
            tally.receive("Total", timeout=0.05)
        tally.resume()
        assert tally.receive("total") == 8
    assert tally.status()["state"] == "STOPPED"
    with pytest.raises(Conflict, match="stopped"):
        tally.send("amount", 1)


def test_a_stream_ends_with_its_exchange_or_its_error(client):
    with client.start("words") as words:
        for text in ("a b", "", "c snap d", "e"):
            words.send("text", text)
        assert [list(words.stream("Word")) for _ in range(2)] == [["a", "b"], []]
        broken = words.stream("Word")
        assert next(broken) == "c"
        with pytest.raises(ModuleFailed, match="words"):
            next(broken)
        assert list(words.stream("Word")) == ["e"]


def test_a_skipped_port_gives_none(client):
    with client.start("parity", outputs=["Odd"]) as parity:
        for number in (2, 3, 5):
            parity.send("number", number)
        assert (parity.receive("Odd"), list(parity.stream("Odd")), parity.receive("Odd")) == (None, [3], 5)
        with pytest.raises(NotFound, match="left out"):
            parity.receive("Even")


def test_errors_say_who_failed_and_under_which_request(client):
    with pytest.raises(Rejected, match="say something else") as rejected:
        client.run("tidy", text="refuse")
    with pytest.raises(ModuleFailed) as failed:
        client.run("shout", text="fail")
    assert "in shout" in failed.value.__notes__[0]  # the client is an admin
    assert (rejected.value.module, rejected.value.status, failed.value.status) == ("shout", 422, 500)
    assert pickle.loads(pickle.dumps(failed.value)).request_id == failed.value.request_id is not None


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"txt": "a"}, "Did you mean 'text'"),
        ({}, "missing: 'text'"),
        ({"text": "a", "TEXT": "b"}, "twice"),
        ("a", "dict"),
    ],
)
def test_wrong_inputs_are_explained(client, inputs, words):
    with pytest.raises(Invalid, match=words):
        client.run("shout", inputs)


def test_a_mistyped_workflow_harms_no_running_instance_and_leaves_nothing_behind(client, server):
    def controllers():
        return {each["id"] for each in server.http.get("/aifu/v1/controllers").json()["controllers"]}

    before = controllers()
    tally = client.start("tally")
    with pytest.raises(NotFound, match="Did you mean 'shout'"):
        client.start("shuot")
    assert tally.exchange(amount=1) == {"Total": 1}
    client.close()
    assert controllers() == before


def test_an_expired_controller_is_replaced(client, server):
    controller = client.start("tally").status()["controller"]
    assert server.http.delete(f"/MPAI/AIFU/Controller/{controller}").status_code == 200
    assert client.start("tally").exchange(amount=1) == {"Total": 1}


def test_an_upload_is_found_replaced_and_removed(client, tmp_path):
    file = tmp_path / "mine.toml"
    file.write_text('description = "zebra"\r\nchannels = ["In -> shout.text", "shout.Loud -> Out"]', "utf-16")
    client.upload("mine", file)
    assert [each["name"] for each in client.search("zebra mine")] == ["mine"]
    assert client.run("mine", In="a") == {"Out": "A"}
    client.upload("mine", {"channels": ["In -> negate.flag", "negate.Output -> Out"]})
    assert client.run("mine", In=True) == {"Out": False}
    with pytest.raises(Invalid) as refused:
        client.upload("mine", {"channels": ["In -> absent.text"]})
    assert "absent" in refused.value.problem["causes"][0]
    for wrong in (str(file), {"channels": {"a set"}}):
        with pytest.raises(Invalid, match=r"pathlib\.Path|as JSON"):
            client.upload("mine", wrong)
    client.remove("mine")
    with pytest.raises(NotFound):
        client.run("mine", In=True)


async def test_the_async_client_does_the_same(server):
    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as client:
        assert await client.run("shout", text="a") == {"Loud": "A"}
        async with client.start("words") as words:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(words.receive("Word"), 0.05)
            await words.send("text", "a b")
            assert [word async for word in words.stream("Word")] == ["a", "b"]
        tallies = await asyncio.gather(*(client.start("tally") for _ in range(3)))
        assert len({(await tally.status())["controller"] for tally in tallies}) == 1


async def test_cancelling_a_run_cancels_its_work(server, tmp_path):
    async with AsyncClient(server.url, token=server.token(), ca=server.ca) as client:
        running = asyncio.create_task(client.run("await_file", path=str(tmp_path / "go")))
        await asyncio.to_thread(until, (tmp_path / "go.began").exists)
        running.cancel()
        assert await asyncio.to_thread(until, (tmp_path / "go.cancelled").exists)


def test_the_public_names_are_these():
    errors = "Busy Conflict Denied Error Invalid ModuleFailed NotFound Rejected Timeout Unavailable Untrusted"
    classes = "AsyncClient AsyncInstance AsyncJob AsyncSession Client Instance Job Session"
    assert sorted(sdk.__all__) == sorted(f"{errors} {classes}".split())


@pytest.mark.parametrize("name", ["Client", "Instance", "Job", "Session"])
def test_blocking_and_async_methods_take_the_same_arguments(name):
    def methods(kind):
        return {
            name: [(each.name, each.kind, each.default) for each in inspect.signature(member).parameters.values()]
            for name, member in inspect.getmembers(kind, inspect.isfunction)
            if not name.startswith("_")
        }

    assert methods(getattr(sdk, name)) == methods(getattr(sdk, f"Async{name}"))
