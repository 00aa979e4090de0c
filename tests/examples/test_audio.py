import base64
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aifu_server import Reject
from store._speech import objects

pytestmark = pytest.mark.models
soundfile = pytest.importorskip("soundfile")
av = pytest.importorskip("av")
audio = pytest.importorskip("store._speech.audio", exc_type=ImportError)


def tone(rate, seconds=1):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)


def saved(samples, rate, subtype="PCM_16", container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=container)
    return file.getvalue()


def recorded(container, codec, samples=None, rate=48000, times=1, **options):
    """A file as a browser or a phone writes it. `samples` has a row for each channel."""
    samples = np.array([tone(rate)] if samples is None else samples, np.float32)
    layout = "mono" if len(samples) == 1 else "stereo"
    with av.open(file := io.BytesIO(), "w", container, options) as output:
        stream = output.add_stream(codec, rate, layout=layout)
        for index in range(times):
            frame = av.AudioFrame.from_ndarray(samples, "fltp", layout)
            frame.sample_rate, frame.pts = rate, index * samples.shape[1]
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return file.getvalue()


def is_the_tone(samples, seconds=1):
    middle = samples[4000:12000]
    pitch = 2 * np.abs(np.fft.rfft(middle)).argmax()
    return abs(len(samples) / 16000 - seconds) < 0.1 * seconds and pitch == 440 and abs(middle.std() - 0.354) < 0.04


FORMATS = [
    ("mp3", "libmp3lame", {}),
    ("flac", "flac", {}),
    ("ogg", "libopus", {}),
    ("webm", "libopus", {"live": "1"}),
    ("mp4", "aac", {}),
    ("mp4", "aac", {"movflags": "frag_keyframe+empty_moov"}),
    ("ipod", "alac", {}),
    ("adts", "aac", {}),
    ("aiff", "pcm_s16be", {}),
    ("wav", "pcm_s16le", {}),
]


@pytest.mark.parametrize(("container", "codec", "options"), FORMATS)
def test_each_format_is_read_even_with_an_inverted_channel(container, codec, options):
    for signs in ([1], [1, 1], [1, -1]):
        file = recorded(container, codec, [sign * tone(48000) for sign in signs], **options)
        assert is_the_tone(audio.read_audio(file)), signs


@pytest.mark.parametrize(("container", "codec", "options"), FORMATS)
def test_a_damaged_file_is_read_or_refused(container, codec, options):
    whole, chance = recorded(container, codec, [tone(48000, 0.3)], **options), np.random.default_rng(1)
    for _ in range(40):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[chance.integers(0, chance.choice([100, len(whole)]), 4)] = chance.integers(0, 256, 4)
        with suppress(Reject):
            assert np.isfinite(audio.read_audio(damaged.tobytes()[: chance.choice([len(whole), 1500])])).all()


@pytest.mark.parametrize(
    ("container", "codec"), [("mp3", "libmp3lame"), ("ogg", "libopus"), ("ogg", "flac"), ("webm", "libopus")]
)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_a_file_that_is_cut_off_is_refused(container, codec, share):
    whole = recorded(container, codec, [tone(48000, 6)])
    with pytest.raises(Reject, match="The audio is broken"):
        audio.read_audio(whole[: int(share * len(whole))])


@pytest.mark.parametrize(
    ("container", "codec", "options"), [("mp3", "libmp3lame", {"write_xing": "0"}), ("webm", "libopus", {"live": "1"})]
)
def test_a_stream_that_states_no_length_is_read_as_far_as_it_goes(container, codec, options):
    whole = recorded(container, codec, [tone(48000, 6)], **options)
    assert is_the_tone(audio.read_audio(whole[: len(whole) // 2]), seconds=3)


def test_a_webm_film_may_be_longer_than_its_sound():
    with av.open(file := io.BytesIO(), "w", "webm") as output:
        film, sound = output.add_stream("libvpx", 10, width=16, height=16), output.add_stream("libopus", 48000)
        for _ in range(30):
            output.mux(film.encode(av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))))
        frame = av.AudioFrame.from_ndarray(np.array([tone(48000)] * 2, np.float32), "fltp", "stereo")
        frame.sample_rate, frame.pts = 48000, 0
        output.mux([*sound.encode(frame), *sound.encode(None), *film.encode(None)])
    assert is_the_tone(audio.read_audio(file.getvalue()))


def test_ogg_vorbis_and_mp3_files_that_were_joined_are_read():
    assert is_the_tone(audio.read_audio(saved(tone(44100), 44100, "VORBIS", "OGG")))
    assert is_the_tone(audio.read_audio(recorded("mp3", "libmp3lame") * 2), seconds=2)


@pytest.mark.parametrize(("subtype", "endian"), [("PCM_24", "BIG"), ("G721_32", "FILE"), ("NMS_ADPCM_32", "FILE")])
def test_rare_kinds_of_wav_are_read(subtype, endian):
    soundfile.write(file := io.BytesIO(), tone(8000), 8000, subtype, endian, "WAV")
    assert is_the_tone(audio.read_audio(file.getvalue()))


@pytest.mark.parametrize(("container", "options"), [("flac", {}), ("matroska", {"live": "1"})])
def test_a_small_file_that_would_expand_to_hours_is_refused_before_it_is_decoded(container, options, monkeypatch):
    file = recorded(container, "flac", np.zeros((1, 4000 * 60)), 4000, times=70, **options)
    assert len(file) < 2_000_000
    monkeypatch.delattr(audio, "_frames")
    with pytest.raises(Reject, match="longer than 60 minutes"):
        audio.read_audio(file)


def microphone(data, raw, **more):
    qualifier = {"Formats": {"ContentFormats": {"RawData": raw}, "TransportFormats": {"FileFormat": "WAV"}}, **more}
    speech = {
        "BasicSpeechObjectData": [{"Data": base64.b64encode(data).decode()}],
        "BasicSpeechDataQualifier": qualifier,
    }
    return audio.read_audio(objects.audio_of(speech))


def test_bare_samples_go_by_their_qualifier_and_a_file_by_its_header():
    bare = saved(tone(22050), 22050, container="RAW")
    assert is_the_tone(microphone(b"\xff\xfb" + bare, {"SamplingFrequency": 22050.0, "Precision": 16}))
    stereo = saved(np.tile(tone(8000)[:, None], 2), 8000, "PCM_24", "RAW")
    attributes = {"Device": {"CaptureConfiguration": {"ChannelCount": 2}}}
    assert is_the_tone(
        microphone(stereo, {"PCM": {"SamplingFrequency": 8000, "SamplePrecision": 24}}, Attributes=attributes)
    )
    for container in ("WAV", "FLAC"):
        assert is_the_tone(microphone(saved(tone(8000), 8000, container=container), {"SamplingFrequency": 16000}))


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        ({"Precision": 16}, "SamplingFrequency"),
        ({"SamplingFrequency": 16000, "Precision": 12}, "Precision"),
        ({"SamplingFrequency": 16000, "Precision": 24}, "no whole number of 3-byte samples"),
    ],
)
def test_bare_samples_that_their_qualifier_does_not_describe_are_refused(raw, cause):
    with pytest.raises(Reject, match=cause):
        microphone(bytes(100), raw)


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
        (b"", "is not WAV, MP3"),
        (np.random.default_rng(0).bytes(50_000), "broken"),
        (b"ffconcat version 1.0\nfile other.wav\n", "is not WAV, MP3"),
        (saved(tone(8000, 5), 8000, container="FLAC")[:-3000], "broken"),
        (
            saved(tone(8000, 5), 8000, container="FLAC")[:4000]
            + bytes(9)
            + saved(tone(8000, 5), 8000, container="FLAC")[4009:],
            "broken",
        ),
        (recorded("mp4", "aac")[:-900], "broken"),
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
