"""Computes sentence embeddings on ONNX Runtime, in a module that takes its calls in batches."""

import os
from collections.abc import Callable
from typing import Annotated

from aifu_server import Context, PortType, aim, shared

from ._extras import require
from ._models import ModelSettings, obtain

require("embed", "filelock", "huggingface_hub", "numpy", "onnxruntime", "platformdirs", "tokenizers")

Vector = Annotated[list[float], PortType("float32[]")]

MAX_TOKENS = 256
# This is far more than MAX_TOKENS can cover, and spares the tokenizer the rest of a huge text.
MAX_CHARACTERS = 20_000


class EmbedSettings(ModelSettings):
    """Holds the settings of `embed`."""

    model: str = "Xenova/all-MiniLM-L6-v2"


@aim(name="embed", outputs="Vector", batch=32)
def embed(text: list[str], context: Context) -> list[Vector]:
    """Turns a text into a vector of length 1. Texts that mean the same have a dot product near 1."""
    settings = EmbedSettings.of(context)
    return encoder(settings.model, settings.threads)(text)


@shared
def encoder(model: str, threads: int) -> Callable[[list[str]], list[Vector]]:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import numpy as np
    import onnxruntime
    from tokenizers import Tokenizer

    folder = obtain(
        model, files=("tokenizer.json", "onnx/model.onnx"), optional=["onnx/model.onnx_data"], ready="onnx/model.onnx"
    )
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.encode_special_tokens = True
    tokenizer.enable_truncation(MAX_TOKENS)
    tokenizer.no_padding()  # the file pads every text to 128 tokens, which costs several times as much
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(str(folder / "onnx/model.onnx"), options, ["CPUExecutionProvider"])

    def encode(texts: list[str]) -> list[Vector]:
        tokens = [item.ids for item in tokenizer.encode_batch([text[:MAX_CHARACTERS] for text in texts])]
        vectors: dict[int, Vector] = {}
        for group in _group_by_length(tokens):
            vectors.update(zip(group, run([tokens[index] for index in group]), strict=True))
        return [vectors[index] for index in range(len(texts))]

    def run(tokens: list[list[int]]) -> list[Vector]:
        longest = max(map(len, tokens))
        ids = np.array([each + [0] * (longest - len(each)) for each in tokens], np.int64)
        mask = (np.arange(longest) < np.array([[len(each)] for each in tokens])).astype(np.int64)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        states = session.run(None, {needed.name: inputs[needed.name] for needed in session.get_inputs()})[0]
        sums = (states * mask[:, :, None].astype(np.float32)).sum(axis=1)
        return list((sums / np.linalg.norm(sums, axis=1, keepdims=True)).tolist())

    return encode


def _group_by_length(tokens: list[list[int]]) -> list[list[int]]:
    """Groups the indexes of texts of similar length. A group is padded to its longest text, and padding costs time."""
    groups: list[list[int]] = []
    for index in sorted(range(len(tokens)), key=lambda index: len(tokens[index])):
        if not groups or len(tokens[index]) > 1.2 * len(tokens[groups[-1][0]]):
            groups.append([])
        groups[-1].append(index)
    return groups
