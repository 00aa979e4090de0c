"""Implements MPAI's text translation, MMC-TTT, with T5."""

from typing import TYPE_CHECKING

from aifu_server import Context, Reject, aim, shared

from ._extras import require
from ._models import ModelSettings
from ._speech import objects
from ._speech.objects import Selector, Text, without_region

if TYPE_CHECKING:
    from ._speech.t5 import T5

require("speech", "ctranslate2", "huggingface_hub", "platformdirs", "safetensors", "tokenizers")

# Asked for any other language, T5 answers in German or echoes its input.
TARGETS = {"de": "German", "fr": "French", "ro": "Romanian"}


class TranslationSettings(ModelSettings):
    """Holds the settings of translation."""

    model: str = "google-t5/t5-small"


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


@shared
def t5(model: str, threads: int) -> "T5":
    from ._speech.t5 import T5

    return T5(model, threads)
