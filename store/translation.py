"""Implements the modules of MPAI's text and speech translation, MMC-TST, with Whisper, T5 and eSpeak NG."""

from typing import TYPE_CHECKING

from aifu_server import Context, Reject, aim, shared

from ._extras import require
from ._models import ModelSettings
from ._speech import espeak, objects
from ._speech.objects import Selector, Speech, Text, without_region

if TYPE_CHECKING:
    from ._speech.t5 import T5
    from ._speech.whisper import Whisper

require("speech", "av", "ctranslate2", "huggingface_hub", "platformdirs", "safetensors", "soundfile", "tokenizers")

# Asked for any other language, T5 answers in German or echoes its input.
TARGETS = {"de": "German", "fr": "French", "ro": "Romanian"}
# About half an hour of speech, or 80 MB.
MAX_SPOKEN_CHARACTERS = 25_000


class RecognitionSettings(ModelSettings):
    """Holds the settings of speech recognition. `language` applies to speech that does not state its own."""

    model: str = "openai/whisper-tiny"
    language: str | None = None


class TranslationSettings(ModelSettings):
    """Holds the settings of translation."""

    model: str = "google-t5/t5-small"


@aim(name="MMC-ASR-V2.5", outputs="OutputText", replicas=1)
def recognise(input_speech: Speech, context: Context) -> Text:
    """Writes down what is said in a speech object. Silence gives an empty text."""
    from ._speech.audio import read_audio

    settings = RecognitionSettings.of(context)
    samples = read_audio(objects.audio_of(input_speech))
    stated = objects.speech_language(input_speech) or objects.language_tag(settings.language)
    model = whisper(settings.model, settings.threads)
    return objects.text_object(*model.transcribe(samples, stated and without_region(stated), context))


@aim(name="MMC-TTT-V2.5", outputs="TranslatedText", replicas=1)
def translate(
    *,
    input_text: Text | None = None,
    recognised_text: Text | None = None,
    language_selector: Selector,
    media_selector: Selector | None = None,
    context: Context,
) -> Text:
    """Translates typed or recognised English text into German, French or Romanian."""
    settings = TranslationSettings.of(context)
    source, target = objects.selected_languages(language_selector)
    texts = [text for text in (input_text, recognised_text) if text is not None and objects.words_of(text).strip()]
    if not texts:
        cause = "no text or speech came" if recognised_text is None else "no words were heard in the speech"
        raise Reject(f"There is nothing to translate: {cause}. Send InputText, or InputSpeech with words in it.")
    text = texts[-1] if objects.selects_speech(media_selector) else texts[0]
    words = objects.words_of(text)

    pair = without_region(source or objects.text_language(text) or "en"), without_region(target)
    if pair[0] == pair[1]:
        return objects.text_object(words, target)
    if pair[0] != "en" or pair[1] not in TARGETS:
        supported = ", ".join(f"en to {code}" for code in TARGETS)
        raise Reject(
            f"The language pair {pair[0]} to {pair[1]} is not supported. Choose one of: {supported}. "
            "For others, the server needs its own module MMC-TTT-V2.5: see docs/examples.md."
        )
    return objects.text_object(t5(settings.model, settings.threads).translate(words, TARGETS[pair[1]], context), target)


@aim(name="MMC-TTS-V2.5", outputs="OutputSpeech", replicas=4)
def synthesise(input_text: Text) -> Speech | None:
    """Speaks a text in the language of its qualifier, or else in English. Without such a voice, nothing is sent."""
    words = objects.words_of(input_text).strip()
    if len(words) > MAX_SPOKEN_CHARACTERS:
        raise Reject(f"The text is too long to speak. Send at most {MAX_SPOKEN_CHARACTERS:,} characters at a time.")
    wav = espeak.synthesise(words, objects.text_language(input_text) or "en") if words else None
    return objects.speech_object(wav) if wav else None


@shared
def whisper(model: str, threads: int) -> "Whisper":
    from ._speech.whisper import Whisper

    return Whisper(model, threads)


@shared
def t5(model: str, threads: int) -> "T5":
    from ._speech.t5 import T5

    return T5(model, threads)
