import contextlib
import pickle
import random
import struct

import jsonschema
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aifu_server.model.datatypes import Mismatch, conversion, parse_type, read_json
from aifu_server.model.errors import Malformed

INTEGERS = [(f"{sign}int{bits}", bits, not sign) for sign in ("", "u") for bits in (8, 16, 24, 32, 64)]
ODD_VALUES = [None, True, -1, 2**70, 1.5, float("nan"), "a", "\ud800", b"a", [], [[]], [1, "a"], {}, {1: 2}, object()]


def random_type(rng, depth=3):
    """A type's text, and a maker of its plain values."""
    match rng.randrange(8 if depth else 4):
        case 0:
            name, bits, signed = rng.choice(INTEGERS)
            low = -(2 ** (bits - 1)) if signed else 0
            return name, lambda: rng.choice([low, low + 2**bits - 1, low + rng.getrandbits(bits)])
        case 1:
            name, code = rng.choice([("float32", "f"), ("float64", "d")])
            return name, lambda: struct.unpack(code, struct.pack(code, rng.uniform(-1, 1) * 10 ** rng.randint(-9, 30)))[
                0
            ]
        case 2:
            return "string", lambda: "".join(rng.choices('a\0"é€😀\ufeff', k=rng.randrange(4)))
        case 3:
            if rng.random() < 0.5:
                return "boolean", lambda: rng.random() < 0.5
            return "json", lambda: rng.choice([{"a": [None, 1.5]}, [], "é", 2**64 - 1, False])
        case 4 | 5:
            (item, make), length = random_type(rng, depth - 1), rng.choice(["", "", 1, 3])
            collect = bytes if item == "uint8" else list
            return f"{item}[{length}]", lambda: collect(make() for _ in range(length or rng.randrange(4)))
    members = {rng.choice([f"m{n}", str(n)]): random_type(rng, depth - 1) for n in range(rng.randint(1, 3))}
    variant = len(members) > 1 and rng.random() < 0.5
    texts = [text if key.isdigit() else f"{text} {key}" for key, (text, _) in members.items()]
    return (
        "{" + (" | " if variant else "; ").join(texts) + "}",
        lambda: {key: members[key][1]() for key in ([rng.choice(list(members))] if variant else members)},
    )


def cases(seed, count):
    rng = random.Random(seed)
    for _ in range(count):
        text, make = random_type(rng)
        yield rng, text, parse_type(text), make()


def test_every_value_survives_its_bytes_its_json_and_a_pickle():
    for _, text, kind, plain in cases(1, 1500):
        assert kind.text == text
        assert repr(kind.decode(kind.encode(plain))) == repr(plain)
        assert repr(kind.from_json(read_json(orjson.dumps(kind.to_json(plain))))) == repr(plain)
        assert pickle.loads(pickle.dumps(kind)).encode(plain) == kind.encode(plain)


def test_the_json_form_satisfies_its_schema():
    for _, _, kind, plain in cases(2, 300):
        validator = jsonschema.Draft202012Validator(kind.json_schema())
        assert validator.is_valid(kind.to_json(plain))
        assert not validator.is_valid(None)


def test_damaged_bytes_are_malformed_or_mean_a_value_that_can_be_sent_on():
    refused = 0
    for rng, _, kind, plain in cases(3, 1000):
        for _ in range(10):
            data = bytearray(kind.encode(plain))
            start = rng.randint(0, len(data))
            data[start : start + rng.randrange(3)] = rng.choice([b"", b"\xff", b"\0", rng.randbytes(2)])
            try:
                value = kind.decode(bytes(data))
            except Malformed as error:
                refused += 1
                assert " at offset " in error.detail
            else:
                assert repr(kind.decode(kind.encode(value))) == repr(value)
    assert refused > 3000


def test_a_value_of_any_other_shape_raises_nothing_but_malformed():
    others = [plain for *_, plain in cases(4, 100)]
    for rng, _, kind, _ in cases(5, 300):
        for value in ODD_VALUES + rng.sample(others, 10):
            with contextlib.suppress(Malformed):
                kind.decode(kind.encode(kind.from_json(value)))
            with contextlib.suppress(Malformed):
                assert orjson.loads(orjson.dumps(kind.to_json(value))) is not None
            with contextlib.suppress(Malformed):
                assert isinstance(kind.encode(value), bytes)
            with contextlib.suppress(Malformed):
                kind.decode(value)


@pytest.mark.parametrize("declared", [False, True])
def test_whatever_a_converter_gives_fits_its_target(declared):
    samples = [(kind, plain) for _, _, kind, plain in cases(6, 150)]
    samples += [(parse_type("frame_t"), b"1"), (parse_type("uint8[]"), b"1"), (parse_type("OSD-BTO-V1.5"), [1])]
    converted = 0
    for source, plain in samples:
        for target, _ in samples:
            try:
                convert = conversion(source, target, declared=declared)
                value = convert(plain) if convert else plain
            except (Mismatch, Malformed):
                continue
            converted += 1
            assert target.decode(target.encode(value)) == value
    assert converted > 500


TOKENS = [
    *"{}[]();| /",
    " / ",
    "int8",
    "byte",
    "String",
    "json",
    "A",
    "B",
    "x",
    "0",
    "2",
    "OSD-BTO-V1.5",
    "é",
    "\ud800",
]
texts = st.lists(st.sampled_from(TOKENS), max_size=10).map("".join) | st.text(max_size=12)


@settings(max_examples=300)
@given(texts, texts, texts)
def test_any_text_gives_a_type_whose_own_text_gives_it_again(text, first, second):
    kind = parse_type(text, {"A": first, "B": second})
    assert parse_type(kind.text) == kind


def test_a_damaged_type_still_gives_a_type_whose_own_text_gives_it_again():
    for rng, text, _, _ in cases(7, 2000):
        at = rng.randrange(len(text))
        kind = parse_type(text[:at] + rng.choice(TOKENS) + text[at + rng.randrange(2) :], {"A": "B[]", "B": "int8"})
        assert parse_type(kind.text) == kind
