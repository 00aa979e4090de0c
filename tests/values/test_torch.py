"""PyTorch's tensors, on its CPU build."""

import io

import numpy as np
import pytest
from harness import Server, ok
from values.samples import NPY, npy

pytestmark = pytest.mark.models

STORE = """
    from typing import Annotated
    import numpy as np
    import torch
    from aifu_server import PortType, aim

    @aim
    def kind(x: torch.Tensor) -> str: return f"{x.dtype} {tuple(x.shape)} {x.sum().item()}"
    @aim
    def learn(x: Annotated[torch.Tensor, PortType(dtype=torch.float32, shape=(None, 2))]) -> torch.Tensor:
        return (x.requires_grad_() * 2).T
    @aim
    def narrow(x: torch.Tensor) -> torch.Tensor: return x.to(torch.bfloat16)
    @aim(runs="process")
    def spoil(x: torch.Tensor) -> torch.Tensor: return x.add_(1)
    @aim
    def numpy(x: np.ndarray) -> str: return f"{x.dtype} {x.sum()}"
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), files={"store/nets.py": STORE}, samples=None) as made:
        yield made.start()


def test_floats_in_json_are_float32_on_a_run_and_in_a_queue_and_a_file_keeps_its_dtype(server):
    instance = server.instance("kind")
    ok(instance.send("x", [[0.5]]))
    assert (
        instance.receive("Output")
        == server.run("kind", x=[[0.5]]).json()["outputs"]["Output"]
        == "torch.float32 (1, 1) 0.5"
    )
    assert (
        ok(server.http.post("/aifu/v1/run/kind", content=npy(np.ones(2)), headers=NPY)).text == "torch.float64 (2,) 2.0"
    )


def test_a_result_may_need_a_gradient_or_have_a_dtype_that_numpy_lacks(server):
    assert ok(server.run("learn", x=[[1, 2]])).json()["outputs"]["Output"] == [[2], [4]]
    ok(server.run("learn", x=[1, 2]), 422)
    answer = ok(server.http.post("/aifu/v1/run/narrow", content=npy(np.ones(1)), headers=NPY))
    np.testing.assert_array_equal(np.load(io.BytesIO(answer.content)), np.ones(1, np.float32), strict=True)


@pytest.mark.parametrize(("first", "dtype"), [("learn", "float32"), ("narrow", "bfloat16")])
def test_a_tensor_passes_to_a_worker_and_to_numpy_unchanged(server, first, dtype):
    channels = [f"In -> {first}.x", f"{first}.Output -> spoil.x", "spoil.Output -> kind.x", "kind.Output -> Kind"]
    ok(server.upload("net", *channels, f"{first}.Output -> numpy.x", "numpy.Output -> Sum"))
    shape, total = ((2, 20_000), 80_000.0) if first == "learn" else ((1, 2), 2.0)
    answer = ok(server.run("net", In=[[1.0, 1.0]] * (20_000 if first == "learn" else 1))).json()["outputs"]
    assert answer == {"Kind": f"torch.{dtype} {shape} {total + shape[0] * shape[1]}", "Sum": f"float32 {total}"}
