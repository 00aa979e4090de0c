"""The real clients of each protocol, on loopback."""

import asyncio
import base64
import io
import os
import subprocess
import sys

import numpy as np
import pytest
from harness import until
from manual import blocks
from PIL import Image
from protocols.clients import QUIET, inference_client, openai_client, with_mcp
from protocols.talking import MODERN, WEATHER, user

pytestmark = pytest.mark.clients


@pytest.mark.parametrize("page", ["openai", "mcp", "inference"])
def test_the_lines_that_open_each_page_work(served, page):
    program = blocks(f"docs/{page}.md", "python")[0].replace("8443", str(served.port))
    environment = os.environ | QUIET | {"TOKEN": served.token(), "SSL_CERT_FILE": str(served.ca)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=served.home, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == program.rpartition("  # ")[2].strip(), done.stderr


def test_openai(served):
    import openai

    with openai_client(served) as client:
        assert "shout" in [model.id for model in client.models.list()]
        ask = {"model": "planner", "messages": user("Oslo Rome"), "tools": [{"type": "function", "function": WEATHER}]}
        with client.chat.completions.stream(**ask) as stream:
            message = stream.get_final_completion().choices[0].message
        assert [call.function.arguments for call in message.tool_calls] == ['{"city":"Oslo"}', '{"city":"Rome"}']
        ask["messages"] += [message, {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "cold"}]
        assert client.chat.completions.create(**ask).choices[0].message.content == "cold"

        tools = [{"type": "function", **WEATHER}]
        with client.responses.stream(
            model="planner", input="Oslo", tools=tools, extra_body={"remark": "Hm."}
        ) as stream:
            response = stream.get_final_response()
        result = {"type": "function_call_output", "call_id": response.output[1].call_id, "output": "cold"}
        again = client.responses.create(model="planner", input=[*user("Oslo"), *response.output, result], tools=tools)
        assert (response.output_text, again.output_text) == ("Hm.", "cold")
        with pytest.raises(openai.APIError, match="not that one"):
            list(client.responses.create(model="spell", input="a no", stream=True))
        with pytest.raises(openai.APIError, match="not that one"):
            list(client.chat.completions.create(model="spell", messages=user("a no"), stream=True))

        assert [each.embedding[0] for each in client.embeddings.create(model="embed", input=["a", "bb"]).data] == [1, 2]
        sound = client.audio.speech.create(model="say", input="hi", voice="ada").content
        heard = client.audio.transcriptions.create(
            model="hear", file=("a.wav", sound), timestamp_granularities=["word"]
        )
        assert heard.text == "ada: hi .wav 0 ['word']"


@pytest.mark.parametrize("responses", [False, True])
def test_langchain(served, responses):
    import openai
    from langchain_core.messages import HumanMessage, ToolMessage
    from langchain_openai import ChatOpenAI, OpenAIEmbeddings

    with openai_client(served) as client:
        where = {"base_url": f"{served.url}/v1", "api_key": served.token(), "http_client": client._client}

        def model(name, **options):
            return ChatOpenAI(model=name, use_responses_api=responses, max_retries=0, **where, **options)

        assert model("shout", max_tokens=2).invoke("abc").text == "AB"
        assert "".join(chunk.text for chunk in model("spell").stream("a b")) == "a b "
        planner = model("planner").bind_tools([WEATHER | {"description": "The weather."}])
        [call] = (asked := planner.invoke("Oslo")).tool_calls
        assert call["args"] == {"city": "Oslo"}
        assert (
            planner.invoke([HumanMessage("Oslo"), asked, ToolMessage("cold", tool_call_id=call["id"])]).text == "cold"
        )
        with pytest.raises(openai.BadRequestError, match=r"response_format|text\.format"):
            model("shout").with_structured_output(WEATHER).invoke("a")
        # With that check on, it would download a tokenizer.
        embeddings = OpenAIEmbeddings(model="embed", check_embedding_ctx_length=False, **where)
        assert [vector[0] for vector in embeddings.embed_documents(["a", "bb"])] == [1, 2]


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_mcp(served, tmp_path, mode):
    async def talk(client):
        assert client.protocol_version == (MODERN if mode == "auto" else "2025-11-25")
        assert "graft" in [tool.name for tool in (await client.list_tools()).tools]
        grafted = await client.call_tool("graft", {"tree": {}, "holder": {"node": {}}})
        assert len(grafted.structured_content["Tree"]["children"]) == 2
        assert (await client.call_tool("shout", {"text": "no"})).is_error

        async def note(progress, total, message):
            reports.append(progress)

        reports, large = [], base64.b64encode(bytes(2 << 20)).decode()
        assert (await client.call_tool("blob", {"value": large}, progress_callback=note)).content[
            0
        ].resource.blob == large
        assert (await client.call_tool("hurry", {}, progress_callback=note)).content[0].text == "done"
        await asyncio.to_thread(until, lambda: reports)

        mark = tmp_path / "mark"
        lingering = asyncio.ensure_future(client.call_tool("linger", {"path": str(mark)}))
        await asyncio.to_thread(until, mark.exists)
        lingering.cancel()
        await asyncio.to_thread(until, lambda: mark.read_text() == "cancelled")

    with_mcp(served, talk, mode)


@pytest.mark.parametrize("binary", [True, False])
def test_triton(served, binary):
    from tritonclient.utils import InferenceServerException

    with inference_client(served, binary) as infer:
        for dtype in ("bool", "uint8", "int16", "uint64", "float16", "float64"):
            for array in (np.arange(12).reshape(3, 4).T.astype(dtype), np.zeros((0, 2), dtype)):
                np.testing.assert_array_equal(infer("anything", value=array).as_numpy("Output"), array, strict=True)
        scaled = infer("scale", points=np.ones((2, 3), np.float32), factor=np.array([3]))
        np.testing.assert_array_equal(scaled.as_numpy("Scaled"), np.full((3, 2), 3, np.float32), strict=True)
        assert scaled.as_numpy("Never") is None
        words = infer("spell", text=np.array(["é b"], object)).as_numpy("Word")
        assert [word.decode() for word in words] == ["é ", "b "]
        Image.new("RGB", (3, 2)).save(file := io.BytesIO(), "JPEG")
        [png] = infer("picture", value=np.frombuffer(file.getvalue(), np.uint8)).as_numpy("Output")
        assert (Image.open(io.BytesIO(png)).format, Image.open(io.BytesIO(png)).size) == ("PNG", (3, 2))
        with pytest.raises(InferenceServerException, match=r"'value'.*\[-1, 2\]"):
            infer("checked", value=np.zeros(3, np.int16))
