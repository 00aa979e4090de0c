"""Reads, converts and splits sound, which it holds as mono float32 samples at 16 kHz."""

import io
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import count, groupby, takewhile
from typing import Any

import av
import numpy as np
import soundfile
from numpy.typing import NDArray

from aifu_server import Reject

from .wav import RATE, is_wav, with_true_lengths

Samples = NDArray[np.float32]

MAX_MINUTES = 60
_MOST_VALUES = MAX_MINUTES * 60 * 48_000 * 2
"""Limits the samples of all channels together, unless the file is large enough to hold more."""
_BLOCK_VALUES = 2**20
_STEP = RATE // 50
# FFmpeg's other formats include playlists, which would make it open files and URLs.
_OPTIONS = {"format_whitelist": "aiff,caf,mp3,aac,flac,ogg,matroska,mov", "protocol_whitelist": "none"}
_UNFRAMED = ("mp3", "aac")
"""In these, the length may be an estimate, and a tag or a cut-off end looks like a broken packet."""


def read_audio(data: bytes) -> Samples:
    """Decodes a sound file of any common format. Raises `Reject`."""
    parts = _read_wav(data) if is_wav(data) else _read_other(data)
    if not any(map(len, parts)):
        raise Reject("The audio has no samples. Send a recording.")
    return np.concatenate(parts)


def _read_wav(wav: bytes) -> list[Samples]:
    """Uses libsndfile, since FFmpeg turns big-endian and G.721 files into noise without a word."""
    try:
        with soundfile.SoundFile(io.BytesIO(with_true_lengths(wav))) as file:
            _check_rate(file.samplerate)
            _check_size(file.frames / file.samplerate, 0, len(wav))
            read = partial(file.read, _BLOCK_VALUES // file.channels, "float32", always_2d=True)
            blocks = (_as_floats(block.T) for block in takewhile(len, (read() for _ in count())))
            return list(_resampled(map(_mixed, blocks), file.samplerate))
    except soundfile.LibsndfileError as error:
        raise _broken(error.error_string.rstrip(".")) from None


def _read_other(data: bytes) -> list[Samples]:
    if data.startswith(b"OggS") and not _is_whole_page(data[data.rindex(b"OggS") :]):
        raise _broken("it is cut off")
    try:
        with _open(data) as file:
            _check_before_decoding(file, len(data))
        with _open(data) as file:
            runs = groupby(_frames(file, len(data)), lambda frame: (frame.sample_rate, frame.layout.nb_channels))
            return [part for (rate, _), frames in runs for part in _resampled(map(_mixed, _blocks(frames)), rate)]
    except av.FFmpegError as error:
        raise _broken(f"it cannot be decoded ({error.strerror})") from None


def _is_whole_page(page: bytes) -> bool:
    """Checks an Ogg page against its table of lengths. FFmpeg drops a cut-off page without a word."""
    return len(page) > 26 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])


def _open(data: bytes) -> Any:
    try:
        file = av.open(io.BytesIO(data), "r", container_options=_OPTIONS, metadata_errors="ignore")
    except (av.FFmpegError, ValueError, OSError):  # the last two are from a seek to where a broken header points
        raise Reject(
            "The audio is broken, or is not WAV, MP3, FLAC, Ogg, WebM, M4A or AIFF. Send a whole file of such a "
            "format. Bare samples need a speech qualifier with Formats.ContentFormats.RawData."
        ) from None
    if not file.streams.audio or file.streams.audio[0].codec_context is None:
        file.close()
        raise _broken("it has no sound track that can be decoded")
    return file


def _broken(why: str) -> Reject:
    return Reject(f"The audio is broken: {why}. Export it again, and send the whole file.")


def _check_rate(rate: int) -> None:
    if not 4_000 <= rate <= 384_000:
        raise Reject(f"The audio claims {rate} samples a second. Send 4,000 to 384,000.")


def _check_size(seconds: float, values: float, file_bytes: int) -> None:
    if seconds > MAX_MINUTES * 60 + 0.5:  # an encoder adds a little silence
        raise Reject(f"The audio is longer than {MAX_MINUTES} minutes. Send it in parts.")
    if values > _MOST_VALUES + 8 * file_bytes:
        raise Reject(f"The audio has more samples than {MAX_MINUTES} minutes of 48 kHz stereo. Send it in parts.")


def _stated_seconds(file: Any) -> float:
    stream = file.streams.audio[0]
    if file.format.name in _UNFRAMED and not stream.start_time:  # only an MP3's own header gives it a start time
        return 0
    return float((stream.duration or 0) * stream.time_base)


def _check_before_decoding(file: Any, file_bytes: int) -> None:
    """Refuses a small file that would expand to hours, and a WebM file that ends before its header says."""
    stream, ticks, end = file.streams.audio[0], 0, 0.0
    per_second, tick = stream.codec_context.sample_rate * stream.codec_context.channels, float(stream.time_base)
    _check_size(_stated_seconds(file), _stated_seconds(file) * per_second, file_bytes)
    is_webm = "webm" in file.format.name
    for packet in file.demux() if is_webm else file.demux(stream):  # its stated length is that of its longest track
        ticks += (packet.duration or 0) if packet.stream is stream else 0
        end = max(end, ((packet.pts or 0) + (packet.duration or 0)) * float(packet.time_base or 0))
        _check_size(ticks * tick, ticks * tick * per_second, file_bytes)
    if is_webm:
        _check_whole(end, (file.duration or 0) / av.time_base)


def _check_whole(seconds: float, stated: float) -> None:
    if seconds < 0.98 * stated - 0.25:
        raise _broken(f"only {seconds:.1f} of its {stated:.1f} seconds are there")


def _frames(file: Any, file_bytes: int) -> Iterator[Any]:
    stream = file.streams.audio[0]
    stream.codec_context.options = {"err_detect": "crccheck+explode"} if stream.codec_context.name == "flac" else {}
    seconds = values = good = bad = 0
    for packet in file.demux(stream):
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            frames, bad = [], bad + 1
        for frame in frames:
            _check_rate(frame.sample_rate)
            good += 1
            seconds += frame.samples / frame.sample_rate
            values += frame.samples * frame.layout.nb_channels
            _check_size(seconds, values, file_bytes)
            yield frame
    if bad > (2 + good // 100 if good and file.format.name in _UNFRAMED else 0):
        raise _broken("parts of it cannot be decoded")
    _check_whole(seconds, _stated_seconds(file))


def _blocks(frames: Iterable[Any]) -> Iterator[Samples]:
    """Yields the samples with a row for each channel, in blocks, so that only the result is ever whole in memory."""
    arrays, values = [], 0
    for frame in frames:
        array = frame.to_ndarray()
        arrays.append(array if frame.format.is_planar else array.reshape(-1, frame.layout.nb_channels).T)
        if (values := values + array.size) >= _BLOCK_VALUES:
            yield _as_floats(np.concatenate(arrays, axis=1))
            arrays, values = [], 0
    if values:
        yield _as_floats(np.concatenate(arrays, axis=1))


def _as_floats(block: NDArray[Any]) -> Samples:
    if block.dtype.kind != "f":
        half = 2.0 ** (8 * block.itemsize - 1)
        return (block.astype(np.float32) - half * (block.dtype.kind == "u")) / np.float32(half)
    if not np.isfinite(block).all():
        raise _broken("some samples are not numbers")
    return block.clip(-1, 1).astype(np.float32)


def _mixed(block: Samples) -> Samples:
    """Averages the channels. One that is wired the wrong way round is turned first, or it would cancel the others."""
    energy = np.square(block).sum(axis=1)
    loudest = energy.argmax()
    inverted = block @ block[loudest] < -0.5 * np.sqrt(energy * energy[loudest])
    weights = np.where(inverted == inverted[0], 1, -1) / len(block)
    return np.asarray(weights.astype(np.float32) @ block)


def _resampled(blocks: Iterable[Samples], rate: int) -> Iterator[Samples]:
    resampler = av.AudioResampler("flt", "mono", RATE)
    for block in blocks:
        frame = av.AudioFrame.from_ndarray(block[None], "flt", "mono")
        frame.sample_rate = rate
        yield from (each.to_ndarray()[0] for each in resampler.resample(frame))
    yield from (each.to_ndarray()[0] for each in resampler.resample(None))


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
