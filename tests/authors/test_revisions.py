import json

import pytest
from harness import ok, stored

from aifu_server.cli import main
from aifu_server.client import Client, NotFound
from aifu_server.db.workflows import UploadRow
from aifu_server.home import Home
from aifu_server.security.caller import Caller
from aifu_server.service.workflows.account import AccountUploads, Upload
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings

LOUD = ("Text -> shout.text", "shout.Loud -> Output")


def through(name, port="Output"):
    return f"Text -> {name}.Text", f"{name}.Output -> {port}"


def broken(server):
    return {each["name"]: each["faults"] for each in ok(server.http.get("/aifu/v1/workflows")).json()["broken"]}


def test_the_last_twenty_are_kept_and_roll_back(authors):
    with Client(authors.url, token=authors.token(), ca=authors.ca) as client:
        made = [client.upload("tool", {"channels": LOUD, "values": {"shout.suffix": str(n)}}) for n in range(1, 22)]
        last = client.upload("Tool", {"channels": ["text -> size.text", "size.Output -> Size"]})
        assert ({each["id"] for each in made}, last["revision"]) == ({last["id"]}, 22)
        assert [each["revision"] for each in client.revisions(last["id"])] == list(range(22, 2, -1))
        for wrong in (2, 23, 0, 10**30):
            with pytest.raises(NotFound, match=f"no revision '?{wrong}"):
                client.restore("tool", wrong)
        with pytest.raises(NotFound, match="It has 3 to 22"):
            client.start("tool", revision=2)
        with pytest.raises(NotFound, match="Only uploads"):
            client.start("shout", revision=1)
        with client.start("tool", revision=3) as old:
            assert (old.exchange(Text="a"), old.status()["revision"]) == ({"Output": "A3"}, 3)
        assert client.restore("tool", 5)["revision"] == 23 and client.run("tool", Text="a") == {"Output": "A5"}
        ok(authors.http.get("/aifu/v1/workflows/tool/revisions", headers=authors.second), 404)
        assert client.remove("tool") == []
    assert stored(authors.home, f"SELECT * FROM revisions WHERE upload = '{last['id']}'") == []
    audit = [json.loads(line) for line in (authors.home / "data/audit.log").read_text().splitlines()]
    said = [
        (each["action"], each["revision"]) for each in audit if each.get("workflow") == "tool" and "revision" in each
    ]
    assert said[-3:] == [("upload", 21), ("start", 3), ("restore", 23)]


def test_broken_uploads_are_named_once_stay_visible_and_recover(authors, upload):
    for name, channels in (("inner", LOUD), ("middle", through("inner")), ("outer", through("middle"))):
        assert ok(upload(name, *channels)).json()["warnings"] == []
    renamed = (LOUD[0], "shout.Loud -> Renamed")
    assert [each.split("'")[1] for each in ok(upload("inner", *renamed)).json()["warnings"]] == ["middle", "outer"]
    assert ok(upload("inner", *renamed)).json()["warnings"] == []
    assert "no output 'Output'" in broken(authors)["middle"][0]
    ok(authors.run("outer", Text="a"), 422)
    ok(authors.http.post("/aifu/v1/workflows/inner/revisions/1/restore"))
    assert not broken(authors) and ok(authors.run("outer", Text="a")).json() == {"outputs": {"Output": "A"}}
    assert len(ok(authors.http.delete("/aifu/v1/workflows/inner")).json()["warnings"]) == 2
    for name in broken(authors):
        ok(authors.http.delete(f"/aifu/v1/workflows/{name}"))
    assert not broken(authors)


def test_a_change_relinks_just_what_depends_on_it(authors):
    caller, uploads = (
        Caller("a", "a", frozenset(), None),
        AccountUploads(Catalogue.load(Home(authors.home), Settings()), {}),
    )

    def add(name, channels):
        row = UploadRow(name, "a", name, json.dumps({"channels": channels}).encode(), 1)
        return uploads.changed(caller, name, Upload.of(row))[0]

    for name, channels in (("apart", LOUD), ("user", through("brief")), ("top", through("user"))):
        uploads = add(name, channels)
    after = add("brief", LOUD)  # which hides the shared workflow
    assert [key for key in uploads.by_key if after.get(caller, key) is uploads.get(caller, key)] == ["apart"]
    assert [node.signature.name for node in after.get(caller, "top").graph.nodes] == ["shout"]


def test_upload_from_the_command_line(authors, tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("AIFU_TOKEN", authors.token())
    (tmp_path / "saved.toml").write_text(f"channels = {json.dumps([*LOUD, '1 -> shout.suffix'])}\r\n", "utf-16")
    command = ["upload", str(tmp_path / "saved.toml"), "--url", authors.url, "--ca", str(authors.ca)]
    assert main(command) == 0
    out, err = capfd.readouterr()
    assert out == "uploaded saved, revision 1\n" and "warning: channels[2], line 1: '1' names an input" in err
    assert main([*command, "--name", "Saved", "--json"]) == 0 and json.loads(capfd.readouterr().out)["revision"] == 2


@pytest.mark.slow
def test_instances_and_jobs_keep_their_revision_through_a_crash(own_server):
    server = own_server()
    ok(server.upload("tool", *LOUD))
    running, stopped = server.instance("tool"), server.instance("tool")
    ok(stopped.get("/Stop"))
    job = ok(server.http.post("/aifu/v1/jobs", json={"workflow": "tool", "inputs": {"Text": "a"}}), 202).headers[
        "Location"
    ]
    ok(server.upload("tool", LOUD[0], "shout.Loud -> Renamed"))
    server.crash_and_restart()
    assert [ok(server.http.get(path)).json()["revision"] for path in (running.path, stopped.path, job)] == [1, 1, 1]
    token = {"Authorization": f"Bearer {ok(running.post('/Token')).json()['token']}"}
    assert ok(running.get("/Description", headers=token)).json()["ExternalPorts"][1]["Name"] == "Output"
    for path in ("/aifu/v1/workflows/tool", server.instance("tool").path + "/Description"):
        ok(server.http.get(path, headers=token), 403)
    traced = running.post("/Exchange?trace=true", content="a", headers=token)
    assert ok(traced).json()["trace"][0]["outputs"] == {"Loud": "A"}
    assert ok(server.upload("tool", *LOUD)).json()["revision"] == 3


@pytest.mark.slow
def test_a_late_repeat_of_an_upload_or_a_restore_undoes_no_newer_one(own_server):
    server = own_server()
    controller, key = server.controller(), {"Idempotency-Key": "k"}

    def both(name="tool", revision=1):
        body = {"name": name, "description": {"channels": LOUD}}
        uploaded = server.http.post(f"{controller}/Upload", json=body, headers=key)
        return uploaded, server.http.post(f"/aifu/v1/workflows/tool/revisions/{revision}/restore", headers=key)

    first = [ok(each).json() for each in both()]
    ok(server.upload("tool", LOUD[0], "shout.Loud -> Newer"))
    server.crash_and_restart()
    assert [ok(each).json() for each in both()] == first and [each["revision"] for each in first] == [1, 2]
    assert [each.status_code for each in both("other", 2)] == [422, 422]
    assert ok(server.run("tool", Text="a")).json() == {"outputs": {"Newer": "A"}}
