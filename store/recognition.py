"""Implements MPAI's speech recognition, MMC-ASR, with Whisper."""

from typing import TYPE_CHECKING

from aifu_server import Context, aim, shared

from ._extras import require
from ._models import ModelSettings
from ._speech import objects
from ._speech.objects import Speech, Text, without_region

if TYPE_CHECKING:
    from ._speech.whisper import Whisper

require("speech", "av", "ctranslate2", "huggingface_hub", "platformdirs", "safetensors", "soundfile", "tokenizers")


class RecognitionSettings(ModelSettings):
    """Holds the settings of speech recognition. `language` applies to speech that does not state its own."""

    model: str = "openai/whisper-tiny"
    language: str | None = None


@aim(name="MMC-ASR-V2.5", outputs="OutputText", replicas=1)
def recognise(input_speech: Speech, context: Context) -> Text:
    """Writes down what is said in a speech object. Silence gives an empty text."""
    from ._speech.audio import read_audio

    settings = RecognitionSettings.of(context)
    samples = read_audio(objects.audio_of(input_speech))
    stated = objects.speech_language(input_speech) or objects.language_tag(settings.language)
    model = whisper(settings.model, settings.threads)
    return objects.text_object(*model.transcribe(samples, stated and without_region(stated), context))


@shared
def whisper(model: str, threads: int) -> "Whisper":
    from ._speech.whisper import Whisper

    return Whisper(model, threads)
