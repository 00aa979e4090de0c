"""Builds and reads MPAI's text, speech and selector objects, as each version of its reference client has them."""

import base64
import re
import uuid
from typing import Annotated, Any

from aifu_server import PortType, Reject

from .wav import write_wav

Text = Annotated[dict[str, Any], PortType("OSD-TXO-V1.5")]
Speech = Annotated[dict[str, Any], PortType("OSD-SPO-V1.5")]
Selector = Annotated[dict[str, Any], PortType("OSD-SEL-V1.5")]

# MP3 without a tag is not among these, since quiet samples look like its first bytes.
_FILE_START = re.compile(
    rb"(?:RIF[FX]|RF64)....WAVE|fLaC|OggS|\x1a\x45\xdf\xa3|....ftyp|FORM....AIF|ID3[\2-\4]\0", re.DOTALL
)
_SPELLINGS = {
    "en": ("eng", "english"),
    "de": ("deu", "ger", "german"),
    "fr": ("fra", "fre", "french"),
    "it": ("ita", "italian"),
    "ro": ("ron", "rum", "romanian"),
}


def text_object(words: str, language: str | None) -> Text:
    text: Text = {"Header": "OSD-BTO-V1.5", "BasicTextObjectID": _new_id(), "BasicTextData": [{"Data": words}]}
    if language:
        text["TextQualifier"] = {
            "Header": "TFA-TXQ-V1.5",
            "TextQualifierID": _new_id(),
            "SubTypes": {},
            "Formats": {},
            "Attributes": {"Language": {"LanguageCode": language}},
        }
    return text


def speech_object(wav: bytes, language: str | None = None) -> Speech:
    speech: Speech = {
        "Header": "OSD-BSO-V1.5",
        "BasicSpeechObjectID": _new_id(),
        "BasicSpeechObjectData": [{"Data": base64.b64encode(wav).decode()}],
    }
    if language:
        speech["BasicSpeechDataQualifier"] = {
            "Header": "TFA-SPQ-V1.5",
            "SpeechQualifierID": _new_id(),
            "SubTypes": {},
            "Formats": {},
            "Attributes": {"Metadata": {"Language": {"LanguageCode": language}}},
        }
    return speech


def words_of(text: Text) -> str:
    return _data(text, "BasicTextData", "the text")


def audio_of(speech: Speech) -> bytes:
    """Returns the object's sound file. Bare samples get the WAV header that their qualifier describes."""
    encoded = _data(speech, "BasicSpeechObjectData", "a sound file in base64")
    try:
        # The base64 command wraps its lines.
        data = base64.b64decode("".join(encoded.split()), validate=True)
    except ValueError:
        raise Reject("The Data of BasicSpeechObjectData is not base64. Send a file in standard base64.") from None
    raw = _find(_qualifier(speech), "Formats", "ContentFormats", "RawData")
    # Clients label bare samples as WAV, and files as samples, so a file's own header decides.
    if not raw or _FILE_START.match(data):
        return data
    pcm = _find(raw, "PCM") or raw
    rate, bits = _find(pcm, "SamplingFrequency"), _find(pcm, "Precision") or _find(pcm, "SamplePrecision") or 16
    channels = _find(_qualifier(speech), "Attributes", "Device", "CaptureConfiguration", "ChannelCount") or 1
    return _bare_samples(
        data,
        _among(rate, range(4_000, 384_001), "a SamplingFrequency from 4000 to 384000"),
        _among(bits, range(8, 33, 8), "a Precision of 8, 16, 24 or 32"),
        _among(channels, range(1, 65), "a ChannelCount from 1 to 64"),
    )


def _bare_samples(data: bytes, rate: int, bits: int, channels: int) -> bytes:
    if len(data) % (size := bits // 8 * channels):
        raise Reject(f"The audio is broken: its {len(data)} bytes are no whole number of {size}-byte samples.")
    return write_wav(data, rate, bits, channels)


def _among(value: object, allowed: range, wanted: str) -> int:
    if not isinstance(value, int | float) or value % 1 or int(value) not in allowed:
        raise Reject(f"The speech is bare samples, so its qualifier must state {wanted}.")
    return int(value)


def _qualifier(speech: Speech) -> object:
    return _find(speech, "BasicSpeechDataQualifier") or _find(speech, "SpeechQualifier")


def text_language(text: Text) -> str | None:
    return language_tag(_find(text, "TextQualifier", "Attributes", "Language", "LanguageCode"))


def speech_language(speech: Speech) -> str | None:
    return language_tag(_find(_qualifier(speech), "Attributes", "Metadata", "Language", "LanguageCode"))


def selected_languages(selector: Selector) -> tuple[str | None, str]:
    """Returns the language to translate from, or None, and the one to translate into."""
    languages = _find(selector, "Language") or selector
    target = language_tag(_find(languages, "OutputLanguage"))
    if target is None:
        raise Reject('The language selector has no OutputLanguage. Send {"Language": {"OutputLanguage": "de"}}.')
    return language_tag(_find(languages, "InputLanguage")), target


def selects_speech(selector: Selector | None) -> bool:
    choice = _find(selector, "InputMedia") or _find(selector, "TranslateFrom") or "Text"
    match str(choice).lower():
        case "speech" | "inputspeech" | "recognisedtext":
            return True
        case "text" | "inputtext":
            return False
    raise Reject('The media selector names neither medium. Send {"InputMedia": "Text"} or {"InputMedia": "Speech"}.')


def language_tag(code: object) -> str | None:
    """Normalises a language code to a tag such as `de` or `en-us`. Returns None if the code is absent or blank."""
    tag = "" if code is None else str(code).strip().lower().replace("_", "-")
    if not tag:
        return None
    if not isinstance(code, str) or not re.fullmatch(r"[a-z]{2,12}(-[a-z0-9]{1,8}){0,3}", tag):
        raise Reject(f'{tag[:40]!r} is not a language code. Send one such as "en" or "de-DE".')
    return next((short for short, others in _SPELLINGS.items() if tag in others), tag)


def without_region(tag: str) -> str:
    return tag.partition("-")[0]


def _data(value: object, key: str, content: str) -> str:
    entries = _find(value, key)
    for entry in entries if isinstance(entries, list) else ():
        if isinstance(data := _find(entry, "Data"), str):
            return data
    raise Reject(f'The object has no Data. Send {{"{key}": [{{"Data": "<{content}>"}}]}}; a DataURI is not fetched.')


def _find(value: object, *path: str) -> object:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _new_id() -> str:
    return str(uuid.uuid4())
