"""The OpenAI API, request by request. test_clients.py has the real clients."""

import base64
import json
import struct

import httpx
import pytest
from harness import ok
from protocols.talking import WEATHER, events, user

TOOLS = [{"type": "function", "function": WEATHER}]
PICTURE = {"type": "image_url", "image_url": {"url": "http://127.0.0.1:1/never-fetched"}}


def chat(served, model, content="a", **fields):
    return served.http.post("/v1/chat/completions", json={"model": model, "messages": user(content), **fields})


def said(response):
    return ok(response).json()["choices"][0]["message"]["content"]


def respond(served, model, input="a", **fields):
    return served.http.post("/v1/responses", json={"model": model, "input": input, **fields})


def test_fields_go_to_the_inputs_of_their_names_and_the_message_to_the_one_that_is_left(served):
    assert said(chat(served, "shout", "abc", Suffix="!", max_completion_tokens=2, stop=".", seed=1, n=None)) == "AB!."
    assert said(chat(served, "shout", [{"type": "text", "text": word} for word in "ab"], n=1)) == "A\nB"
    assert said(chat(served, "join", "a", left="b")) == "ba"
    assert said(chat(served, "greet", "Ada")) == "hello, Ada"
    assert said(chat(served, "welcome", "Ada", greeting="hi")) == "hi, Ada"
    assert said(chat(served, "double", "21")) == "42"


def test_the_text_fills_one_input_and_the_workflows_name_none(served):
    assert said(chat(served, "translate", language="Dutch")) == "a in Dutch by small"
    answer = ok(respond(served, "translate", language="Dutch")).json()
    assert answer["output"][0]["content"][0]["text"] == "a in Dutch by small"
    assert "missing: 'language'" in ok(respond(served, "translate"), 400).json()["error"]["message"]
    heard = served.http.post("/v1/audio/transcriptions", files={"file": b"hi"}, data={"model": "listen"})
    assert ok(heard).json() == {"text": "small"}


def test_a_messages_input_gets_the_same_chat_form_from_both_routes(served):
    call = {"id": "c1", "type": "function", "function": {"name": "weather", "arguments": "{}"}}
    schema = {"name": "answer", "schema": {"type": "object"}}
    expected = {
        "messages": [
            {"role": "system", "content": "Be brief."},
            {"role": "user", "content": [{"type": "text", "text": "Look."}, PICTURE]},
            {"role": "assistant", "content": None, "tool_calls": [call, call | {"id": "c2"}]},
            {"role": "tool", "tool_call_id": "c1", "content": "warm"},
        ],
        "tools": TOOLS,
        "tool_choice": {"type": "function", "function": {"name": "weather"}},
        "response_format": {"type": "json_schema", "json_schema": schema},
    }
    first = {"role": "developer", "content": [{"type": "text", "text": "Be brief."}]}
    assert (
        json.loads(said(chat(served, "seen", **expected | {"messages": [first, *expected["messages"][1:]]})))
        == expected
    )
    items = [
        {"role": "user", "content": [{"type": "input_text", "text": "Look."}, PICTURE]},
        {"type": "reasoning", "summary": []},
        *({"type": "function_call", "call_id": each, **call["function"]} for each in ("c1", "c2")),
        {"type": "function_call_output", "call_id": "c1", "output": "warm"},
    ]
    flat = {"tools": [{"type": "function", **WEATHER}], "tool_choice": {"type": "function", "name": "weather"}}
    text = {"format": {"type": "json_schema", **schema}}
    answer = ok(respond(served, "seen", items, instructions="Be brief.", text=text, finish="length", **flat)).json()
    assert json.loads(answer["output"][0]["content"][0]["text"]) == expected
    assert (answer["status"], answer["incomplete_details"]) == ("incomplete", {"reason": "max_output_tokens"})
    assert answer.items() >= flat.items()


@pytest.mark.parametrize(
    ("route", "model", "fields", "param", "words"),
    [
        ("chat/completions", None, {}, "model", "a string"),
        ("chat/completions", "say", {}, "model", "gives text"),
        ("chat/completions", "embed", {}, "model", "gives text"),
        ("chat/completions", "join", {}, "messages", "'left', 'right'"),
        ("chat/completions", "welcome", {}, "messages", "take text: 'greeting', 'name'"),
        ("chat/completions", "double", {}, "messages", "'number'"),
        ("chat/completions", "shout", {"n": 2}, "n", "several"),
        ("chat/completions", "shout", {"logprobs": True}, "logprobs", "probabilities"),
        ("chat/completions", "shout", {"modalities": ["text", "audio"]}, "modalities", "more than text"),
        ("chat/completions", "shout", {"tool_choice": "required"}, "tool_choice", "a call"),
        ("chat/completions", "shout", {"response_format": {"type": "json_object"}}, "response_format", "JSON"),
        ("chat/completions", "shout", {"max_completion_tokens": "many"}, "max_completion_tokens", "an integer"),
        ("chat/completions", "shout", {"stream": "yes"}, "stream", "true or false"),
        ("chat/completions", "shout", {"messages": user([PICTURE])}, "messages", "other than text"),
        ("chat/completions", "shout", {"messages": [{"role": "system", "content": "a"}]}, "messages", "the user"),
        ("chat/completions", "shout", {"messages": [{"content": "a"}]}, "messages[0].role", "a string"),
        ("chat/completions", "seen", {"messages": []}, "messages", "at least one"),
        ("responses", "welcome", {}, "input", "take text: 'greeting', 'name'"),
        ("responses", "shout", {"previous_response_id": "resp_1"}, "previous_response_id", "stores no"),
        ("responses", "shout", {"background": True}, "background", "stores no"),
        ("responses", "shout", {"tools": [{"type": "web_search"}]}, "tools", "web_search"),
        ("responses", "shout", {"text": {"format": {"type": "json_object"}}}, "text.format", "JSON"),
        ("responses", "shout", {"input": user([PICTURE])}, "input", "other than text"),
        ("responses", "seen", {"input": [{"type": "item_reference", "id": "msg_1"}]}, "input", "`store` to false"),
        ("embeddings", "shout", {}, "model", "floats"),
        ("embeddings", "embed", {"input": [[1, 2]]}, "input", "check_embedding_ctx_length=False"),
        ("embeddings", "embed", {"input": []}, "input", "1 to 2048"),
        ("embeddings", "embed", {"input": ["a"] * 2049}, "input", "1 to 2048"),
        ("embeddings", "embed", {"input": ["a", "b"], "dimensions": 2}, "dimensions", "be 3"),
        ("embeddings", "embed", {"encoding_format": "hex"}, "encoding_format", "base64"),
        ("embeddings", "embed", {"text": "the same for all"}, "model", "'input'"),
        ("audio/speech", "shout", {}, "model", "bytes"),
        ("audio/speech", "say", {"response_format": "flac"}, "response_format", "audio/wav"),
        ("audio/speech", "say", {"stream_format": "sse"}, "stream_format", "audio"),
    ],
)
def test_what_would_give_a_wrong_answer_is_refused_by_name(served, route, model, fields, param, words):
    usual = {"messages": user("a")} if "chat" in route else {"input": "a"}
    error = ok(served.http.post(f"/v1/{route}", json={"model": model, **usual, **fields}), 400).json()["error"]
    assert (error["param"], error["type"]) == (param, "invalid_request_error") and words in error["message"]


def test_no_field_of_a_wrong_type_makes_the_server_fail(served):
    names = "input messages tools tool_choice text instructions response_format stream_options modalities n stop"
    odd = [1, "a", [1], {"type": []}, [{"type": {}, "role": "user", "content": [{"type": "text"}]}], [{"role": []}]]
    for route in ("chat/completions", "responses"):
        for name in names.split():
            for value in odd:
                body = {"model": "shout", "input": "a", "messages": user("a"), "stream": True, name: value}
                assert served.http.post(f"/v1/{route}", json=body).status_code in (200, 400), body


def test_a_modules_failure_is_private_and_not_worth_a_retry(served):
    failed = ok(chat(served, "shout", "crash"), 500)
    assert failed.json()["error"]["type"] == "server_error" and "private" not in failed.text
    assert failed.headers["x-should-retry"] == "false"
    assert "stop, length" in ok(chat(served, "seen", finish="bored"), 500).json()["error"]["message"]


def test_a_chat_stream_has_its_chunks_in_order(served):
    *chunks, usage, done = events(chat(served, "spell", "a b", stream=True, stream_options={"include_usage": True}))
    assert [(each["choices"][0]["delta"], each["choices"][0]["finish_reason"]) for each in chunks] == [
        ({"role": "assistant", "content": "a "}, None),
        ({"content": "b "}, None),
        ({}, "stop"),
    ]
    assert (usage["choices"], usage["usage"]["total_tokens"], done) == ([], 4, "[DONE]")
    empty, last, _ = events(chat(served, "spell", "", stream=True))
    assert (empty["choices"][0]["delta"]["role"], last["choices"][0]["finish_reason"]) == ("assistant", "stop")


def test_a_stream_keeps_its_status_until_the_first_delta_and_then_ends_with_the_error(served):
    ok(chat(served, "spell", "no", stream=True), 422)  # its usage has come already
    ok(respond(served, "spell", "no", stream=True), 422)
    assert "not that one" in events(chat(served, "spell", "a no", stream=True))[-1]["error"]["message"]
    *_, error, failed = all_events = events(respond(served, "spell", "a no", stream=True))
    assert (error["type"], failed["type"], failed["response"]["status"]) == ("error", "response.failed", "failed")
    assert "not that one" in error["message"] == error["error"]["message"]
    assert [each["sequence_number"] for each in all_events] == list(range(len(all_events)))


def test_calls_get_ids_indexes_and_arguments_as_text(served):
    choice = ok(chat(served, "planner", "Oslo Rome", tools=TOOLS)).json()["choices"][0]
    calls = choice["message"]["tool_calls"]
    assert (choice["message"]["content"], choice["finish_reason"]) == (None, "tool_calls")
    assert [each["function"]["arguments"] for each in calls] == ['{"city":"Oslo"}', '{"city":"Rome"}']
    assert len({each["id"] for each in calls}) == 2
    chunks = events(chat(served, "planner", "Oslo Rome", tools=TOOLS, stream=True))[:2]
    assert [each["choices"][0]["delta"]["tool_calls"][0]["index"] for each in chunks] == [0, 1]


@pytest.mark.parametrize("remark", ["", "One moment."])
def test_a_responses_stream_gives_its_text_and_then_its_calls(served, remark):
    seen = events(
        respond(served, "planner", "Oslo", tools=[{"type": "function", **WEATHER}], remark=remark, stream=True)
    )
    text = "output_item.added content_part.added output_text.delta output_text.done content_part.done output_item.done"
    call = "output_item.added function_call_arguments.delta function_call_arguments.done output_item.done"
    names = f"created in_progress {text if remark else ''} {call} completed".split()
    assert [(each["sequence_number"], each["type"]) for each in seen] == list(enumerate(f"response.{n}" for n in names))
    output = seen[-1]["response"]["output"]
    for each in seen[2:-1]:
        assert output[each["output_index"]]["id"] == (each.get("item_id") or each["item"]["id"])


def test_embeddings_keep_their_order_in_batches_and_one_failure_fails_all(served):
    texts = ["x" * (number % 7) for number in range(2048)]
    answer = ok(served.http.post("/v1/embeddings", json={"model": "embed", "input": texts, "dimensions": 3})).json()
    assert [(each["index"], each["embedding"][0]) for each in answer["data"]] == list(enumerate(map(len, texts)))
    assert max(each["embedding"][2] for each in answer["data"]) > 1 and answer["usage"]["total_tokens"] == 4096
    packed = ok(served.http.post("/v1/embeddings", json={"model": "embed", "input": "ab", "encoding_format": "base64"}))
    assert base64.b64decode(packed.json()["data"][0]["embedding"]) == struct.pack("<3f", 2, 0.1, 1)
    ok(served.http.post("/v1/embeddings", json={"model": "embed", "input": ["a", "no"]}), 422)


def test_a_transcription_reads_each_field_as_its_port_needs(served):
    def hear(**fields):
        return served.http.post(
            "/v1/audio/transcriptions", files={"file": ("a.flac", b"hi")}, data={"model": "hear"} | fields
        )

    verbose = hear(
        response_format="verbose_json", temperature="0.5", other="x", **{"timestamp_granularities[]": "word"}
    )
    assert ok(verbose).json() == {"text": "hi .flac 0.5 ['word']", "language": "en", "duration": 1.5, "segments": []}
    assert ok(hear()).json() == {"text": ok(hear(response_format="text")).text}
    assert [each["type"] for each in events(hear(stream="true"))] == ["transcript.text.delta", "transcript.text.done"]
    for param, value in {"response_format": "srt", "temperature": "warm", "model": "shout"}.items():
        assert ok(hear(**{param: value}), 400).json()["error"]["param"] == param
    ok(served.http.post("/v1/audio/transcriptions", json={"model": "hear"}), 415)


def test_speech_has_its_ports_media_type_and_a_failed_stream_is_cut(served):
    def speak(model, text, **fields):
        return served.http.post("/v1/audio/speech", json={"model": model, "input": text, "voice": "ada", **fields})

    for answer, sound in ((speak("say", "a", response_format="mp3"), b"ada: a"), (speak("recite", "a b"), b"ab")):
        assert (ok(answer).content, answer.headers["Content-Type"]) == (sound, "audio/wav")
    assert ok(speak("recite", "")).content == b""
    ok(speak("recite", "no"), 422)
    with pytest.raises(httpx.TransportError):
        speak("recite", "a no")
