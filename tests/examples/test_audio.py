import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aifu_server import Reject

pytestmark = pytest.mark.models
soundfile = pytest.importorskip("soundfile")
audio = pytest.importorskip("store._speech.audio", exc_type=ImportError)


def tone(rate, seconds=1):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)


def saved(samples, rate, subtype="PCM_16", container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=container)
    return file.getvalue()


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW"])
def test_every_common_wav_gives_the_same_sound_at_16_khz(container, subtype):
    for rate, channels in [(8000, 1), (16000, 1), (22050, 2), (44100, 2), (48000, 6)]:
        samples = audio.read_audio(saved(np.tile(tone(rate)[:, None], channels), rate, subtype, container))
        assert len(samples) == 16000
        assert np.abs(samples - tone(16000))[200:-200].max() < 0.03


@pytest.mark.parametrize(
    ("wav", "cause"),
    [
        (b"", "not a WAV"),
        (saved(tone(8000), 8000, container="FLAC"), "not a WAV"),
        (saved(tone(8000), 8000)[:30], "ends before"),
        (saved(tone(8000), 8000).replace(b"fmt ", b"junk"), "broken"),
        (saved(np.zeros(0), 8000), "no samples"),
        (saved(np.full(9, np.nan), 8000, "FLOAT"), "not numbers"),
        (saved(tone(8000), 1), "samples a second"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_audio_is_refused_with_its_cause(wav, cause):
    with pytest.raises(Reject, match=cause):
        audio.read_audio(wav)


@given(st.dictionaries(st.integers(0, 43), st.integers(0, 255), max_size=4))
def test_a_damaged_header_is_read_or_refused(damage):
    wav = bytearray(saved(tone(8000, 0.1), 8000))
    for place, byte in damage.items():
        wav[place] = byte
    try:
        samples = audio.read_audio(bytes(wav))
    except Reject:
        return
    assert np.isfinite(samples).all()


def test_long_audio_is_cut_in_its_pauses_and_nothing_is_lost():
    samples = tone(16000, 70).astype(np.float32)
    for second in (22, 47):
        samples[second * 16000 : (second + 1) * 16000] = 0
    pieces = list(audio.split_at_pauses(samples, 30))
    assert [end // 16000 for end in np.cumsum([len(piece) for piece in pieces])] == [22, 47, 70]
    assert np.array_equal(np.concatenate(pieces), samples)
