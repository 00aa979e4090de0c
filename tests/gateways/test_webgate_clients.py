"""iFlytek's own clients. Each gets a `host_url` on loopback: without one it would call iFlytek's cloud."""

import io
import re
import subprocess
import sys

import pytest
from gateways.webgate import APP, BASIC
from harness import Server, ok
from manual import blocks

KEYS = {"app_id": "demoapp", "api_key": "fake-api-key", "api_secret": "fake-api-secret"}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module", params=["ws", "wss"])
def url(request, tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("home"), APP + BASIC)
    try:
        server.start(*(["--no-tls"] if request.param == "ws" else []))
        yield f"{request.param}://127.0.0.1:{server.port}/v2"
    finally:
        server.kill()


def speak(url, text, **changed):
    from xfyunsdkspeech.tts_client import TtsClient

    return list(TtsClient(**KEYS | changed, vcn="any", host_url=url).stream(text))


def listen(url, audio):
    from xfyunsdkspeech.iat_client import IatClient

    return list(IatClient(**KEYS, frame_size=3, host_url=url).stream(io.BytesIO(audio)))


@pytest.mark.slow
def test_the_tts_client_gets_whole_and_streamed_results(url):
    assert speak(f"{url}/shout", "hello") == [{"result": "HELLO", "status": 2}]
    assert [tuple(frame.values()) for frame in speak(f"{url}/chant", "hel lo")] == [("hel", 0), ("lo", 1), ("", 2)]


@pytest.mark.slow
def test_the_iat_client_is_heard_once_only_where_its_repeat_is_dropped(url):
    assert listen(f"{url}/iat", b"hello") == [{"result": "HELLO", "status": 2}]
    assert listen(f"{url}/echoing", b"hello") == [{"result": "HELLOLO", "status": 2}]


@pytest.mark.slow
def test_the_clients_raise_what_the_gateway_refuses(url):
    from xfyunsdkcore.errors import IatError, TtsError

    assert listen(f"{url}/iat", b"") == [{"result": "", "status": 2}]  # for no audio, it sends no `common`
    with pytest.raises(IatError, match="10009"):
        listen(f"{url}/iat", b"refuse")
    with pytest.raises(TtsError, match=r"10009.*say something else"):
        speak(f"{url}/shout", "refuse")
    with pytest.raises(TtsError, match="401"):
        speak(f"{url}/shout", "hello", api_secret="wrong")


@pytest.mark.models
def test_the_manuals_program_speaks_a_sentence_and_hears_it_again(own_server):
    (settings,), (program,) = blocks("docs/webgate.md", "toml"), blocks("docs/webgate.md", "python")
    server = own_server(settings, samples=None)
    server.http.timeout = 900  # the first call may download a model, which the clients would not wait for
    ok(server.run("transcribe-pcm", Audio=ok(server.run("speak-pcm", Text="Hello.")).json()["outputs"]["Audio"]))
    assert program.count("Client(") == program.count('host_url="wss://127.0.0.1:8443/') == 2
    command = [sys.executable, "-c", program.replace("8443", str(server.port))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert re.search("table for (two|2) people", done.stdout.lower()), done.stdout + done.stderr
