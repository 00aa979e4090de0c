"""Reads, converts and splits sound, which it holds as mono float32 samples at 16 kHz."""

import io
from collections.abc import Iterator

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from aifu_server import Reject

from .wav import RATE, with_true_lengths

Samples = NDArray[np.float32]

MAX_MINUTES = 60
_STEP = RATE // 50


def read_wav(wav: bytes) -> Samples:
    try:
        with soundfile.SoundFile(io.BytesIO(with_true_lengths(wav))) as file:
            if not 4_000 <= file.samplerate <= 384_000:
                raise Reject(f"The WAV file claims {file.samplerate} samples a second. Send 4,000 to 384,000.")
            if file.frames > MAX_MINUTES * 60 * file.samplerate:
                raise Reject(f"The audio is longer than {MAX_MINUTES} minutes. Send it in parts.")
            # Reads in blocks, so that only the result is ever in memory as a whole.
            resampler = soxr.ResampleStream(file.samplerate, RATE, 1)
            parts = []
            while len(block := file.read(max(1, 2**20 // file.channels), "float32", always_2d=True)):
                if not np.isfinite(block).all():
                    raise Reject("The WAV file is broken: some samples are not numbers. Export it again.")
                parts.append(resampler.resample_chunk(block.clip(-1, 1).mean(axis=1)))
    except soundfile.LibsndfileError as error:
        raise Reject(f"The WAV file is broken: {error.error_string} Export it again as 16-bit PCM.") from None
    if not parts:
        raise Reject("The WAV file has no samples. Send a recording.")
    return np.concatenate([*parts, resampler.resample_chunk(np.zeros(0, np.float32), last=True)])


def to_pcm(samples: Samples) -> bytes:
    return bytes((samples * 32768).round().clip(-32768, 32767).astype("<i2"))


def split_at_pauses(samples: Samples, seconds: int) -> Iterator[Samples]:
    """Yields pieces of at most `seconds`, each cut at the quietest moment of its second half to keep words whole."""
    longest = seconds * RATE
    while len(samples) > longest:
        energy = np.square(samples[longest // 2 : longest]).reshape(-1, _STEP).sum(axis=1)
        # Averages over 0.3 s, which is longer than the gap before a "t" or a "p" inside a word.
        span = 15
        quietest = int(np.convolve(energy, np.ones(span), "valid").argmin())
        cut = longest // 2 + (quietest + span // 2) * _STEP
        yield samples[:cut]
        samples = samples[cut:]
    yield samples
