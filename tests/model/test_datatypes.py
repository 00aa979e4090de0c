import math
import pickle
import struct
import tracemalloc
from array import array

import pytest

from aifu_server.model.datatypes import Mismatch, conversion, parse_strict, parse_type, read_json, same_kind
from aifu_server.model.errors import Malformed

LAYOUTS = [
    ("uint8", 200, "c8"),
    ("int16", -2, "fe ff"),
    ("uint24", 0x0A0B0C, "0c 0b 0a"),
    ("int24[]", [-2, 0x0A0B0C], "02 00 00 00 fe ff ff 0c 0b 0a"),
    ("uint32", 0x01020304, "04 03 02 01"),
    ("float32", 1.5, "00 00 c0 3f"),
    ("number", -0.25, "00 00 00 00 00 00 d0 bf"),
    ("boolean", True, "01"),
    ("string", "città", "63 69 74 74 c3 a0"),
    ("uint8[]", b"\1\2\3", "03 00 00 00 01 02 03"),
    ("uint8[]", b"", "00 00 00 00"),
    ("int16[]", [1, -1], "02 00 00 00 01 00 ff ff"),
    ("uint8[3]", b"\xff\x80\0", "ff 80 00"),
    ("uint8[2][]", [b"\1\2", b"\3\4"], "02 00 00 00 01 02 03 04"),
    ("uint8[][]", [b"\7", b"\x08\x09"], "02 00 00 00 01 00 00 00 07 02 00 00 00 08 09"),
    ("string[]", ["a", "é"], "02 00 00 00 01 00 00 00 61 02 00 00 00 c3 a9"),
    ("{uint8 a; uint32 b}", {"a": 1, "b": 2}, "01 02 00 00 00"),
    ("{int32 n; int16 x; byte[] d}", {"n": 7, "x": -1, "d": b"\xaa\xbb"}, "07 00 00 00 ff ff 02 00 00 00 aa bb"),
    ("{string label; float32 p}", {"label": "hi", "p": 0.5}, "02 00 00 00 68 69 00 00 00 3f"),
    ("{uint8 k; int16 v}[]", [{"k": 1, "v": 10}, {"k": 2, "v": -10}], "02 00 00 00 01 0a 00 02 f6 ff"),
    ("{int32 big | int16 small}", {"small": 5}, "01 05 00"),
    ("OSD-SEL-V1.5", {"a": 1}, "7b 22 61 22 3a 31 7d"),
    ("{json a}", {"a": None}, "04 00 00 00 6e 75 6c 6c"),
    ("mpai_message_t", b"\xff\0", "ff 00"),
]


def refusal(function, *arguments):
    with pytest.raises(Malformed) as caught:
        function(*arguments)
    return caught.value.detail


@pytest.mark.parametrize(("text", "plain", "hexadecimal"), LAYOUTS)
def test_each_type_has_its_stated_bytes(text, plain, hexadecimal):
    kind = parse_type(text)
    assert kind.encode(plain).hex(" ") == hexadecimal
    assert kind.decode(bytes.fromhex(hexadecimal)) == plain


@pytest.mark.parametrize(
    ("written", "canonical"),
    [
        (" Boolean flag ", "boolean"),
        ("(byte [ 2 ])[] pairs", "uint8[2][]"),
        ("{number x;\r\n\tstring;}", "{float64 x; string}"),
        ("{int8 a|int8}", "{int8 a | int8}"),
        ("Point[]", "{int16 x; int16 y}[]"),
        ("Text", "OSD-BTO-V1.5"),
        ("1mmc-tst-v2.5", "1MMC-TST-V2.5"),
    ],
)
def test_spellings_and_aliases_come_to_one_canonical_type(written, canonical):
    kind = parse_type(written, {"Point": "{Axis x; Axis y}", "Axis": "int16", "Text": "OSD-BTO-V1.5"})
    assert (kind.text, kind.names, kind.opaque) == (canonical, (canonical,), False)
    assert {kind} == {parse_type(canonical)}


@pytest.mark.parametrize(
    "text",
    [
        *("", "uint[8]", "{}", "{int8 a; int8 b | int8 c}", "{int8 a | int8 b;}", "{int8 a; int8 a}", "int8 a b"),
        *("int8[0][]", "int8[-1]", "int8[4294967296]", "int8[²]", "Loop", "Ping[]", "{Missing m}"),
        pytest.param("int8[" + "9" * 5000 + "]", id="long length"),
        pytest.param("(" * 3000 + "int8" + ")" * 3000, id="parentheses"),
        pytest.param("{" * 33 + "int8" + "}" * 33, id="deep structs"),
        pytest.param("int8" + "[]" * 33, id="deep arrays"),
        pytest.param("{" + "|".join(["int8"] * 257) + "}", id="wide variant"),
        pytest.param("{" + "int8;" * 100_000 + "}", id="long text"),
    ],
)
def test_what_does_not_parse_is_opaque_and_passes_bytes_through(text):
    kind = parse_type(text, {"Loop": "Loop", "Ping": "{Pong p}", "Pong": "Ping[]"})
    assert (kind.opaque, kind.raw, kind.decode(b"\xff")) == (True, "bytes", b"\xff")
    assert parse_type(kind.text) == kind
    assert "is not a type" in refusal(parse_strict, text)


def test_aliases_cannot_multiply_or_overflow_the_stack():
    doubling = {"T0": "int8"} | {f"T{n}": f"{{T{n - 1} a; T{n - 1} b}}" for n in range(1, 30)}
    chained = {"T0": "int8"} | {f"T{n}": f"T{n - 1}" for n in range(1, 5000)}
    assert parse_type("T29", doubling).opaque
    assert parse_type("T4999", chained).opaque
    assert parse_type("T5", doubling).decode(bytes(32))


def test_two_aliases_of_one_opaque_type_are_the_same_type():
    aliases = {"A": "mpai_message_t", "B": "A"}
    assert parse_type("A", aliases) == parse_type("B", aliases) == parse_type("mpai_message_t")


def test_the_strict_parser_names_the_position_and_the_nearest_word():
    assert "'flaot32' at position 9. Did you mean 'float32'" in refusal(parse_strict, "{int8 a; flaot32 b}")


def test_a_list_of_types_answers_to_each_of_its_names():
    both = parse_type(["OSD-BTO-V1.5", "OSD-SPO-V1.5"])
    assert (both.names, both.is_json) == (("OSD-BTO-V1.5", "OSD-SPO-V1.5"), True)
    assert parse_type(both.text).names == pickle.loads(pickle.dumps(both)).names == both.names
    assert same_kind(both, parse_type("OSD-BSO-V1.5"))
    assert not same_kind(both, parse_type("OSD-VIO-V1.5"))
    assert conversion(both, parse_type("OSD-BSO-V1.5")) is None
    assert conversion(parse_type(["string", "OSD-BTO-V1.5"]), parse_type("OSD-TXO-V1.5"))('{"a": 1}') == {"a": 1}


def test_only_text_and_unsized_bytes_have_a_raw_form():
    raw = {text: parse_type(text).raw for text in ("string", "byte[]", "uint8[2]", "json", "int8[]")}
    assert raw == {"string": "text", "byte[]": "bytes", "uint8[2]": None, "json": None, "int8[]": None}


@pytest.mark.parametrize(
    ("text", "data", "offset", "cause"),
    [
        ("int32", b"\1\0", 0, "needs 4 bytes"),
        ("int8", b"\1\2\3", 1, "2 bytes left over"),
        ("{int8; boolean}", b"\1\2", 1, "00 or 01"),
        ("{int8; {int8 | int8}}", b"\0\2\0", 1, "tag"),
        ("string", b"ab\xff", 2, "UTF-8"),
        ("string[]", b"\1\0\0\0\2\0\0\0a\xc3", 9, "UTF-8"),
        ("uint8[]", b"\1\0", 0, "count"),
        ("json", '["é", x]'.encode(), 7, "line 1"),
        ("json", b"null", 0, "null"),
        ("json", b"[NaN]", 1, "line 1"),
        ("json", b'["\xff"]', 2, "UTF-8"),
        ("json", b"[1, 18446744073709551616]", 4, "64 bits"),
        ("json", b"-9223372036854775809", 0, "64 bits"),
        ("json", b"[" * 129 + b"]" * 129, 0, "nested"),
    ],
)
def test_bytes_that_do_not_fit_are_refused_with_the_type_and_the_offset(text, data, offset, cause):
    detail = refusal(parse_type(text).decode, data)
    assert f"'{text}' at offset {offset}:" in detail
    assert cause in detail


@pytest.mark.parametrize(
    ("text", "data"),
    [
        *((text, b"\xff" * 64) for text in ("uint8[]", "float64[]", "string[]", "{int8}[][]", "int8[4294967295][9]")),
        pytest.param("{{{{int8}}}}[]", struct.pack("<I", 10**6) + bytes(10**6), id="a struct per byte"),
    ],
)
def test_a_small_message_cannot_make_the_decoder_allocate_much(text, data):
    tracemalloc.start()
    try:
        refusal(parse_type(text).decode, data)
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "value", "path"),
    [
        ("int8", 128, "$"),
        ("int8", True, "$"),
        ("int8", 1.5, "$"),
        ("int64", 1e18, "$"),
        ("boolean", 1, "$"),
        ("float32", 1e39, "$"),
        ("float64", 10**400, "$"),
        ("float32[]", [1.0, 1e39], "$[1]"),
        ("int24[]", [0, 2**23], "$[1]"),
        ("int8[]", [1, True], "$[1]"),
        ("int8[2]", [1], "$"),
        ("string", "secret\ud800", "$"),
        ("string[]", "secret", "$"),
        ("uint8[]", "secret!", "$"),
        ("uint8[2]", "AA==", "$"),
        ("{int8 a}", {"a": 1, "secret": 2}, "$"),
        ("{int8 a | int8 b}", {"a": 1, "b": 2}, "$"),
        ("{int8 a; {int8 n}[] b}", {"a": 1, "b": [{"n": 1}, {"n": "secret"}]}, "$.b[1].n"),
        ("json", None, "$"),
        ("json", {"secret": math.nan}, "$"),
        ("json", {"secret": 2**64}, "$"),
    ],
)
def test_json_that_does_not_fit_is_refused_with_its_path_and_is_not_echoed(text, value, path):
    detail = refusal(parse_type(text).from_json, value)
    assert f"'{text}' at {path}:" in detail
    assert "secret" not in detail


@pytest.mark.parametrize(
    ("text", "value", "plain"),
    [
        ("int8", 2.0, 2),
        ("float64", 2, 2.0),
        ("float32", 0.1, 0.10000000149011612),
        ("uint8[]", [104, 105], b"hi"),
        ("uint8[]", "aGk=\r\n", b"hi"),
        ("float64[]", [1e308, 1e308], [1e308, 1e308]),
    ],
)
def test_json_is_read_as_clients_write_it(text, value, plain):
    assert repr(parse_type(text).from_json(value)) == repr(plain)


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_nan_and_infinity_pass_in_bytes_and_never_become_null(number):
    kind = parse_type("{float32[] all}")
    plain = kind.decode(kind.encode({"all": [0.0, number]}))
    assert repr(plain["all"][1]) == repr(number)
    assert "$.all[1]: JSON has no NaN" in refusal(kind.to_json, plain)


def test_long_arrays_of_numbers_stay_packed_and_work_everywhere():
    kind, numbers = parse_type("int24[]"), list(range(-2000, 2000))
    plain = kind.decode(kind.encode(numbers))
    assert isinstance(plain, array)
    assert kind.to_json(plain) == conversion(kind, parse_type("int16[]"), declared=True)(plain) == numbers
    assert kind.encode(plain) == kind.encode(numbers)


def test_a_body_may_have_a_byte_order_mark_and_long_digits_that_are_no_integer():
    body = b'\xef\xbb\xbf["123456789012345678901234", 18446744073709551615, 123456789012345678901234.5]'
    assert read_json(body) == ["123456789012345678901234", 2**64 - 1, 1.2345678901234568e23]
    assert "offset 10: " in refusal(read_json, b'\xef\xbb\xbf{"a":\n x}')
    assert "nested" in refusal(read_json, b"[" * 300 + b"]" * 300)


def test_lenient_reading_takes_all_valid_json_and_nothing_else():
    assert read_json(f'[{2**256}, "\\ud800"]'.encode("utf-16"), lenient=True) == [2**256, "\ud800"]
    for body in (b"NaN", b"{", b"\xff", b"[" * 50_000):
        assert "JSON" in refusal(lambda data: read_json(data, lenient=True), body)


def test_the_deepest_json_value_can_still_be_sent_in_an_envelope():
    document = b"[" * 128 + b"1" + b"]" * 128
    kind = parse_type("json")
    assert kind.encode(kind.from_json(read_json(b'{"inputs": {"a": %s}}' % document)["inputs"]["a"])) == document


@pytest.mark.parametrize(
    ("source", "target", "before", "after"),
    [
        ("int64", "uint8", 255, 255),
        ("number", "int32", 3.0, 3),
        ("float64[]", "float32[1]", [0.1], [0.10000000149011612]),
        ("uint8[]", "int64[]", b"\1\2", [1, 2]),
        ("int64[]", "frame_t", [1, 2], b"\1\2"),
        ("frame_t", "string", "é".encode(), "é"),
        ("OSD-BTO-V1.5", "uint8[]", {"a": 1}, b'{"a":1}'),
        ("string", "json", '{"a": 1}', {"a": 1}),
        ("{uint8[] d}[]", "json", [{"d": b"hi"}], [{"d": "aGk="}]),
        ("json", "{uint8[] d}", {"d": "aGk="}, {"d": b"hi"}),
        ("{int8 Top_Y; int8 x}", "{int16 x; int16 topy}", {"Top_Y": 1, "x": 2}, {"topy": 1, "x": 2}),
        ("{int8; int8}", "{int16 x; int16 y}", {"0": 1, "1": 2}, {"x": 1, "y": 2}),
        ("{int8 a | string b}", "{int16 n | string s}", {"b": "t"}, {"s": "t"}),
    ],
)
def test_a_declared_type_is_converted_but_two_modules_must_agree(source, target, before, after):
    assert repr(conversion(parse_type(source), parse_type(target), declared=True)(before)) == repr(after)
    with pytest.raises(Mismatch, match="does not fit"):
        conversion(parse_type(source), parse_type(target))


@pytest.mark.parametrize(
    ("source", "target", "value"),
    [
        ("int64", "uint8", 256),
        ("number", "int8", 0.5),
        ("int8[]", "int8[2]", [1]),
        ("uint8[]", "string", b"\xff"),
        ("string", "json", "null"),
        ("float64[]", "json", [math.nan]),
    ],
)
def test_a_value_that_cannot_be_converted_is_malformed(source, target, value):
    assert f"'{target}'" in refusal(conversion(parse_type(source), parse_type(target), declared=True), value)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("int8[2]", "int8[3]"),
        ("{int8 a}", "{int8 a; int8 b}"),
        ("{int8 a; int8 b}", "{int8 a | int8 b}"),
        ("string", "OSD-BTO-V1.5"),
        ("frame_t", "float64"),
        ("string[]", "string"),
    ],
)
def test_nonsense_is_refused_even_when_declared(one, other):
    for source, target in ((one, other), (other, one)):
        with pytest.raises(Mismatch):
            conversion(parse_type(source), parse_type(target), declared=True)
