"""The Open Inference Protocol, request by request. test_clients.py has Triton's client."""

import gzip
import json
import math
import struct
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from harness import ok
from hypothesis import given, settings
from hypothesis import strategies as st
from protocols.talking import events

from aifu_server.gateways.inference import wire
from aifu_server.gateways.inference.infer import read_request, split_body
from aifu_server.gateways.inference.ports import Form
from aifu_server.model.datatypes import parse_type
from aifu_server.model.errors import Malformed, TooLarge
from aifu_server.model.graph import Graph, Port
from aifu_server.service.workflows.version import Workflow

LENGTH = "Inference-Header-Content-Length"
POINT = '{"x":1,"label":"a"}'


def tensor(datatype, shape, data, name="value"):
    return {"name": name, "datatype": datatype, "shape": shape, "data": data}


def infer(served, model, *inputs, **fields):
    return served.http.post(f"/v2/models/{model}/infer", content=json.dumps({"inputs": inputs, **fields}))


def packed(datatype, data):
    if datatype == "BYTES":
        return b"".join(struct.pack("<I", len(each.encode())) + each.encode() for each in data)
    return np.array(data, bool if datatype == "BOOL" else datatype.lower().replace("fp", "float")).tobytes()


def binary(datatype, shape, data, size=None, **fields):
    """A body and its header."""
    described = tensor(datatype, shape, None) | {
        "parameters": {"binary_data_size": len(data) if size is None else size}
    }
    head = json.dumps({"inputs": [described], **fields}).encode()
    return head + data, str(len(head))


@pytest.mark.parametrize(
    ("model", "listed", "datatype", "shape", "data"),
    [
        ("flag", [1], "BOOL", [1], [True]),
        ("small", [1], "INT32", [1], [-(2**23)]),
        ("half", [1], "FP16", [1], [0.5]),
        ("text", [1], "BYTES", [1], ["\ufeffé"]),
        ("blob", [1], "BYTES", [1], ["aGk="]),
        ("point", [1], "BYTES", [1], [POINT]),
        ("points", [1], "BYTES", [1], [f"[{POINT}]"]),
        ("names", [-1], "BYTES", [3], ["a", "", "c"]),
        ("names", [-1], "BYTES", [0], []),
        ("blobs", [-1], "BYTES", [2], ["a", "bc"]),
        ("flags", [-1, -1], "BOOL", [1, 2], [True, False]),
        ("rows", [-1, 3], "FP32", [2, 3], [1, 2, 3, 4, 5, 6]),
        ("rows", [-1, 3], "FP32", [0, 3], []),
        ("pixels", [-1, 2], "UINT8", [2, 2], [1, 2, 3, 255]),
        ("vector", [-1], "FP32", [2], [1, 2]),
        ("vector", [-1], "FP32", [1, 2, 1], [1, 2]),
        ("octets", [-1], "UINT8", [2], [1, 255]),
        ("octets", [-1], "UINT8", [2, 1], [1, 255]),
        ("anything", [-1], "FP32", [2, 0], []),
        ("anything", [-1], "FP32", [], [1]),
        ("checked", [-1, 2], "INT16", [1, 2], [1, -2]),
        ("several", [-1, 2], "FP64", [2, 2], [1, 2, 3, 4]),
    ],
)
def test_each_kind_of_port_has_one_tensor_in_json_and_in_binary(served, model, listed, datatype, shape, data):
    about = ok(served.http.get(f"/v2/models/{model}/versions/1")).json()
    assert [(each["datatype"], each["shape"]) for each in about["inputs"] + about["outputs"]] == [
        (datatype, listed)
    ] * 2
    answer = ok(infer(served, model, tensor(datatype, shape, data))).json()
    assert answer["outputs"] == [tensor(datatype, shape, data, "Output")]
    body, length = binary(datatype, shape, packed(datatype, data), parameters={"binary_data_output": True})
    headers = {LENGTH: length, "Content-Encoding": "gzip"}
    answer = ok(served.http.post(f"/v2/models/{model}/infer", content=gzip.compress(body), headers=headers))
    end = int(answer.headers[LENGTH])
    [output] = json.loads(answer.content[:end])["outputs"]
    assert answer.content[end:] == packed(datatype, data)
    assert (output["shape"], output["parameters"]) == (shape, {"binary_data_size": len(packed(datatype, data))})


@pytest.mark.parametrize(
    ("model", "sent", "got"),
    [
        ("small", ("FP64", [1, 1], [[7.0]]), ("INT32", [1], [7])),
        ("half", ("UINT8", [], [3]), ("FP16", [1], [3])),
        ("blob", ("UINT8", [2], [104, 105]), ("BYTES", [1], ["hi"])),
        ("point", ("BYTES", [1], ['{"x":1}']), ("BYTES", [1], ['{"x":1,"label":"origin"}'])),
        ("checked", ("FP32", [1, 2], [[1, 2]]), ("INT16", [1, 2], [1, 2])),
        ("anything", ("UINT64", [1, 1], [2**64 - 1]), ("UINT64", [1, 1], [2**64 - 1])),
        ("ranges", ("INT8", [2], [2, 2]), ("INT64", [2, 2], [0, 1, 0, 1])),
    ],
)
def test_another_form_is_converted_where_nothing_is_lost(served, model, sent, got):
    name = "lengths" if model == "ranges" else "value"
    assert ok(infer(served, model, tensor(*sent, name))).json()["outputs"] == [tensor(*got, "Output")]


@pytest.mark.parametrize(
    ("model", "sent", "words"),
    [
        ("small", ("INT32", [1], [2**23]), "out of range"),
        ("small", ("FP32", [1], [0.5]), "an integer"),
        ("small", ("INT8", [1], [300]), "out of range"),
        ("small", ("INT32", [2], [1, 2]), "must be [1]"),
        ("small", ("BOOL", [1], [True]), "must be INT32"),
        ("half", ("FP64", [1], [1e9]), "too large"),
        ("half", ("BF16", [1], [1]), "datatype"),
        ("text", ("INT8", [1], [1]), "must be BYTES"),
        ("point", ("BYTES", [1], ["{"]), "JSON"),
        ("rows", ("FP32", [3, 2], [1, 2, 3, 4, 5, 6]), "must be [-1, 3]"),
        ("rows", ("FP32", [2, 3], [[1, 2], [3, 4], [5, 6]]), "shape [3, 2]"),
        ("rows", ("FP32", [2, 3], [[1, 2, 3, 4], [5, 6]]), "differ"),
        ("rows", ("FP32", [-1, 3], [1, 2, 3]), "negative"),
        ("checked", ("INT16", [2], [1, 2]), "must be [-1, 2]"),
        ("checked", ("INT32", [1, 2], [1, 2**20]), "out of range"),
        ("flags", ("BOOL", [10**12, 0], []), "rows"),
    ],
)
def test_a_tensor_that_does_not_fit_is_named(served, model, sent, words):
    error = ok(infer(served, model, tensor(*sent)), 400).json()["error"]
    assert "'value'" in error and words in error


def test_outputs_are_chosen_ordered_and_spelt_as_asked(served):
    points = tensor("FP32", [1, 2], [1, 2], "points")
    outputs = [{"name": "rows"}, {"name": "Never"}, {"name": "Scaled"}]
    answer = ok(infer(served, "scale", points, outputs=outputs, parameters={"factor": 3, "priority": 1}, id="a")).json()
    assert answer["outputs"] == [tensor("INT64", [1], [1], "rows"), tensor("FP32", [2, 1], [3, 6], "Scaled")]
    assert answer["id"] == "a"
    for word, inputs, fields in [
        ("'points'", [], {}),
        ("twice", [points, points], {}),
        ("'pints'", [points | {"name": "pints"}], {}),
        ("'Sum'", [points], {"outputs": [{"name": "Sum"}]}),
        ("sequence_id", [points], {"parameters": {"sequence_id": 4}}),
        ("classification", [points], {"outputs": [{"name": "Scaled", "parameters": {"classification": 2}}]}),
        ("shared_memory_region", [points | {"parameters": {"shared_memory_region": "a"}}], {}),
    ]:
        assert word in ok(infer(served, "scale", *inputs, **fields), 400).json()["error"]


def test_an_output_that_has_no_tensor_or_no_json_is_an_error(served):
    assert "'Output'" in ok(infer(served, "ranges", tensor("INT8", [2], [1, 2], "lengths")), 500).json()["error"]
    for model, datatype, data in (("vector", "FP32", packed("FP32", [math.nan])), ("blob", "UINT8", b"\xff")):
        body, length = binary(datatype, [1], data)
        refused = served.http.post(f"/v2/models/{model}/infer", content=body, headers={LENGTH: length})
        assert "in binary" in ok(refused, 400).json()["error"]


def test_a_large_request_is_read_whole(served):
    text = json.dumps([json.loads(POINT)] * 20_000, separators=(",", ":"))
    body, length = binary("BYTES", [1], packed("BYTES", [text]))
    answer = served.http.post("/v2/models/points/infer", content=body, headers={LENGTH: length})
    assert ok(answer).json()["outputs"][0]["data"] == [text]
    numbers = list(range(100_000))
    assert ok(infer(served, "vector", tensor("INT32", [100_000], numbers))).json()["outputs"][0]["data"] == numbers


def test_generate_gives_text_whole_or_as_events(served):
    def post(path, text, **fields):
        return served.http.post(f"/v2/models/{path}", json={"text_input": text, **fields})

    whole = ok(post("shout/generate", "abc", suffix="!", parameters={"max_tokens": 2, "stream": True}, id="a")).json()
    assert whole == {"model_name": "shout", "model_version": "1", "id": "a", "text_output": "AB!"}
    first, failure = events(post("spell/generate_stream", "a no"))
    assert first["text_output"] == "a " and "not that one" in failure["error"]
    ok(post("spell/generate_stream", "no"), 422)
    ok(post("say/generate", "a"), 400)
    assert "take text: 'greeting', 'name'" in ok(post("welcome/generate", "Ada"), 400).json()["error"]
    ok(post("shout/versions/2/generate", "a"), 404)


TYPES = [
    "tensor",
    "tensor[]",
    "string",
    "string[][]",
    "uint8[]",
    "uint8[][]",
    "float16[2][]",
    "int24[]",
    "boolean[][]",
    "json",
]
WORKFLOWS = [Workflow(Graph("a", (Port("value", parse_type(text)),), (), (), ())) for text in TYPES]
LENGTHS = st.integers(-1, 4) | st.sampled_from([2**20, 2**31, 2**32, 2**55, 2**63, 1.0, True, None])


def parse(workflow, body, length):
    return read_request(workflow, *split_body(body, length), most_bytes=1000)


@pytest.mark.parametrize("workflow", WORKFLOWS, ids=TYPES)
def test_a_claim_of_size_takes_no_memory(workflow):
    tracemalloc.start()
    for datatype in ("BYTES", "FP64", "BOOL"):
        for shape, data in (([2**30], b"\xff" * 8), ([1], b"\xff" * 4), ([2**30, 0], b""), ([2**20, 2**20, 0], b"")):
            for size in (None, 2**30, -1):
                with suppress(Malformed):
                    parse(workflow, *binary(datatype, shape, data, size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


def test_a_tensor_is_not_widened_past_the_limit_of_a_message():
    workflow = WORKFLOWS[TYPES.index("int24[]")]
    assert list(parse(workflow, *binary("UINT8", [250], bytes(250))).values[0]) == [0] * 250
    with pytest.raises(TooLarge, match="As INT32, input 'value'"):
        parse(workflow, *binary("UINT8", [251], bytes(251)))


@st.composite
def tensors(draw):
    """A datatype, a shape and bytes that fit each other."""
    datatype = draw(st.sampled_from(["BYTES", *wire.DTYPES]))
    shape = draw(st.lists(st.integers(0, 3), max_size=3))
    count = math.prod(shape)
    if datatype == "BYTES":
        return (
            datatype,
            shape,
            packed("BYTES", draw(st.lists(st.text("1é", max_size=2), min_size=count, max_size=count))),
        )
    size = count * int(wire.DTYPES[datatype][1])
    data = draw(st.binary(min_size=size, max_size=size))
    return datatype, shape, bytes(byte & 1 for byte in data) if datatype == "BOOL" else data


def fuzz(sent, data):
    datatype, shape, content = sent
    body, length = binary(datatype, shape, content)
    if datatype != "BYTES":
        read = np.asarray(parse(WORKFLOWS[0], body, length).values[0])
        assert (list(read.shape), read.tobytes()) == (shape, content)
    for wrong in (binary(datatype, shape, content + b"\0"), (body + b"\0", length), (body[:-1], length)):
        with pytest.raises(Malformed):
            parse(WORKFLOWS[0], *wrong)
    at = data.draw(st.integers(0, len(body) - 1))
    mutants = [
        (body, length),
        (body[:at] + data.draw(st.binary(max_size=2)) + body[at + 1 :], length),
        (body, data.draw(st.text("-0129²", max_size=3))),
        binary(datatype, data.draw(st.lists(LENGTHS, max_size=3).filter(lambda axes: 0 not in axes)), content),
        binary(datatype, shape, content, data.draw(LENGTHS)),
    ]
    for workflow in WORKFLOWS:
        for mutant in mutants:
            try:
                [value], [port] = parse(workflow, *mutant).values, workflow.graph.inputs
            except Malformed:
                continue
            again = Form(port).read(Form(port).write(value))
            assert port.type.encode(again) == port.type.encode(value)


@settings(max_examples=100)
@given(tensors(), st.data())
def test_the_binary_parser_gives_a_valid_value_or_a_refusal(sent, data):
    fuzz(sent, data)


@pytest.mark.slow
@settings(max_examples=1500)
@given(tensors(), st.data())
def test_the_binary_parser_at_length(sent, data):
    fuzz(sent, data)
