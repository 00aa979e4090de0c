"""Recognises speech with Whisper on CTranslate2."""

import zlib
from collections import Counter, deque
from itertools import accumulate
from typing import Any

import ctranslate2
import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer

from aifu_server import Context, Reject

from .audio import Samples, split_at_pauses
from .convert import converted
from .wav import RATE

_SECONDS = 30
_SHORT_SECONDS = 8
_PROBE_SECONDS = 6
"""The language is detected anew this often. Whisper invents a translation for speech in an unexpected one."""
_SURE = 0.8
_MAX_TOKENS = 220
_WINDOW = 400
_HOP = 160
# Whisper invents words for silence and noise. It then reports a probability of no speech above the first figure, and a
# mean log-probability below the second. The first alone would also drop quiet speech that it is sure of. OpenAI's
# own code has -1 for the second, at which whisper-tiny hears "you" in pure silence.
_NO_SPEECH, _UNSURE = 0.6, -0.6


class Whisper:
    """Holds a loaded Whisper model and its tokenizer."""

    def __init__(self, model: str, threads: int) -> None:
        folder = converted(model, "whisper")
        self._model = ctranslate2.models.Whisper(str(folder), compute_type="float32", intra_threads=threads)
        self._tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self._time_zero: int = self._tokenizer.token_to_id("<|notimestamps|>") + 1
        self._filters = mel_filters(self._model.n_mels)

    def transcribe(self, samples: Samples, language: str | None, context: Context) -> tuple[str, str | None]:
        """Returns the text, which is empty for silence, and its language, which is detected unless it is given.

        If the language changes, each part is written in its own, and the one with the most text is returned.
        """
        if language and not self._knows(language):
            raise Reject(f"The recognition model does not know the language {language!r}. Name another, or none.")
        heard: list[str] = []
        letters: Counter[str] = Counter()
        parts = [(samples, language)] if language else self._by_language(samples, context)
        pieces = deque((piece, spoken) for part, spoken in parts for piece in split_at_pauses(part, _SECONDS))
        done = 0
        while pieces and not context.cancelled:
            piece, known = pieces.popleft()
            encoded = self._model.encode(ctranslate2.StorageView.from_array(self._log_mel(piece)))
            spoken = known or language or self._detect(encoded)
            ids = self._decode(encoded, spoken)
            words = str(self._tokenizer.decode([number for number in ids if number < self._time_zero])).strip()
            if len(piece) > _SHORT_SECONDS * RATE and (len(ids) >= _MAX_TOKENS or _repetitive(words)):
                # The model ran out of room or got stuck in a loop. It copes better with less at a time.
                shorter = [(each, known) for each in split_at_pauses(piece, len(piece) // RATE * 2 // 3)]
                pieces.extendleft(reversed(shorter))
                continue
            if words:
                heard.append(words)
                letters[spoken] += len(words)
                language = spoken
            rest = self._remainder(piece, ids)
            if len(rest):
                pieces.appendleft((rest, known))
            done += len(piece) - len(rest)
            context.progress(done / max(1, len(samples)))
        return " ".join(heard), max(letters, key=letters.__getitem__, default=language)

    def _by_language(self, samples: Samples, context: Context) -> list[tuple[Samples, str | None]]:
        """Cuts the samples where the language changes. The language is None if no part of them is sure of one."""
        parts: list[tuple[Samples, str | None]] = []
        language, start, last_sure, end = None, 0, 0, 0
        probed = self._model.is_multilingual and len(samples) > _PROBE_SECONDS * RATE
        for probe in split_at_pauses(samples, _PROBE_SECONDS) if probed else ():
            if context.cancelled:
                break
            end += len(probe)
            likely, probability = max(self._languages(probe).items(), key=lambda each: each[1])
            if probability < _SURE:
                continue
            if language not in (None, likely):
                first = max(start, last_sure, end - 3 * _PROBE_SECONDS * RATE)
                cut = first + self._change(samples[first:end], str(language), likely)
                parts.append((samples[start:cut], language))
                start = cut
            language, last_sure = likely, end - len(probe)
        return [*parts, (samples[start:], language)]

    def _change(self, samples: Samples, before: str, after: str) -> int:
        """Returns the pause at which one language most likely gives way to the other."""

        def likelihood(cut: int) -> float:
            near = _PROBE_SECONDS * RATE // 2
            return (
                self._languages(samples[max(cut - near, 0) : cut])[before]
                * self._languages(samples[cut : cut + near])[after]
            )

        return max(list(accumulate(map(len, split_at_pauses(samples, 2))))[:-1], key=likelihood, default=0)

    def _languages(self, samples: Samples) -> dict[str, float]:
        """Returns the probability of each language in a short piece, which costs a fraction of a whole window."""
        features = ctranslate2.StorageView.from_array(self._log_mel(samples, _PROBE_SECONDS))
        return {
            token.strip("<|>"): each for token, each in self._model.detect_language(self._model.encode(features))[0]
        }

    def _knows(self, language: str) -> bool:
        if not self._model.is_multilingual:
            return language == "en"
        # Longer names in these brackets are commands, such as "translate".
        return len(language) <= 3 and self._tokenizer.token_to_id(f"<|{language}|>") is not None

    def _detect(self, encoded: Any) -> str:
        if not self._model.is_multilingual:
            return "en"
        token, probability = self._model.detect_language(encoded)[0][0]
        # The small models guess wildly at a few words or an accent.
        return str(token).strip("<|>") if probability > 0.5 else "en"

    def _decode(self, encoded: Any, language: str) -> list[int]:
        task = [f"<|{language}|>", "<|transcribe|>"] if self._model.is_multilingual else []
        # Timestamps stay on: without them Whisper may stop after one sentence, and not say so.
        prompt = ["<|startoftranscript|>", *task]
        [result] = self._model.generate(encoded, [prompt], beam_size=1, return_scores=True, return_no_speech_prob=True)
        ids = list(result.sequences_ids[0])
        mean = result.scores[0] * len(ids) / (len(ids) + 1)  # the score's mean leaves out the end token
        return [] if result.no_speech_prob > _NO_SPEECH and mean <= _UNSURE else ids

    def _remainder(self, piece: Samples, ids: list[int]) -> Samples:
        """Returns the samples that Whisper left for the next call, which it signals by ending on two timestamps."""
        if len(ids) > 2 and min(ids[-2:]) > self._time_zero:
            return piece[(ids[-1] - self._time_zero) * RATE // 50 :]
        return piece[:0]

    def _log_mel(self, samples: Samples, seconds: int = _SECONDS) -> NDArray[np.float32]:
        padded = np.pad(np.pad(samples, (0, seconds * RATE - len(samples))), _WINDOW // 2, "reflect")
        frames = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW)[::_HOP][:-1]
        power = np.abs(np.fft.rfft(frames * np.hanning(_WINDOW + 1)[:-1])) ** 2
        level = np.log10(np.maximum(self._filters @ power.T, 1e-10))
        return np.ascontiguousarray((np.maximum(level, level.max() - 8)[None] + 4) / 4, np.float32)


def _repetitive(words: str) -> bool:
    return len(words.encode()) > 2.4 * len(zlib.compress(words.encode()))


def mel_filters(count: int) -> NDArray[np.float64]:
    """Computes Slaney's mel filters, which only some checkpoints carry: linear up to 1 kHz, logarithmic above."""
    step = np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(RATE / 2 / 1000) / step, count + 2)
    edges = np.where(mels < 15, mels * 1000 / 15, 1000 * np.exp((mels - 15) * step))
    hertz = np.fft.rfftfreq(_WINDOW, 1 / RATE)
    return np.array([np.interp(hertz, edges[n : n + 3], [0, 2 / (edges[n + 2] - edges[n]), 0]) for n in range(count)])
