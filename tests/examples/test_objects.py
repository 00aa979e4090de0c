"""The parts of the speech modules that need neither a model nor an extra."""

import io
import shutil
import struct
import wave

import pytest
from manual import needs

from aifu_server import Reject, shared
from store._extras import require
from store._speech import espeak, objects
from store._speech.wav import with_true_lengths, write_wav

WAV = write_wav(bytes(range(200)), 16000)


@pytest.fixture
def espeak_ng():
    needs(shutil.which("espeak-ng"), "espeak-ng")


def test_a_missing_extra_says_what_to_install():
    require("speech", "json")
    with pytest.raises(ImportError, match=r'missing: not_a_library\).*pip install "\.\[speech\]"'):
        require("speech", "json", "not_a_library")


def test_the_first_entry_with_data_is_read():
    assert objects.words_of({"BasicTextData": [{"DataURI": "x"}, {"Data": "größe"}, {"Data": "no"}]}) == "größe"
    assert objects.audio_of({"BasicSpeechObjectData": [{"Data": "YWJj\r\nZGVm\n"}]}) == b"abcdef"


@pytest.mark.parametrize("entries", [None, "YQ==", [], ["YQ=="], [{"Data": 5}], [{"DataURI": "x"}], {"Data": "YQ=="}])
def test_an_object_without_data_is_refused_with_the_right_shape(entries):
    with pytest.raises(Reject, match=r'Send \{"BasicSpeechObjectData"'):
        objects.audio_of({"BasicSpeechObjectData": entries})


@pytest.mark.parametrize("data", ["not base64!", "YQ=", "größe"])
def test_speech_that_is_not_base64_is_refused(data):
    with pytest.raises(Reject, match="not base64"):
        objects.audio_of({"BasicSpeechObjectData": [{"Data": data}]})


@pytest.mark.parametrize("key", ["SpeechQualifier", "BasicSpeechDataQualifier"])
def test_the_language_of_speech_is_found_in_either_qualifier(key):
    assert objects.speech_language({key: {"Attributes": {"Metadata": {"Language": {"LanguageCode": "it"}}}}}) == "it"
    assert objects.speech_language({key: None}) is None


@pytest.mark.parametrize(("code", "tag"), [(" DE ", "de"), ("de_AT", "de-at"), ("German", "de"), ("", None)])
def test_language_codes_are_read_as_people_write_them(code, tag):
    assert objects.language_tag(code) == tag


@pytest.mark.parametrize("code", ["--help", "../de", "de en", True, ["de"]])
def test_what_is_no_language_code_is_refused(code):
    with pytest.raises(Reject, match="not a language code"):
        objects.language_tag(code)


@pytest.mark.parametrize("claimed", [0, 20, 0x7FFFF000, 0xFFFFFFFF])
def test_the_lengths_of_a_streamed_wav_are_taken_from_its_data(claimed):
    wrong = struct.pack("<I", claimed)
    assert with_true_lengths(WAV[:4] + wrong + WAV[8:40] + wrong + WAV[44:]) == WAV


def test_a_tag_after_the_samples_does_not_become_sound():
    with wave.open(io.BytesIO(with_true_lengths(WAV + b"LIST\4\0\0\0INFO"))) as sound:
        assert sound.getnframes() == 100


@pytest.mark.usefixtures("espeak_ng")
def test_speech_has_a_header_that_tells_the_truth():
    wav = espeak.synthesise("Schöne Grüße aus Wien.", "de-at")
    with wave.open(io.BytesIO(wav)) as sound:
        assert sound.getnframes() * 2 == len(wav) - 44
        assert 1 < sound.getnframes() / sound.getframerate() < 4


@pytest.mark.usefixtures("espeak_ng")
def test_a_language_without_a_voice_gives_no_speech():
    assert espeak.synthesise("Hello.", "xx") is None


@pytest.mark.usefixtures("espeak_ng")
@pytest.mark.parametrize(
    ("text", "plain"), [("a [[hello]] b", "a hello b"), ("a\x0110S b", "a 10S b"), ("a \0 b", "a b")]
)
def test_text_is_spoken_and_never_obeyed(text, plain):
    assert espeak.synthesise(text, "en") == espeak.synthesise(plain, "en")


def test_without_the_program_there_is_no_speech_and_one_warning(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(espeak, "voices", shared(espeak.voices.__wrapped__))
    assert [espeak.synthesise("Hello.", "en") for _ in range(2)] == [None, None]
    assert caplog.text.count("apt install espeak-ng") == 1
