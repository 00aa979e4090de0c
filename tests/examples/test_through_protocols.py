"""The examples on their real models, through the real clients of OpenAI's API, MCP and the Open Inference Protocol."""

import base64
import json
from pathlib import Path

import numpy as np
import pytest
from harness import Server, ok, until
from protocols.clients import inference_client, openai_client, with_mcp
from protocols.talking import user

from aifu_server.cli.demo_chat import DOCUMENTS, FOLLOW_UP, QUESTION

pytestmark = pytest.mark.models

SENTENCE = "I would like to book a table for two people."


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    settings = f'modules.retrieve.settings = {{ documents = "{home}/notes", passages = 1 }}'
    with Server(home, settings, {f"notes/{name}": text for name, text in DOCUMENTS.items()}, None) as server:
        server.start()
        until(lambda: server.http.get("/readyz").is_success, 900)
        yield server


def tool(server, name, **arguments):
    async def talk(client):
        await client.list_tools()
        return await client.call_tool(name, arguments)

    result = with_mcp(server, talk)
    assert not result.is_error, result.content
    return result


def test_chat(server):
    with openai_client(server) as client:
        with client.chat.completions.stream(model="chat", messages=user(QUESTION), max_completion_tokens=40) as stream:
            first = stream.get_final_completion().choices[0].message.content
        history = [*user(QUESTION), {"role": "assistant", "content": first}, *user(FOLLOW_UP)]
        second = client.responses.create(model="chat", input=history, max_output_tokens=40)
    assert "9:15" in first and "12 euros" in second.output_text and second.usage.output_tokens > 0
    assert "".join(tool(server, "chat", Question=QUESTION, max_tokens=40).structured_content["Answer"]) == first
    generated = server.http.post("/v2/models/chat/generate", json={"text_input": QUESTION, "max_tokens": 3})
    assert first.startswith(ok(generated).json()["text_output"] or "nothing")


def test_embeddings(server):
    texts = [SENTENCE, "Please reserve a table for two.", "The train leaves at noon."]
    with openai_client(server) as client, inference_client(server) as infer:
        first, near, far = (
            np.array(each.embedding) for each in client.embeddings.create(model="embed", input=texts).data
        )
        np.testing.assert_allclose(
            infer("embed", text=np.array(texts[:1], object)).as_numpy("Vector"), first, atol=1e-5
        )
    np.testing.assert_allclose(tool(server, "embed", text=SENTENCE).structured_content["Vector"], first, atol=1e-5)
    assert first.shape == (384,) and first @ near > 0.6 > 0.3 > first @ far


def test_speech(server):
    with openai_client(server) as client, inference_client(server) as infer:
        wav = client.audio.speech.create(model="speak", input=SENTENCE, voice="any", response_format="wav").content
        assert "table for two" in client.audio.transcriptions.create(model="transcribe", file=wav, language="en").text
        assert b"table for two" in infer("transcribe", Audio=np.array([wav], object)).as_numpy("Text")[0]
    [sound] = tool(server, "speak", Text=SENTENCE).content
    assert (sound.mime_type, base64.b64decode(sound.data)) == ("audio/wav", wav)


def test_photographs(server):
    from matplotlib.cbook import get_sample_data

    photo = Path(get_sample_data("grace_hopper.jpg", asfileobj=False)).read_bytes()
    labels = tool(server, "label-photo", Photo=base64.b64encode(photo).decode(), Top=5).structured_content["Labels"]
    with inference_client(server) as infer:
        [again] = infer("label-photo", Photo=np.array([photo], object), Top=np.array([5])).as_numpy("Labels")
    assert "military uniform" in (names := [each["name"] for each in labels])
    assert [each["name"] for each in json.loads(again)] == names
