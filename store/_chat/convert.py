"""Turns a checkpoint of the Llama family, such as SmolLM2, into a CTranslate2 model, without PyTorch."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from ctranslate2 import specs
from numpy.typing import NDArray
from safetensors import deserialize
from tokenizers import Tokenizer

from .._models import obtain, unusable

_TOKENIZER = ("tokenizer.json", "tokenizer_config.json")


def converted(model: str) -> Path:
    """Returns the folder of `model` in CTranslate2's format, with its tokenizer."""
    folder = obtain(model, files=("config.json", "model.safetensors", *_TOKENIZER), ready="model.bin", convert=_convert)
    _require(folder, *_TOKENIZER)
    return folder


def _require(folder: Path, *files: str) -> None:
    if missing := [file for file in files if not (folder / file).is_file()]:
        raise unusable(folder, f"Its model has no {', '.join(missing)}. Name one that has in the model setting.")


def _convert(source: Path, target: Path) -> None:
    _require(source, "config.json", "model.safetensors", *_TOKENIZER)
    config = json.loads((source / "config.json").read_bytes())
    rope = config.get("rope_parameters") or config.get("rope_scaling") or {"rope_type": "default"}
    biased = config.get("attention_bias") or config.get("mlp_bias")
    if config.get("model_type") != "llama" or rope.get("rope_type") != "default" or biased:
        raise unusable(source, "Its model is no plain Llama. Name the folder that ct2-transformers-converter makes.")
    heads = config["num_attention_heads"]
    shared_heads = config.get("num_key_value_heads", heads)
    spec = specs.TransformerDecoderModelSpec.from_config(
        config["num_hidden_layers"],
        heads,
        activation=specs.Activation.SWISH,
        ffn_glu=True,
        rms_norm=True,
        rotary_dim=0,
        rotary_interleave=False,
        rotary_base=(config | rope).get("rope_theta", 10_000),
        num_heads_kv=None if shared_heads == heads else shared_heads,
    )
    _fill(spec.decoder, {name: _array(each) for name, each in deserialize((source / "model.safetensors").read_bytes())})
    ids = Tokenizer.from_file(str(source / "tokenizer.json")).get_vocab()
    unused = [f"<unused_{number}>" for number in range(len(ids), config["vocab_size"])]
    spec.register_vocabulary(sorted(ids, key=ids.__getitem__) + unused)
    spec.config.layer_norm_epsilon = config["rms_norm_eps"]
    spec.validate()
    spec.optimize()
    spec.save(str(target))
    for file in _TOKENIZER:
        shutil.copyfile(source / file, target / file)


def _array(tensor: dict[str, Any]) -> NDArray[np.float32]:
    values: NDArray[Any] = np.frombuffer(tensor["data"], {"F32": "<f4", "F16": "<f2", "BF16": "<u2"}[tensor["dtype"]])
    if tensor["dtype"] == "BF16":  # NumPy lacks this type, which is the upper half of a float32
        values = (values.astype(np.uint32) << 16).view(np.float32)
    return np.asarray(values, np.float32).reshape(tensor["shape"])


def _fill(decoder: Any, weights: dict[str, NDArray[np.float32]]) -> None:
    decoder.scale_embeddings = False
    decoder.embeddings.weight = weights["model.embed_tokens.weight"]
    decoder.projection.weight = weights.get("lm_head.weight", decoder.embeddings.weight)
    decoder.layer_norm.gamma = weights["model.norm.weight"]
    for number, layer in enumerate(decoder.layer):
        at, attention = f"model.layers.{number}", layer.self_attention
        attention.layer_norm.gamma = weights[f"{at}.input_layernorm.weight"]
        attention.linear[0].weight = np.concatenate([weights[f"{at}.self_attn.{part}_proj.weight"] for part in "qkv"])
        attention.linear[1].weight = weights[f"{at}.self_attn.o_proj.weight"]
        layer.ffn.layer_norm.gamma = weights[f"{at}.post_attention_layernorm.weight"]
        layer.ffn.linear_0.weight = weights[f"{at}.mlp.gate_proj.weight"]
        layer.ffn.linear_0_noact.weight = weights[f"{at}.mlp.up_proj.weight"]
        layer.ffn.linear_1.weight = weights[f"{at}.mlp.down_proj.weight"]
