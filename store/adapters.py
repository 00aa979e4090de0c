"""Packs plain text and audio into MPAI's objects and unpacks them again, so that clients need not."""

from typing import Annotated

from aifu_server import PortType, Reject, aim

from ._extras import require
from ._speech import objects
from ._speech.objects import Selector, Speech, Text
from ._speech.wav import RATE, write_wav

require("speech", "av", "numpy", "soundfile")

Wav = Annotated[bytes, PortType(media="audio/wav")]


@aim(name="pack-text")
def pack_text(text: str, language: str | None = None) -> Text:
    """Makes an MPAI text object."""
    return objects.text_object(text, objects.language_tag(language))


@aim(name="unpack-text")
def unpack_text(text: Text) -> str:
    """Gives the words of an MPAI text object."""
    return objects.words_of(text)


@aim(name="pack-wav")
def pack_wav(audio: Wav, language: str | None = None) -> Speech:
    """Makes an MPAI speech object of a sound file: WAV, MP3, FLAC, Ogg, WebM or M4A."""
    return objects.speech_object(audio, objects.language_tag(language))


@aim(name="unpack-wav")
def unpack_wav(speech: Speech) -> Wav:
    """Gives the WAV file of an MPAI speech object."""
    return objects.audio_of(speech)


@aim(name="pack-pcm")
def pack_pcm(audio: bytes, language: str | None = None) -> Speech:
    """Makes an MPAI speech object of raw PCM: 16 kHz, 16-bit little-endian, mono."""
    if not audio or len(audio) % 2:
        raise Reject(f"The audio has {len(audio)} bytes. Send 16-bit samples, two bytes each, at 16 kHz in mono.")
    return pack_wav(write_wav(audio, RATE), language)


@aim(name="unpack-pcm")
def unpack_pcm(speech: Speech) -> bytes:
    """Gives the sound of an MPAI speech object as raw PCM: 16 kHz, 16-bit little-endian, mono."""
    from ._speech.audio import read_audio, to_pcm

    return to_pcm(read_audio(objects.audio_of(speech)))


@aim(name="pack-language")
def pack_language(language: str) -> Selector:
    """Makes an MPAI selector that asks for a translation into a language."""
    return {"Header": "OSD-SEL-V1.5", "Language": {"OutputLanguage": language}}
