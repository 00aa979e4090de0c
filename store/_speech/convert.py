"""Turns Whisper and T5 checkpoints into CTranslate2 models. The library's own converter needs PyTorch."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from ctranslate2 import specs
from numpy.typing import NDArray
from safetensors import safe_open
from tokenizers import Tokenizer

from .._models import obtain, unusable

_FILES = ("config.json", "tokenizer.json", "model.safetensors|model-*.safetensors|model.bin")
_OPTIONAL = ("generation_config.json", "*vocabulary.*")


class Checkpoint:
    """Reads a Hugging Face model's configuration and weights, and copies the weights into CTranslate2's layers."""

    def __init__(self, folder: Path, family: str) -> None:
        self.folder = folder
        weights = sorted(folder.glob("model.safetensors")) or sorted(folder.glob("model-*.safetensors"))
        if not weights or not (folder / "config.json").is_file() or not (folder / "tokenizer.json").is_file():
            raise unusable(
                folder, "Its model's folder needs config.json, tokenizer.json, and model.safetensors or model.bin."
            )
        self.config: dict[str, Any] = json.loads((folder / "config.json").read_bytes())
        if self.config.get("model_type") != family:
            raise unusable(folder, f"Its model is not a {family} model. Name one in the model setting.")
        files = [safe_open(str(file), "np") for file in weights]
        self._files = {name: file for file in files for name in file.offset_keys()}

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def __getitem__(self, name: str) -> NDArray[np.float32]:
        # Always float32: in int8, T5 changes its translations and sometimes never ends one.
        return np.asarray(self._files[name].get_tensor(name), np.float32)

    def fill(self, layer: Any, *names: str) -> None:
        """Gives a linear or convolution layer its weights; those of several names are stacked into one."""
        weights = [self[f"{name}.weight"] for name in names]
        layer.weight = np.concatenate(weights)
        if any(f"{name}.bias" in self for name in names):
            layer.bias = np.concatenate(
                [
                    self[f"{name}.bias"] if f"{name}.bias" in self else np.zeros(len(weight), np.float32)
                    for name, weight in zip(names, weights, strict=True)
                ]
            )

    def fill_norm(self, norm: Any, name: str) -> None:
        norm.gamma = self[f"{name}.weight"]
        if f"{name}.bias" in self:
            norm.beta = self[f"{name}.bias"]

    def fill_attention(self, attention: Any, query: str, key: str, value: str, output: str) -> None:
        # Self-attention computes all three from one input; cross-attention has its query apart.
        groups = [(query, key, value)] if len(attention.linear) == 2 else [(query,), (key, value)]
        for layer, names in zip(attention.linear, [*groups, (output,)], strict=True):
            self.fill(layer, *names)

    def tokens(self) -> list[str]:
        """Returns all the tokenizer's tokens in the order of their ids. One of Whisper's is empty, and must stay so."""
        ids = Tokenizer.from_file(str(self.folder / "tokenizer.json")).get_vocab()
        return sorted(ids, key=ids.__getitem__)


def converted(model: str, family: str) -> Path:
    """Returns the folder of `model` in CTranslate2's format, with its tokenizer. `family` is `whisper` or `t5`."""

    def convert(source: Path, target: Path) -> None:
        spec = {"whisper": _whisper, "t5": _t5}[family](Checkpoint(source, family))
        spec.validate()
        spec.optimize()
        spec.save(str(target))
        shutil.copyfile(source / "tokenizer.json", target / "tokenizer.json")

    folder = obtain(model, files=_FILES, optional=_OPTIONAL, ready="model.bin", convert=convert)
    if not (folder / "tokenizer.json").is_file():
        raise unusable(folder, "Its model has no tokenizer.json. Copy it there from the original model.")
    # Of CTranslate2's models, only Whisper's list the tokens to suppress.
    if ("suppress_ids" in json.loads((folder / "config.json").read_bytes())) != (family == "whisper"):
        raise unusable(model, f"Its model is not a {family} model. Name one in the model setting.")
    return folder


def _whisper(source: Checkpoint) -> Any:
    config = source.config
    spec = specs.WhisperSpec(
        config["encoder_layers"],
        config["encoder_attention_heads"],
        config["decoder_layers"],
        config["decoder_attention_heads"],
    )
    source.fill(spec.encoder.conv1, "model.encoder.conv1")
    source.fill(spec.encoder.conv2, "model.encoder.conv2")
    spec.decoder.embeddings.weight = spec.decoder.projection.weight = source["model.decoder.embed_tokens.weight"]
    for stack, side in ((spec.encoder, "model.encoder"), (spec.decoder, "model.decoder")):
        stack.position_encodings.encodings = source[f"{side}.embed_positions.weight"]
        source.fill_norm(stack.layer_norm, f"{side}.layer_norm")
        for number, layer in enumerate(stack.layer):
            at = f"{side}.layers.{number}"
            attentions = {f"{at}.self_attn": layer.self_attention}
            if stack is spec.decoder:
                attentions[f"{at}.encoder_attn"] = layer.attention
            for name, attention in attentions.items():
                source.fill_attention(attention, *(f"{name}.{part}_proj" for part in ("q", "k", "v", "out")))
                source.fill_norm(attention.layer_norm, f"{name}_layer_norm")
            source.fill(layer.ffn.linear_0, f"{at}.fc1")
            source.fill(layer.ffn.linear_1, f"{at}.fc2")
            source.fill_norm(layer.ffn.layer_norm, f"{at}.final_layer_norm")

    tokens = source.tokens()
    timestamps = [f"<|{step * 0.02:.2f}|>" for step in range(config["vocab_size"] - len(tokens))]
    spec.register_vocabulary(tokens + timestamps)
    generation_file = source.folder / "generation_config.json"
    generation = config | (json.loads(generation_file.read_bytes()) if generation_file.is_file() else {})
    spec.config.suppress_ids = generation.get("suppress_tokens") or []
    spec.config.suppress_ids_begin = generation.get("begin_suppress_tokens") or []
    spec.config.lang_ids = list(range(tokens.index("<|startoftranscript|>") + 1, tokens.index("<|translate|>")))
    return spec


def _t5(source: Checkpoint) -> Any:
    config = source.config
    kinds = {"relu": specs.Activation.RELU, "gated-gelu": specs.Activation.GELUTanh}
    kind = config.get("feed_forward_proj", "relu")
    if kind not in kinds:
        raise unusable(
            source.folder, f"A T5 with {kind} layers needs CTranslate2's own converter. Name the folder that it makes."
        )
    spec = specs.TransformerSpec.from_config(
        (config["num_layers"], config.get("num_decoder_layers") or config["num_layers"]),
        config["num_heads"],
        activation=kinds[kind],
        ffn_glu=kind != "relu",
        relative_attention_bias=True,
        rms_norm=True,
    )
    spec.encoder.embeddings[0].weight = spec.decoder.embeddings.weight = source["shared.weight"]
    spec.decoder.projection.weight = source["lm_head.weight" if "lm_head.weight" in source else "shared.weight"]
    if config.get("scale_decoder_outputs", config.get("tie_word_embeddings", True)):
        spec.decoder.scale_outputs = config["d_model"] ** -0.5
    for stack, side in ((spec.encoder, "encoder"), (spec.decoder, "decoder")):
        stack.scale_embeddings = False
        source.fill_norm(stack.layer_norm, f"{side}.final_layer_norm")
        # Only the first block stores the position bias; all use it.
        bias = source[f"{side}.block.0.layer.0.SelfAttention.relative_attention_bias.weight"]
        for number, layer in enumerate(stack.layer):
            at = f"{side}.block.{number}.layer"
            attentions = {"SelfAttention": layer.self_attention}
            if stack is spec.decoder:
                attentions["EncDecAttention"] = layer.attention
            for place, (name, attention) in enumerate(attentions.items()):
                source.fill_attention(attention, *(f"{at}.{place}.{name}.{part}" for part in "qkvo"))
                source.fill_norm(attention.layer_norm, f"{at}.{place}.layer_norm")
                attention.queries_scale = 1.0
            layer.self_attention.relative_attention_bias = bias
            layer.self_attention.relative_attention_max_distance = np.int32(
                config.get("relative_attention_max_distance", 128)
            )
            _t5_feed_forward(source, layer.ffn, f"{at}.{len(attentions)}")

    tokens = source.tokens()
    tokens += [f"<unused_{number}>" for number in range(len(tokens), config["vocab_size"])]
    spec.register_source_vocabulary(tokens)
    spec.register_target_vocabulary(tokens)
    spec.config.bos_token = spec.config.decoder_start_token = tokens[config.get("decoder_start_token_id", 0)]
    return spec


def _t5_feed_forward(source: Checkpoint, ffn: Any, at: str) -> None:
    source.fill_norm(ffn.layer_norm, f"{at}.layer_norm")
    source.fill(ffn.linear_1, f"{at}.DenseReluDense.wo")
    if hasattr(ffn, "linear_0_noact"):
        source.fill(ffn.linear_0, f"{at}.DenseReluDense.wi_0")
        source.fill(ffn.linear_0_noact, f"{at}.DenseReluDense.wi_1")
    else:
        source.fill(ffn.linear_0, f"{at}.DenseReluDense.wi")
