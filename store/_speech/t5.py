"""Translates from English with T5 on CTranslate2."""

import re
import textwrap

import ctranslate2
from tokenizers import Tokenizer

from aifu_server import Context

from .._sentences import sentences
from .convert import converted

_LONGEST_PIECE = 300
# T5's vocabulary lacks the typographic forms of these.
_PLAIN = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


class T5:
    """Holds a loaded T5 model and its tokenizer."""

    def __init__(self, model: str, threads: int) -> None:
        folder = converted(model, "t5")
        self._model = ctranslate2.Translator(str(folder), compute_type="float32", intra_threads=threads)
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        # A "</s>" in a text must stay four characters, and not end the text.
        self._tokenizer.encode_special_tokens = True

    def translate(self, text: str, language_name: str, context: Context) -> str:
        """Translates one sentence at a time, because T5 drops or distorts sentences when it is given several."""
        paragraphs, done = [], 0
        for paragraph in re.split(r"\n\s*\n", text):
            translated = []
            for sentence in sentences(paragraph):
                for piece in textwrap.wrap(sentence, _LONGEST_PIECE):
                    if context.cancelled:
                        return ""
                    translated.append(self._translate(piece, language_name))
                    done += len(piece)
                    context.progress(done / len(text))
            paragraphs.append(" ".join(translated))
        return "\n\n".join(paragraphs).strip()

    def _translate(self, sentence: str, language_name: str) -> str:
        # Given no words that it can read, T5 invents some.
        if not re.search("[A-Za-z]", sentence):
            return sentence
        prompt = self._tokenizer.encode(f"translate English to {language_name}: {sentence.translate(_PLAIN)}")
        tokens = [self._tokenizer.id_to_token(number) for number in prompt.ids]
        [result] = self._model.translate_batch([tokens], beam_size=1, max_decoding_length=3 * len(tokens))
        ids = [self._tokenizer.token_to_id(token) for token in result.hypotheses[0]]
        return str(self._tokenizer.decode([number for number in ids if number is not None])).strip() or sentence
