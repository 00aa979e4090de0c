"""The examples on their real models, through a real server."""

import base64
import io
import json
import os
import shutil
import subprocess
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
from harness import PORT_DATA, Instance, Server, ok
from manual import ROOT, blocks

from store._speech import espeak, objects
from store._speech.wav import write_wav

pytestmark = pytest.mark.models

TST = "MMC-TST-V2.5"
ENGLISH = "I would like to book a table for two people."
GERMAN = "Ich möchte einen Tisch für zwei Personen buchen."
TO_GERMAN = {"Header": "OSD-SEL-V1.5", "Language": {"InputLanguage": "en", "OutputLanguage": "de"}}
IN_ENGLISH = {"Header": "TFA-SPQ-V1.5", "Attributes": {"Metadata": {"Language": {"LanguageCode": "en"}}}}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("home"), samples=None)
    server.start().http.timeout = 900  # the first call may download a model
    yield server
    server.kill()


@pytest.fixture(scope="module")
def wav():
    return espeak.synthesise(ENGLISH, "en")


def text(words):
    return {"Header": "OSD-BTO-V1.5", "BasicTextObjectID": "t1", "BasicTextData": [{"Data": words}]}


def encoded(data):
    return base64.b64encode(data).decode()


def speech(wav, header="OSD-BSO-V1.5", **more):
    return {"Header": header, "BasicSpeechObjectID": "s1", "BasicSpeechObjectData": [{"Data": encoded(wav)}], **more}


def seconds_of(wav):
    with wave.open(io.BytesIO(wav)) as sound:
        assert sound.getnframes() * 2 == len(wav) - 44
        return sound.getnframes() / sound.getframerate()


def transcribe(server, wav):
    return ok(server.http.post("/aifu/v1/run/transcribe", content=wav, headers={"Content-Type": "audio/wav"})).text


def start_as_reference_client(server, word):
    controller = server.controller()
    started = ok(server.http.post(f"{controller}/{word}/Start", json={"module": TST})).json()
    return Instance(server, f"{controller}/{word}/{started['id']}")


def post(instance, port, body, headers=PORT_DATA):
    ok(instance.post(f"/Input/{port}", content=json.dumps(body), headers=headers))


def test_the_first_client_generation_is_served(server, wav):
    instance = start_as_reference_client(server, "AIW")
    for choice, expected in [("RecognisedText", GERMAN), ("InputText", "Guten Morgen.")]:
        post(instance, "InputSpeech", speech(wav, "OSD-SPO-V1.5", SpeechQualifier=IN_ENGLISH))
        post(instance, "InputText", text("Good morning."))
        post(instance, "LanguageSelector", {"Header": "OSD-SEL-V1.5", "InputLanguage": "en", "OutputLanguage": "de"})
        post(instance, "MediaSelector", {"Header": "OSD-SEL-V1.5", "TranslateFrom": choice})
        assert objects.words_of(ok(instance.get("/Output/OutputText")).json()) == expected
        assert 0.5 < seconds_of(objects.audio_of(ok(instance.get("/Output/OutputSpeech")).json())) < 6


@pytest.mark.parametrize(
    ("first", "second", "headers"), [("", ":2", PORT_DATA), ("/1", "/2", {"Content-Type": "application/json"})]
)
def test_the_later_client_generations_are_served(server, wav, first, second, headers):
    instance = start_as_reference_client(server, "MODULE")
    post(instance, f"OSD-BSO-V1.5{first}", speech(wav, BasicSpeechDataQualifier=IN_ENGLISH), headers)
    post(instance, f"OSD-BTO-V1.5{first}", text("Not this."), headers)
    post(instance, f"OSD-SEL-V1.5{first}", TO_GERMAN, headers)
    post(instance, f"OSD-SEL-V1.5{second}", {"Header": "OSD-SEL-V1.5", "InputMedia": "Speech"}, headers)
    written = ok(instance.get(f"/Output/OSD-BTO-V1.5{first}")).json()
    spoken = ok(instance.get(f"/Output/OSD-BSO-V1.5{first}")).json()
    assert set(written) == {"Header", "BasicTextObjectID", "BasicTextData", "TextQualifier"}
    assert set(spoken) == {"Header", "BasicSpeechObjectID", "BasicSpeechObjectData"}
    assert (objects.words_of(written), objects.text_language(written)) == (GERMAN, "de")
    assert objects.audio_of(spoken) == espeak.synthesise(GERMAN, "de")


@pytest.mark.skipif(not os.environ.get("MPAI_CORPUS"), reason="MPAI_CORPUS names no folder of MPAI's descriptions")
def test_the_description_that_mpai_publishes_runs_unchanged(server, wav):
    published = Path(os.environ["MPAI_CORPUS"], "mpai-sw-2026-08-22/1MMC-TST-V2.5-I01.json")
    controller = server.controller()
    upload = {"name": "published", "description": json.loads(published.read_bytes())}
    ok(server.http.post(f"{controller}/Upload", json=upload))
    instance = server.instance("published", controller)
    post(instance, "InputSpeech", speech(wav))
    post(instance, "LanguageSelector", TO_GERMAN)
    assert objects.words_of(ok(instance.get("/Output/OutputText")).json()) == GERMAN
    assert seconds_of(objects.audio_of(ok(instance.get("/Output/OutputSpeech")).json())) > 1


@pytest.mark.parametrize(
    ("rate", "channels", "subtype", "container"),
    [
        (8000, 1, "PCM_16", "WAV"),
        (22050, 1, "PCM_U8", "WAV"),
        (44100, 2, "PCM_24", "WAVEX"),
        (48000, 2, "FLOAT", "WAV"),
    ],
)
def test_any_common_wav_is_understood(server, rate, channels, subtype, container):
    import soundfile

    wav = espeak.synthesise("Thank you very much for your help.", "en")
    samples, own = soundfile.read(io.BytesIO(wav))
    samples = np.fft.irfft(np.fft.rfft(samples), len(samples) * rate // own) * rate / own * 0.9
    file = io.BytesIO()
    soundfile.write(file, np.tile(samples[:, None], channels), rate, subtype, format=container)
    assert "very much for your help" in transcribe(server, file.getvalue())


@pytest.mark.skipif(not os.environ.get("SPEECH_RECORDINGS"), reason="SPEECH_RECORDINGS names no folder of recordings")
def test_human_speech_is_heard_in_each_of_its_languages(server):
    from store._speech.audio import read_audio, to_pcm

    jfk, french, two = (
        Path(os.environ["SPEECH_RECORDINGS"], name).read_bytes()
        for name in ("jfk.mp3", "french.aiff", "multilingual.mp3")
    )
    assert "ask not what your country can do for you" in transcribe(server, jfk).lower()
    assert "numéro" in transcribe(server, french)
    heard = transcribe(server, write_wav(to_pcm(read_audio(two)[20 * 16000 : 42 * 16000]), 16000))
    assert "substantial portions of the software" in heard and "die Genehmigung" in heard


def test_the_manuals_translation_module_serves_the_clients_default_pair(own_server, tmp_path):
    for folder in ("store", "workflows"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    server = own_server(files={"store/translation.py": blocks("docs/examples.md", "python")[0]}, samples=tmp_path)
    controller = server.controller()
    started = ok(server.http.post(f"{controller}/MODULE/Start", json={"module": f"1{TST}-I01"})).json()
    instance = Instance(server, f"{controller}/MODULE/{started['id']}")
    raw = {"Formats": {"ContentFormats": {"RawData": {"SamplingFrequency": 22050, "Precision": 16}}}}
    samples = espeak.synthesise("Thank you very much.", "en")[44:]
    post(instance, "OSD-BSO-V1.5/1", speech(samples, BasicSpeechDataQualifier=IN_ENGLISH | raw))
    post(instance, "OSD-SEL-V1.5/1", {"Language": {"InputLanguage": "en", "OutputLanguage": "it"}})
    assert objects.words_of(ok(instance.get("/Output/OSD-BTO-V1.5/1", timeout=900)).json()) == "Grazie mille."
    assert objects.audio_of(ok(instance.get("/Output/OSD-BSO-V1.5/1")).json()) == espeak.synthesise(
        "Grazie mille.", "it"
    )


def test_a_long_recording_is_heard_from_start_to_end(server):
    said = [ENGLISH, "Thank you very much for your help.", "Where is the nearest hospital?"] * 3
    long = write_wav(b"".join(espeak.synthesise(each, "en")[44:] + bytes(88200) for each in said), 22050)
    assert seconds_of(long) > 35
    heard = transcribe(server, long)
    assert [heard.count(word) for word in ("people", "help", "hospital")] == [3, 3, 3]


def test_silence_is_an_empty_text_and_nothing_to_translate(server):
    silence = write_wav(bytes(64000), 16000)
    assert transcribe(server, silence) == ""
    assert "no words were heard" in ok(server.run("translate-speech", Audio=encoded(silence), Language="de"), 422).text


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (
            {"InputText": text("Hello."), "LanguageSelector": {"OutputLanguage": "it"}},
            "en to it is not supported. Choose one of: en to de",
        ),
        ({"InputText": text("Ja."), "LanguageSelector": {"InputLanguage": "de", "OutputLanguage": "en"}}, "de to en"),
        ({"InputText": text("Hello."), "LanguageSelector": {}}, "no OutputLanguage"),
        ({"InputText": text("Hello."), "MediaSelector": {"InputMedia": "Video"}}, "neither medium"),
        ({"InputText": text(" ")}, "nothing to translate"),
        ({"InputText": {"Text": "Hello."}}, "BasicTextData"),
        ({"InputSpeech": speech(b"not sound")}, "The audio is broken"),
    ],
)
def test_what_cannot_be_translated_is_refused_with_its_cause(server, inputs, cause):
    assert cause in ok(server.run(TST, **{"LanguageSelector": TO_GERMAN, **inputs}), 422).json()["detail"]


def test_a_language_without_a_voice_gives_the_text_alone(server):
    selector = {"InputLanguage": "xx", "OutputLanguage": "xx"}
    outputs = ok(server.run(TST, InputText=text("Hello."), LanguageSelector=selector)).json()["outputs"]
    assert {port: objects.words_of(value) for port, value in outputs.items()} == {"OutputText": "Hello."}


def test_speech_is_translated_without_any_mpai_object(server, wav):
    outputs = ok(server.run("translate-speech", Audio=encoded(wav), Language="fr")).json()["outputs"]
    assert "deux personnes" in outputs["Text"]
    assert base64.b64decode(outputs["Speech"]) == espeak.synthesise(outputs["Text"], "fr")


def test_raw_pcm_goes_out_and_comes_in_at_16_khz(server, wav):
    pcm = ok(server.run("speak-pcm", Text=ENGLISH)).json()["outputs"]["Audio"]
    assert len(base64.b64decode(pcm)) / 32000 == pytest.approx(seconds_of(wav), abs=0.001)
    assert ok(server.run("transcribe-pcm", Audio=pcm)).json()["outputs"] == {"Text": ENGLISH}
    assert "two bytes each" in ok(server.run("transcribe-pcm", Audio=encoded(b"odd")), 422).text


def test_an_embedding_leaves_its_port_as_384_floats(server):
    instance = server.instance("embed")
    ok(instance.send("text", ENGLISH))
    vector = np.frombuffer(ok(instance.get("/Output/Vector")).content[4:], "<f4")
    assert (len(vector), np.linalg.norm(vector)) == (384, pytest.approx(1, abs=1e-5))


def demo(home, *words):
    command = [sys.executable, "-m", "aifu_server", "demo", "--home", home, "--output", home / "out.wav", "--speech"]
    return subprocess.run([*command, *words], capture_output=True, text=True)


def test_the_speech_demo_prints_german_and_saves_it_spoken(tmp_path):
    done = demo(tmp_path)
    assert f"Translation: {GERMAN}" in done.stdout, done.stderr
    assert (tmp_path / "out.wav").read_bytes() == espeak.synthesise(GERMAN, "de")


def test_the_speech_demo_takes_a_file_a_language_and_the_settings_of_the_home(tmp_path, wav):
    (tmp_path / "in.wav").write_bytes(wav)
    assert "deux personnes" in demo(tmp_path, tmp_path / "in.wav", "--language", "fr").stdout
    (tmp_path / "aifu.toml").write_text(f"[modules.'MMC-ASR-V2.5'.settings]\nmodel = '{tmp_path}/absent'")
    failed = demo(tmp_path, tmp_path / "in.wav")
    assert failed.returncode == 1
    assert "folder does not exist" in failed.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("modle = 'x'", "modle: no such setting"),
        ("threads = 0", "threads: Input should be greater than 0"),
        ("model = '/no/such/folder'", "folder does not exist"),
        ("model = 'no-such/model'", "could not get its model from Hugging Face"),
    ],
)
def test_a_client_learns_why_a_model_cannot_run(own_server, setting, cause):
    server = own_server(f"[modules.embed.settings]\n{setting}", samples=None, environment={"HF_HUB_OFFLINE": "1"})
    detail = ok(server.run("embed", text="a"), 500).json()["detail"]
    assert cause in detail and "/no/such" not in detail
