"""Runs an instruction model on CTranslate2, a token at a time."""

import json
from collections.abc import Generator, Sequence
from contextlib import closing

import ctranslate2
from jinja2.sandbox import ImmutableSandboxedEnvironment
from tokenizers import Tokenizer
from tokenizers.decoders import DecodeStream

from .._models import unusable
from .convert import converted


class Llama:
    """Holds a loaded model, its tokenizer and its chat template."""

    def __init__(self, model: str, threads: int) -> None:
        folder = converted(model)
        config = json.loads((folder / "tokenizer_config.json").read_bytes())
        if not isinstance(config.get("chat_template"), str):
            raise unusable(model, "Its model's tokenizer_config.json has no chat_template. Name an instruction model.")
        marks = {name: config.get(name) or "" for name in ("bos_token", "eos_token")}
        marks = {name: mark["content"] if isinstance(mark, dict) else mark for name, mark in marks.items()}
        templates = ImmutableSandboxedEnvironment(trim_blocks=True, lstrip_blocks=True)
        self._template = templates.from_string(config["chat_template"], marks | {"add_generation_prompt": True})
        self._markup, self._text = (Tokenizer.from_file(str(folder / "tokenizer.json")) for _ in range(2))
        self._text.encode_special_tokens = True
        self._end: int = self._markup.token_to_id(marks["eos_token"])
        self._model = ctranslate2.Generator(str(folder), compute_type="float32", intra_threads=threads)

    def prompt(self, messages: Sequence[dict[str, str]]) -> list[str]:
        """Returns the tokens of a conversation. A special token that is spelled out in a message stays text."""
        numbered = [{"role": each["role"], "content": f"\0{number}\0"} for number, each in enumerate(messages)]
        ids: list[int] = []
        for place, part in enumerate(self._template.render(messages=numbered).split("\0")):
            tokenizer, text = (self._text, messages[int(part)]["content"]) if place % 2 else (self._markup, part)
            ids += tokenizer.encode(text, add_special_tokens=False).ids
        return [self._markup.id_to_token(number) for number in ids]

    def generate(self, prompt: list[str], max_tokens: int, temperature: float) -> Generator[str, None, None]:
        """Yields each token's text, which is empty until a character is whole. Closing it stops the model."""
        sampling = {"sampling_topk": 50, "sampling_temperature": temperature} if temperature > 0.01 else {}
        decoder = DecodeStream(skip_special_tokens=True)
        steps = self._model.generate_tokens(prompt, max_length=max_tokens, end_token=[self._end], **sampling)
        with closing(steps):
            for step in steps:
                if step.token_id != self._end:
                    yield decoder.step(self._markup, step.token_id) or ""
