"""Writes WAV files, and repairs their headers."""

import io
import re
import struct
import wave

from aifu_server import Reject

RATE = 16_000
"""Is the sample rate that Whisper takes and that the raw PCM ports carry."""


def write_wav(pcm: bytes, rate: int, bits: int = 16, channels: int = 1) -> bytes:
    """Returns a WAV file of little-endian samples."""
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((channels, bits // 8, rate, 0, "NONE", ""))
        writer.writeframes(pcm)
    return file.getvalue()


def is_wav(data: bytes) -> bool:
    return data[:4] in (b"RIFF", b"RIFX", b"RF64") and data[8:12] == b"WAVE"


def with_true_lengths(wav: bytes) -> bytes:
    """Corrects the lengths in the header of a file that was written to a pipe, before its length was known."""
    if wav[:4] != b"RIFF":
        return wav
    start = 12
    # Real files have a handful of chunks before their samples.
    for _ in range(1000):
        if start + 8 > len(wav):
            break
        name, size = struct.unpack_from("<4sI", wav, start)
        start += 8
        end = start + size + size % 2
        if name == b"data":
            if not (start + size <= len(wav) <= end or _chunk_at(wav, end)):
                size = len(wav) - start
            riff = struct.pack("<4sI", b"RIFF", len(wav) - 8)
            return b"".join((riff, wav[8 : start - 4], struct.pack("<I", size), wav[start:]))
        start = end
    raise Reject("The WAV file is broken: it ends before its samples begin. Send the whole file.")


def _chunk_at(wav: bytes, start: int) -> bool:
    size = int.from_bytes(wav[start + 4 : start + 8], "little")
    return bool(re.fullmatch(rb"[\w ]{4}", wav[start : start + 4])) and start + 8 + size <= len(wav)
