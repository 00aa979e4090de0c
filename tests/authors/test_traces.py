import json
from unittest.mock import Mock

import pytest
from harness import ok

from aifu_server.cli import main
from aifu_server.client import Invalid, Rejected
from aifu_server.model.traces import preview
from aifu_server.testing import Instance

CHANT = ["Text -> words.text", "words.Output -> shout.text", "shout.Loud -> join.items", "join.Output -> Output"]


def trace(server, workflow, text, status=200, headers=None):
    answer = server.http.post(f"/aifu/v1/run/{workflow}?trace=true", content=text, headers=headers)
    return {use.pop("module"): use for use in ok(answer, status).json()["trace"]}


def test_a_trace_counts_calls_and_shows_the_start_of_a_stream(authors, upload):
    ok(upload("chant", *CHANT))
    uses = trace(authors, "chant", " ".join("abcdefghij"))
    assert [(use["state"], use["calls"]) for use in uses.values()] == [("ran", 1), ("ran", 10), ("ran", 1)]
    assert uses["shout"]["outputs"] == {"Loud": [*"ABCDEFGH", "… 2 more"]}
    assert uses["join"]["inputs"] == {"items": uses["shout"]["outputs"]["Loud"]}
    assert trace(authors, "sizes", "abc")["sizes"]["outputs"] == {"Output": 3}
    assert "trace" not in ok(authors.run("chant", Text="a")).json()
    assert "trace" in ok(authors.http.post("/aifu/v1/run/chant?trace=maybe", content="a"), 400).text


def test_a_failure_has_the_trace(authors, upload):
    ok(upload("fails", "Text -> shout.text", "shout.Loud -> size.text", "size.Output -> Output"))
    uses = trace(authors, "fails", "refuse", 422)
    assert (uses["shout"]["state"], uses["shout"]["inputs"]) == ("failed", {"text": "refuse"})
    assert (uses["size"]["state"], uses["size"]["missing"]) == ("skipped", ["text"])


def test_a_preview_is_of_the_value_as_it_was_made_and_keeps_secrets(authors, upload):
    channels = ["Text -> login.text", "login.Output -> spoil.login", "spoil.Output -> Output", "Text -> idle.text"]
    ok(upload("objects", *channels, modules={"idle": "login"}))
    uses, made = trace(authors, "objects", "a"), {"tags": ["a"], "key": "<SecretStr>"}
    assert (uses["spoil"]["inputs"], uses["idle"]["outputs"]) == ({"login": made}, {"Output": made})


def test_only_admin_sees_inside_a_shared_workflow(authors, upload):
    channels = ["Text -> brief.Text", "brief.Output -> shout.text", "shout.Loud -> Output"]
    ok(upload("around", *channels, headers=authors.second))
    uses = trace(authors, "around", "abcdef", headers=authors.second)
    assert "inputs" not in uses["brief/clip"] and uses["shout"]["inputs"] == {"text": "abc"}
    assert trace(authors, "brief", "abcdef")["clip"]["inputs"] == {"text": "abcdef", "limit": 3}


@pytest.mark.parametrize("headers", [{}, {"Idempotency-Key": "k"}, {"Accept": "text/event-stream"}])
def test_an_instance_and_a_session_are_traced_too(authors, headers):
    body = {"inputs": {"text": "a"}}
    for path, more in (
        (authors.instance("count").path + "/Exchange", {}),
        ("/aifu/v1/run/count", {"AIFU-Session": "s"}),
    ):
        answer = ok(authors.http.post(f"{path}?trace=true", json=body, headers=headers | more))
        assert json.loads(answer.text.rpartition("data: ")[2])["trace"][0]["inputs"] == {"text": "a"}


def test_a_preview_is_small_json_whatever_the_value():
    endless = []
    endless.append(endless)
    for value in ("\ud800" * 10**6, [["x" * 1000] * 1000] * 1000, {10**30: float("nan")}, b"x" * 10**6, endless, Mock):
        assert len(json.dumps(preview(value), allow_nan=False, ensure_ascii=False).encode()) < 1000


@pytest.mark.parametrize("remote", [False, True])
def test_run_prints_a_trace_as_text_and_explains_no_output(authors, remote, capfd, monkeypatch):
    monkeypatch.setenv("AIFU_TOKEN", authors.token())
    command = ["run", "routed", "--home", str(authors.home), *(["--url", authors.url] if remote else [])]
    assert main([*command, "Text=\x1b\n\u202e", "--trace"]) == 0
    out, err = capfd.readouterr()
    assert out == "" and r'  out Short = "\u001b\n\u202e"' in err.splitlines()
    assert "no output. 'shout' was skipped, as nothing came on 'text'" in err
    for flags in ([], ["--trace"]):
        assert main([*command, "Text=refuse", "--json", *flags]) == 1
        assert len(json.loads(capfd.readouterr().out)["error"].get("trace", ())) == 2 * len(flags)


def test_a_stand_in_takes_the_modules_ports_or_brings_its_own(authors):
    def quiet(text: str) -> str:
        return text.lower()

    async def count(text):
        return 7

    with Instance({"channels": CHANT}, home=authors.home, replace={"shout": quiet, "words": lambda: "XY"}) as local:
        assert local.exchange(Text="unused") == {"Output": "x+y"}
        assert [use["calls"] for use in local.trace] == [1, 2, 1]
    fake = Mock(return_value="faked")
    with Instance("routed", home=authors.home, replace={"Shout": fake}) as local:
        assert local.exchange(Text="long enough") == {"Output": "faked"}
    fake.assert_called_once_with(text="long enough", suffix="")
    for name in ("Count", "sizes"):
        with Instance(name, home=authors.home, replace={name: count}) as local:
            assert local.exchange(text="a") == {"Output": 7}
    absent = {"channels": ["Text -> absent.text", "absent.Output -> Output"]}
    with Instance(absent, home=authors.home, replace={"absent": quiet}) as local:
        assert local.exchange(Text="A") == {"Output": "a"}


def test_a_stand_in_lasts_one_instance_and_a_mistyped_one_is_refused(authors):
    with pytest.raises(Invalid, match="Did you mean 'shout'"):
        Instance("routed", home=authors.home, replace={"shuot": lambda text: text})
    Instance("routed", home=authors.home, replace={"shout": lambda text: text}).close()
    with Instance("routed", home=authors.home) as local:
        with pytest.raises(Rejected):
            local.exchange(Text="refuse")
        assert [use["state"] for use in local.trace] == ["ran", "failed"]
