"""Arrays, images, dates and defaults at a workflow's own ports, in requests as people send them."""

import base64
import io
import struct
import zlib

import numpy as np
import pytest
from harness import PORT_DATA, ok
from PIL import Image
from values.samples import NPY, npy, saved

RUN = "/aifu/v1/run"


def output(response):
    return ok(response).json()["outputs"]["Output"]


def test_a_tensor_comes_and_goes_as_a_npy_file_on_a_run_a_queue_and_a_job(media):
    array = np.asfortranarray(np.array([[[1, np.nan]], [[3, 4]]], ">f2"))
    instance = media.instance("transpose")
    ok(instance.post("/Input/array", content=npy(array), headers=NPY))
    job = ok(media.http.post("/aifu/v1/jobs?workflow=transpose", files={"array": ("a.npy", npy(array))}), 202).json()
    ended = ok(media.http.get(f"/aifu/v1/jobs/{job['id']}?wait=30")).json()
    assert ended["state"] == "succeeded" and "outputs" not in ended  # JSON has no NaN
    for answer in (
        media.http.post(f"{RUN}/transpose", content=npy(array), headers=NPY),
        instance.get("/Output/Output", headers={"Accept": "application/x-npy"}),
        media.http.get(f"{ended['outputs_url']}/Output"),
    ):
        assert ok(answer).headers["Content-Type"] == "application/x-npy"
        np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), array.T.astype(np.float16), strict=True)


def lying(shape):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue() + bytes(8)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (npy(np.zeros(9))[:-1], "needs 72 bytes, but 71"),
        (npy(np.zeros(9))[:20], "cut short"),
        (npy(np.array([{}], object)), "pickled"),
        (lying((10**6, 10**6)), "but 8 follow"),
        (b"[1, 2]", "application/json"),
    ],
    ids=range(5),
)
def test_a_bad_npy_file_is_refused_with_its_cause(media, body, said):
    assert said in ok(media.http.post(f"{RUN}/transpose", content=body, headers=NPY), 400).json()["detail"]


def test_a_stated_dtype_and_shape_are_checked(media):
    assert output(media.run("centre", points=[[1, 2, 3]])) == "float32 (1, 3)"
    assert output(media.run("centre", points=[])) == "float32 (0, 3)"
    assert "(any, 3), got (1, 2)" in ok(media.run("centre", points=[[1, 2]]), 422).text
    assert "too large" in ok(media.run("centre", points=[[1e300, 2, 3]]), 422).text
    assert "float64" in ok(media.http.post(f"{RUN}/centre", content=npy(np.zeros((1, 3))), headers=NPY), 422).text


def test_a_vector_has_other_ranks_in_json_but_not_in_its_bytes(media):
    assert output(media.run("double", vector=[[1, 2], [3, 4]])) == [[2, 4], [6, 8]]
    refusal = media.instance("double").post("/Input", json={"inputs": {"vector": [[1]]}})
    assert "PortType(dtype=" in ok(refusal, 400).json()["detail"]
    halved = media.http.post(f"{RUN}/halves", content=struct.pack("<I2e", 2, 1, 5), headers=PORT_DATA)
    assert ok(halved).content == struct.pack("<I2e", 2, 0.5, 2.5)


def test_a_photograph_is_turned_upright_and_leaves_in_its_ports_format(media):
    exif = Image.Exif()
    exif[0x0112] = 6
    answer = ok(media.http.post(f"{RUN}/shrink", content=saved(Image.new("RGB", (8, 4)), "JPEG", exif=exif)))
    image = Image.open(io.BytesIO(answer.content))
    assert (answer.headers["Content-Type"], image.format, image.size) == ("image/jpeg", "JPEG", (2, 4))


def test_an_image_of_16_bits_is_refused_as_a_jpeg_and_not_clipped(media):
    deep = saved(Image.new("I;16", (2, 2), 30_000), "PNG")
    assert "JPEG cannot hold the mode I" in ok(media.http.post(f"{RUN}/as_jpeg", content=deep), 500).json()["detail"]


def bomb(side):
    png = bytearray(saved(Image.new("L", (1, 1)), "PNG"))
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = zlib.crc32(png[12:29]).to_bytes(4)
    return bytes(png)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (bomb(10_000), "pixels"),
        (bomb(60_000), "pixels"),
        (saved(Image.effect_noise((64, 64), 50), "JPEG")[:900], "cut short"),
        (saved(Image.new("L", (1, 1)), "EPS"), "no image"),
    ],
    ids=range(4),
)
def test_a_bad_image_is_refused_with_its_cause(media, body, said):
    assert said in ok(media.http.post(f"{RUN}/size", content=body), 422).json()["detail"]


def test_bytes_in_json_may_be_a_data_url(media):
    png = base64.b64encode(saved(Image.new("L", (3, 2)), "PNG")).decode()
    assert output(media.run("size", photo=f"data:image/png;base64,{png}")) == "3x2"
    assert output(media.run("length", data="data:,a%FFb")) == 3


def test_a_dataclass_has_its_defaults_and_its_dates(media):
    first, second = (output(media.run("postpone", order={"day": "2024-02-28"})) for _ in range(2))
    assert first.pop("id") != second.pop("id")
    assert first == {"day": "2024-02-29", "price": "1.50", "wait": "PT1H", "note": "bm9uZQ=="}
    assert "$.day" in ok(media.run("postpone", order={"day": "2023-02-29"}), 422).json()["detail"]
    assert "missing 'day'" in ok(media.run("postpone", order={}), 400).json()["detail"]


def test_choices_bounds_defaults_and_descriptions_are_published_and_hold(media):
    [listed] = ok(media.http.get("/aifu/v1/workflows?q=repeats")).json()["workflows"]
    text, times, case = schemas = [port["schema"] for port in listed["inputs"]]
    assert text == {"type": "string", "maxLength": 9, "description": "What to say."}
    assert (times["maximum"], times["default"]) == (5, 2)
    assert case == {
        "type": "string",
        "enum": ["upper", "lower"],
        "default": "lower",
        "description": "In which case, of the two.",
    }
    assert [
        port["Schema"] for port in media.http.get("/aifu/v1/workflows/repeat").json()["ExternalPorts"][:3]
    ] == schemas
    assert output(media.run("repeat", text="A")) == "aa"
    ok(media.run("repeat", text="a", times=6), 422)


def test_a_module_that_needs_no_input_runs_without_any(media):
    assert output(media.run("greet")) == ok(media.http.post(f"{RUN}/greet")).text == "hello world"
    assert ok(media.http.post(f"{RUN}/greet", content="", headers={"Content-Type": "text/plain"})).text == "hello "


def test_the_query_fills_inputs(media):
    assert ok(media.http.post(f"{RUN}/repeat?input.times=3&input.case=upper", content="a")).text == "AAA"
    assert ok(media.http.post(f"{RUN}/tagged?input.tags=a&input.tags=b&input.numbers=1")).text == "['a', 'b'] [1]"
    assert "'times'" in ok(media.http.post(f"{RUN}/repeat?input.time=3", content="a"), 400).text
    assert "twice" in ok(media.http.post(f"{RUN}/greet?input.name=a", json={"inputs": {"name": "b"}}), 400).text


@pytest.mark.parametrize(("texts", "tags"), [(["a", "b"], ["a", "b"]), (["a"], ["a"]), (['["a", "b"]'], ["a", "b"])])
def test_parts_of_one_name_fill_a_list_and_an_empty_file_field_is_no_input(media, texts, tags):
    head = '--b\r\nContent-Disposition: form-data; name="{}\r\n\r\n{}\r\n'
    body = "".join(head.format('tags"', text) for text in texts) + head.format('numbers"; filename=""', "") + "--b--"
    answer = media.http.post(f"{RUN}/tagged", content=body, headers={"Content-Type": "multipart/form-data; boundary=b"})
    assert output(answer) == f"{tags} None"


@pytest.mark.parametrize(
    ("workflow", "inputs", "status"), [("tagged", '"tags": []', 415), ("repeat", '"text": "a"', 422)]
)
def test_an_envelope_without_its_label_is_pointed_out(media, workflow, inputs, status):
    refusal = media.http.post(f"{RUN}/{workflow}", content='{"inputs": {' + inputs + "}}")
    assert "is a valid envelope" in ok(refusal, status).json()["detail"]
    assert "envelope" not in ok(media.http.post(f"{RUN}/{workflow}", content='{"inputs": {"other": 1}}'), status).text


def test_a_cycle_changes_no_value(media):
    instance = media.instance("recall")
    said = [ok(instance.post("/Exchange", content=word)).text for word in ("plum", "pear", "fig")]
    assert said == ["nothing", "plum 1", "pear 2"]
