"""The modules on their real models, called directly."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from aifu_server import Context
from aifu_server.home import examples
from aifu_server.model.errors import Misconfigured
from store._speech import espeak, objects
from store._speech.wav import write_wav

pytestmark = pytest.mark.models


def hear(wav, **settings):
    from store.recognition import recognise

    return objects.words_of(recognise(objects.speech_object(wav), Context(settings=settings)))


def german(text, **settings):
    from store.translation import translate

    selector, context = {"OutputLanguage": "de"}, Context(settings=settings)
    return objects.words_of(
        translate(input_text=objects.text_object(text, None), language_selector=selector, context=context)
    )


def test_speech_late_in_a_recording_is_heard_to_its_end():
    from store._speech.audio import read_audio, to_pcm

    sound = to_pcm(
        read_audio(espeak.synthesise("Good morning. Could you tell me where the train station is?", "en-us"))
    )
    assert "train station" in hear(write_wav(bytes(24 * 32000) + sound, 16000))


def test_noise_is_not_heard_as_words():
    noise = np.random.default_rng(0).normal(0, 3000, 48000).astype("<i2")
    assert hear(write_wav(noise.tobytes(), 16000)) == ""


def test_the_mel_filters_are_those_that_whisper_was_trained_with():
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import hf_hub_download

    from store._speech.whisper import mel_filters

    published = json.loads(Path(hf_hub_download("openai/whisper-tiny", "preprocessor_config.json")).read_bytes())
    assert np.allclose(mel_filters(80), published["mel_filters"], atol=1e-7)


def test_a_larger_whisper_works_by_a_setting():
    wav = espeak.synthesise("Thank you very much for your help.", "en")
    assert hear(wav, model="openai/whisper-base") == "Thank you very much for your help."


def test_a_t5_with_gated_layers_works_by_a_setting():
    assert "zwei Personen" in german("I would like to book a table for two people.", model="google/flan-t5-small")


def test_every_sentence_and_paragraph_is_translated_and_numbers_are_left_alone():
    first, number, last = german("The house is red. The dog is old. Good morning.\r\n\r\n42\n\nThank you.").split(
        "\n\n"
    )
    assert first == "Das Haus ist rot. Der Hund ist alt. Guten Morgen."
    assert number == "42"
    assert "dank" in last.lower()


def test_a_special_token_in_a_text_does_not_end_it():
    assert "Haus ist rot" in german("The tag </s> ends here and the house is red.")


def test_a_model_comes_from_a_folder_either_raw_or_converted(tmp_path, monkeypatch):
    from store._models import _download
    from store._speech.convert import _FILES, converted

    ready = converted("google-t5/t5-small", "t5")
    raw = _download("google-t5/t5-small", _FILES)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path)
    assert german("Good morning.", model=str(ready)) == "Guten Morgen."
    assert not list(tmp_path.iterdir())
    assert german("Good morning.", model=str(raw)) == "Guten Morgen."


def test_a_model_of_the_wrong_kind_is_named_as_such():
    from store._speech.convert import converted

    converted("openai/whisper-tiny", "whisper")
    with pytest.raises(Misconfigured, match="is not a t5 model"):
        converted("openai/whisper-tiny", "t5")


def test_a_cached_model_needs_neither_the_network_nor_the_download(tmp_path):
    german("Good morning.")
    code = "from store.translation import t5; t5('google-t5/t5-small', 1)"
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=offline, cwd=examples()).returncode == 0


@pytest.mark.parametrize("lost", [None, "tokenizer.json"])
def test_offline_a_download_is_used_only_if_it_is_whole(tmp_path, lost):
    files = ["config.json", "tokenizer.json"]
    code = f"from store._models import obtain; print(obtain('google-t5/t5-small', files={files}, ready='config.json'))"

    def download(cache, **variables):
        environment = os.environ | {"HF_HUB_CACHE": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / cache), **variables}
        return subprocess.run(
            [sys.executable, "-c", code], env=environment, cwd=examples(), capture_output=True, text=True
        )

    folder = download("first").stdout
    if lost:
        next(tmp_path.glob(f"models--*/snapshots/*/{lost}")).unlink()
    offline = download("second", HF_HUB_OFFLINE="1")
    assert folder and offline.stdout == ("" if lost else folder.replace("/first/", "/second/"))
    assert ("has only a part of the model" in offline.stderr) == bool(lost)


def test_embeddings_follow_meaning_and_do_not_depend_on_their_batch():
    from store.embedding import embed

    texts = ["A man is eating food.", "A man eats a meal.", "Stock markets fell sharply.", "", "long " * 5000]
    vectors = np.array(embed(texts, Context()))
    assert vectors.shape == (5, 384)
    assert np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-5)
    assert vectors[0] @ vectors[1] > 0.8
    assert vectors[0] @ vectors[2] < 0.2
    assert np.allclose(embed(texts[:1], Context())[0], vectors[0], atol=1e-5)


def test_very_quiet_speech_is_heard_and_silence_is_not():
    from store._speech.audio import read_audio, to_pcm

    sound = to_pcm(read_audio(espeak.synthesise("Thank you very much for your help.", "en")) / 1000)
    assert "very much" in hear(write_wav(bytes(10 * 32000) + sound, 16000))
    assert hear(write_wav(bytes(3 * 32000), 16000)) == ""
