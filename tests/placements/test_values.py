"""A channel changes no value, wherever its two ends run."""

import base64
import pickle
from itertools import pairwise

import numpy as np
from harness import ok
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from placements.home.store import carried
from placements.placing import outputs

LOOSE = st.recursive(
    st.none() | st.floats() | st.integers() | st.binary(max_size=3) | st.dates() | st.decimals(allow_nan=False),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner) | st.dictionaries(st.integers(), inner, max_size=2),
    max_leaves=4,
)
FIELDS = st.fixed_dictionaries({"hits": st.integers(), "word": st.text(), "data": st.binary(), "loose": LOOSE})
ARRAYS = arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
LARGE = st.sampled_from([np.arange(90_000, dtype=np.float32).reshape(300, 300).T, np.arange(70_000) % 3 == 0])
PLACES = st.sampled_from(["here", "placed"])


@settings(max_examples=20, suppress_health_check=list(HealthCheck))
@given(
    FIELDS,
    ARRAYS | LARGE,
    st.lists(PLACES, max_size=3),
    st.lists(st.tuples(st.integers(0, 3), PLACES), min_size=1, max_size=4),
)
def test_a_value_arrives_equal_and_no_module_sees_anothers_changes(anywhere, fields, array, relays, readers):
    sources = ["wrap", *(f"relay{number}" for number in range(len(relays)))]
    modules = {f"relay{number}": f"relay_{place}" for number, place in enumerate(relays)}
    channels = [
        "Seed -> wrap.seed",
        *(f"{one}.Output -> {other}.parcel" for one, other in pairwise(sources)),
    ]
    for number, (source, place) in enumerate(readers):
        modules[f"reader{number}"] = f"unwrap_{place}"
        channels += [
            f"{sources[source % len(sources)]}.Output -> reader{number}.parcel",
            f"reader{number}.Output -> Out{number}",
        ]
    ok(anywhere.upload("chain", *channels, **modules))
    seed = base64.b64encode(pickle.dumps((fields, array))).decode()
    assert list(outputs(anywhere.run("chain", Seed=seed)).values()) == [carried.outline(carried.parcel_of(seed))] * len(
        readers
    )


def test_objects_arrays_and_files_pass_into_a_batch(anywhere):
    data = bytes(range(256)) * 2000
    answer = outputs(anywhere.http.post("/aifu/v1/run/carry", files={"File": ("a.wav", data)}))
    assert answer["Text"] == f"['.wav'] (400, 400, 3) {len(data) % 251} .wav"
    assert base64.b64decode(answer["Back"]) == data
