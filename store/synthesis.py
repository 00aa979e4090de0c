"""Implements MPAI's speech synthesis, MMC-TTS, with eSpeak NG."""

from aifu_server import Reject, aim

from ._extras import require
from ._speech import espeak, objects
from ._speech.objects import Speech, Text

require("speech", "ctranslate2")  # it is offered together with the rest of MMC-TST

# About half an hour of speech, or 80 MB.
MAX_SPOKEN_CHARACTERS = 25_000


@aim(name="MMC-TTS-V2.5", outputs="OutputSpeech", replicas=4)
def synthesise(input_text: Text) -> Speech | None:
    """Speaks a text in the language of its qualifier, or else in English. Without such a voice, nothing is sent."""
    words = objects.words_of(input_text).strip()
    if len(words) > MAX_SPOKEN_CHARACTERS:
        raise Reject(f"The text is too long to speak. Send at most {MAX_SPOKEN_CHARACTERS:,} characters at a time.")
    wav = espeak.synthesise(words, objects.text_language(input_text) or "en") if words else None
    return objects.speech_object(wav) if wav else None
