"""Real S3, outages, restarts and expiry."""

import json
import sqlite3
import threading
from contextlib import closing

import httpx
import pytest
from gateways.market import HEADERS, TOKEN, Marketplace, User, code
from gateways.troubles import answer_during_shutdown
from harness import LONG_DRAIN, Site, ok, until

pytestmark = pytest.mark.slow

ALLOW = '[outbound]\nallow = ["127.0.0.1"]\n'


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    import boto3
    from botocore.config import Config
    from moto.server import ThreadedMotoServer

    s3 = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    s3.start()
    client = boto3.client(
        "s3",
        endpoint_url=f"http://127.0.0.1:{s3.get_host_and_port()[1]}",
        aws_access_key_id="fake",
        aws_secret_access_key="fake",
        region_name="us-east-1",
        config=Config(signature_version="s3v4", proxies={}),
    )
    client.create_bucket(Bucket="results")
    yield client
    s3.stop()


def test_files_go_through_real_s3_and_are_deleted_when_the_task_expires(own_server, bucket):
    def stored():
        return sorted(each["Key"].rpartition("/")[2] for each in bucket.list_objects_v2(Bucket="results")["Contents"])

    def download(link):
        return ok(httpx.get(link, trust_env=False)).content

    image = bytes(range(256)) * 4096
    bucket.put_object(Bucket="results", Key="in/a b.png", Body=image)
    link = bucket.generate_presigned_url("get_object", {"Bucket": "results", "Key": "in/a b.png"})
    with Marketplace(bucket) as market:
        server = own_server(market.settings(before=ALLOW))
        user = User(server)
        task = user.submit("mirror", image=link)
        for body in (json.loads(market.callbacks(task)[0].body), user.result(task)):
            assert (body["response"]["dataType"], download(body["response"]["left"])) == ("S3_OBJECT", image[::-1])
        hybrid = user.run("hybrid", text="größe")["response"]
        assert (hybrid["dataType"], hybrid["loud"], download(hybrid["file"])) == ("HYBRID", "GRÖSSE", "GRÖSSE".encode())
        assert download(user.run("shout_file", text="hello")["response"]["data"]) == b"HELLO"
        assert httpx.get(body["response"]["left"], trust_env=False).headers["Content-Type"] == "image/png"
        kept = ["a b.png", "file.txt", "left.png", "loud.txt", "right.png"]
        assert stored() == kept

        server.write("aifu.toml", market.settings(before="[jobs]\nkeep_seconds = 0.5\n"))
        server.crash_and_restart()
        assert download(user.result(task)["response"]["right"]) == image[::-1]
        brief = user.submit("shout_file", text="brief")
        until(lambda: code(user.result(brief)) == 404 and market.deleted())
        assert (stored(), user.counts()) == (kept, (4, 0))
    with closing(sqlite3.connect(server.home / "data/state.db")) as database:
        query = "SELECT key, value FROM entries WHERE expires IS NULL OR expires > strftime('%s', 'now') + 1"
        lasting = dict(database.execute(query))
    record = json.loads(lasting[f"task {task}"])
    assert f"task {brief}" not in lasting
    assert record.pop("processing_duration") > 0 and record.pop("datetime")
    assert record == {"user_id": user.headers["x-user-id"], "task_id": task, "status": True}


def test_an_upload_gets_three_tries_and_a_partial_one_is_deleted(own_server):
    with Marketplace() as market, Site(lambda _: (200, b"ab")) as site:
        user = User(own_server(market.settings(before=ALLOW)))
        market.troubles = {"/right.png": [(503, b"")] * 3, "/loud.txt": [(500, b"")] * 2}
        failing, lucky = user.submit("mirror", image=site.url), user.submit("shout_file", text="a")
        for body in (json.loads(market.callbacks(failing)[0].body), user.result(failing)):
            assert (code(body), body["response"]) == (504, {"dataType": "S3_OBJECT", "data": None})
            assert "'right'" in body["errorCode"]["reason"] and "127.0.0.1" not in body["errorCode"]["reason"]
        assert (code(user.ended(lucky)), user.counts()) == (0, (1, 1))
        assert [len(each) for each in (market.seen("/right.png"), market.seen("/left.png"), site.requests)] == [3, 1, 1]
        assert {key.rpartition("/")[2] for key in market.deleted()} == {"left.png", "right.png"}
        market.troubles["/presigned-upload"] = [(503, b"")] * 3
        assert code(user.run("shout_file", text="a")) == 504


def test_callbacks_and_uploads_go_on_after_a_kill(own_server):
    reached, release = threading.Event(), threading.Event()
    with Marketplace() as market, Site(lambda _: (200, b"ab")) as site:
        usual = market.answer

        def answer(request):
            if "/right.png" in request.path:
                reached.set()
                release.wait(60)
            return usual(request)

        market.answer, market.troubles["/callback"] = answer, [(302, b"", {"Location": site.url})] + [(500, b"")] * 9
        server = own_server(market.settings(before=ALLOW))
        user = User(server)
        called, storing = user.submit("shout_file", text="a"), user.submit("mirror", image=site.url)
        first = market.callbacks(called)[0]
        assert reached.wait(30) and code(user.result(storing)) == 2
        server.kill()
        market.troubles.clear()
        release.set()
        refused = len(market.callbacks(called))
        server.start()
        old, new = (json.loads(each.body) for each in (first, market.callbacks(called, refused + 1)[-1]))
        assert code(new) == 0 and old["response"]["data"] != new["response"]["data"]
        assert (code(user.ended(storing)), user.counts()) == (0, (2, 0))
        assert len(site.requests) == len(market.seen("/left.png")) == 1


def test_a_lone_method_needs_no_name_and_a_shutdown_is_502(own_server, tmp_path):
    settings = f"""
        [gateways.marketplace]
        prefix = "/"
        token = "{TOKEN}"
        service = "Gate"
        code_prefix = "SH"
        api_version = "2"
        extra_type = "chat_app"
        immediate_as_string = true
        methods.gate = {{ workflow = "await_file", inputs.path = "Path", outputs.path = "Output" }}
    """
    server = own_server(settings, environment=LONG_DRAIN)
    call = {"payload": {"path": f"{tmp_path}/gate"}}
    for named in ({}, {"method": ""}):
        body = ok(server.http.post("/call", json=call | named, headers=HEADERS)).json()
        assert (code(body), body["apiVersion"], body["extraType"]) == (1, "2", "chat_app")
        assert body["isResponseImmediate"] == "false"
    until((tmp_path / "gate.began").exists)
    status, body = answer_during_shutdown(server, "/call", HEADERS, json.dumps(call).encode())
    assert (status, code(body), body["response"]) == (200, 502, {"taskId": ""})
