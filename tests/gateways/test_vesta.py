import gzip
import json
import re
import threading
import uuid

import pytest
from gateways.troubles import refusal, without_table
from gateways.vesta import DOCUMENTED, OTHER_TOKEN, TOKEN, Caller, fault, home
from harness import Server, Site, ok, until

LIMITS = '[outbound]\nallow = ["127.0.0.1"]\n[limits]\njobs = 2\n[modules.doze]\ntimeout = 0.05\n'
DOCUMENTS = {"/get/doc1.txt": b"hello", "/get/end": b"!", "/get/binary": b"\xff", "/get/large": b"a" * 101}
PAGES = ("doc", "releasenotes", "support", "source", "tryme", "licence", "provenance")
INFO = {"name": "Shout", "synopsis": "Makes text loud.", "releaseTime": "2026-01-01T00:00:00Z"}
INFO |= dict.fromkeys(("institution", "supportEmail", "category", "researchSubject"), "")
TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d"
AS_JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def site():
    """An annotation document's id may be the status that it answers with. A path in `gates` waits for its event."""

    def answer(request):
        assert request.path not in made.gates or made.gates[request.path].wait(60)
        if request.command == "POST":
            return int(found[1]) if (found := re.search(r"/(\d+)/", request.path)) else 201, b""
        return (200, DOCUMENTS[request.path]) if request.path in DOCUMENTS else (404, b"")

    with Site(answer) as made:
        made.gates = {}
        made.posted = lambda path: [json.loads(each.body) for each in made.requests if each.path == path]
        yield made


@pytest.fixture(scope="module")
def caller(tmp_path_factory, site):
    server = Server(tmp_path_factory.mktemp("home"), **home(site, LIMITS, "max_body_bytes = 999\nmax_file_bytes = 100"))
    with server:
        yield Caller(server.start())


def form(text, head=b"", preamble=b"", packed=False):
    """The options of a request whose multipart body has the one field `text`."""
    body = b'%s--b\r\nContent-Disposition: form-data; name="text"%s\r\n\r\n%s\r\n--b--\r\n' % (preamble, head, text)
    headers = {"Content-Type": "multipart/form-data; boundary=b"} | ({"Content-Encoding": "gzip"} if packed else {})
    return {"content": gzip.compress(body) if packed else body, "headers": headers}


def annotation(service, **properties):
    return {"@id": f"{service}_annotation", "@version": "0.1.0", **properties}


def test_a_text_is_annotated_counted_and_called_back_and_cancelling_then_changes_nothing(caller, site):
    before = caller.get("shout/stats")
    job = caller.submit("shout/process", json={"text": "hello", "callback_url": f"{site.url}/done", "unmapped": 1})
    done = ("SUCCESS", [annotation("shout", loud="HELLO")])
    assert caller.ended(job) == caller.status(job, "shout/cancel") == caller.status(job, "shout/status") == done
    assert until(lambda: site.posted("/done")) == [{"uuid": str(uuid.UUID(job)), "status": "SUCCESS"}]
    assert caller.ask("GET", f"status?uuid={job}").headers["Cache-Control"] == "no-store"
    ok(caller.ask("POST", "shout/process"), 400)
    assert caller.get("shout/stats") == before | {"invocations": before["invocations"] + 1}
    assert re.fullmatch(TIME + "Z", before["lastReset"])


def test_a_stored_document_is_fetched_and_its_annotations_are_stored(caller, site):
    annotations = [annotation("shoutdoc", loud="HELLO")]
    assert caller.run("shoutdoc/annotate/doc1.txt?ann_doc_id=ann1") == ("SUCCESS", annotations)
    assert site.posted("/document/ann1/annotations") == [{"common": {}, "data": annotations}]
    assert caller.run("shoutdoc/annotate/gone.txt") == (
        "FAILURE",
        {"code": 301, "message": "HTTP Error 404: Not Found"},
    )


@pytest.mark.parametrize(
    ("tail", "loud"),
    [
        ("?doc_url=SITE/get/end", "!"),
        ("/doc1.txt?doc_url=not-a-url", "HELLO"),
        ("/doc1.txt?storage_end_id=end", "HELLO!"),
        ("/doc1.txt?storage_end_id=end&end_url=SITE/get/doc1.txt", "HELLOhello"),
    ],
)
def test_documents_come_by_url_or_by_id(caller, site, tail, loud):
    assert caller.run("pair/annotate" + tail.replace("SITE", site.url)) == ("SUCCESS", [annotation("pair", loud=loud)])


@pytest.mark.parametrize(
    ("path", "body", "expected"),
    [
        ("annotate?text=1+%C3%A4&number=2&data=AP8%3D", {}, ("1 ä", 2, "AP8=")),
        ("annotate?text=", {"json": {"number": 1}}, ("", 7, None)),
        ("annotate?number=2", {"data": {"text": "ä ", "number": "1"}}, ("ä ", 2, None)),
        ("process?number=2", {"data": {"number": "1"}, "files": {"text": "ä\r\n".encode()}}, ("ä\r\n", 2, None)),
        ("process", form("ä".encode(), packed=True), ("ä", 7, None)),
        ("process", form(b"a", preamble=b"\r\n" * 400), ("a", 7, None)),
        ("process", form(b"\xe4", b"\r\nContent-Type: text/plain; charset=latin-1"), ("ä", 7, None)),
        ("process?text=q", {"json": {"text": 5, "number": None, "data": "AP8="}}, ("q", 7, "AP8=")),
    ],
)
def test_parameters_come_from_query_form_and_json_and_the_query_wins(caller, path, body, expected):
    properties = dict(zip(("text", "number", "data"), expected, strict=True))
    assert caller.run(f"kinds/{path}", **body) == ("SUCCESS", [annotation("kinds", **properties)])


def test_annotations_come_from_an_array_or_a_stream_and_none_are_not_stored(caller, site):
    given = [{"a": 1, "@id": "theirs"}, {}]
    assert caller.run("each/process", json={"values": given})[1] == [annotation("each", a=1), annotation("each")]
    assert caller.run("same/process", json={"value": [{}]})[1] == [{"@id": "mine", "@version": "0.1.0"}]
    assert caller.run("words/process?text=a+b")[1] == [annotation("words", words=["a", "b"])]
    for path in ("same/process?value=[]", "each/process?values=[]"):
        assert caller.run(f"{path}&ann_doc_id=none") == ("SUCCESS", [])
    assert not site.posted("/document/none/annotations")


def test_jobs_wait_start_progress_and_are_revoked_or_terminated(caller, site, tmp_path):
    asked = {"path": f"{tmp_path}/gate", "callback_url": f"{site.url}/revoked"}
    first, second = (caller.submit("steps/process", json=asked) for _ in range(2))
    assert (caller.reaches(first, "STARTED"), caller.status(second)) == (None, ("PENDING", None))
    assert fault(caller.ask("POST", "steps/process", json=asked)) == (503, 205)
    (tmp_path / "gate.report").touch()
    worker = caller.reaches(first, "PROGRESS")
    assert re.fullmatch(TIME, worker.pop("start_time"))
    assert worker == {"worker_id_version": "2.0", "host": "aifu", "type": "steps", "current": 29, "total": 100}
    ok(caller.ask("HEAD", f"cancel?uuid={second}"), 405)
    for job, word in ((second, "revoked"), (first, "terminated")):
        assert caller.status(job)[0] != "REVOKED"
        assert caller.status(job, "cancel") == caller.status(job) == ("REVOKED", {"code": 109, "message": word})
    assert until(lambda: site.posted("/revoked"))[0]["status"] == "REVOKED"


def test_a_slow_store_shows_received_and_storing(caller, site):
    fetching = site.gates["/get/end"] = threading.Event()
    storing = site.gates["/document/slow/annotations"] = threading.Event()
    job = caller.submit("shoutdoc/annotate/end?ann_doc_id=slow")
    assert caller.reaches(job, "RECEIVED") is None
    fetching.set()
    assert caller.reaches(job, "STORING").keys() == {"worker_id_version", "host", "type", "start_time"}
    storing.set()
    assert caller.ended(job)[0] == "SUCCESS"


def test_a_failure_is_retried_but_a_rejection_or_a_failed_upload_is_not(caller, site, tmp_path):
    assert caller.run(f"once/process?path={tmp_path}/ran") == ("SUCCESS", [annotation("once", out="mended")])
    job = caller.submit("patient/process?text=fail")
    assert caller.reaches(job, "RETRY")["code"] == 306
    assert caller.status(job, "cancel") == ("REVOKED", {"code": 109, "message": "revoked"})
    assert caller.run("patient/process?text=refuse")[1]["code"] == 105
    assert caller.run("patient/process?text=a&ann_doc_id=500")[1]["code"] == 302
    assert len(site.posted("/document/500/annotations")) == 1


RAISED = {"NoSectionError": 103, "TypeError": 104, "UnicodeError": 105, "gaierror": 106, "FileNotFoundError": 107}
RAISED |= {"KeyError": 108, "RuntimeError": 306, "IndexError": 101, "NoTranscript": 643}


@pytest.mark.parametrize(
    ("path", "code"),
    [
        *((f"raises/process?kind={kind}", code) for kind, code in RAISED.items()),
        ("same/process?value={}", 300),
        ("same/process?value=[{},1]", 300),
        ("each/process?values=[[]]", 300),
        ("shoutdoc/annotate/large", 301),
        ("shout/process?text=a&ann_doc_id=202", 302),
        ("shoutdoc/annotate/binary", 305),
        ("doze/process?seconds=60", 306),
    ],
)
def test_a_failed_job_has_the_code_of_its_cause(caller, path, code):
    state, result = caller.run(path)
    assert (state, result["code"]) == ("FAILURE", code) and "secret" not in result["message"]


@pytest.mark.parametrize(
    ("request_line", "options", "status", "code"),
    [
        *((f"GET {path}", {}, 404, 100) for path in ("", "shout", "shout/home", "nope/nope", "shout/service/status")),
        ("POST shout/process/a/b", {}, 404, 100),
        *((line, {}, 405, 100) for line in ("GET nope/process", "PUT shout/annotate", "POST info", "POST shout/doc")),
        ("GET nope/info", {}, 400, 202),
        ("POST nope/process", {"headers": {"Authorization": ""}}, 400, 202),
        ("POST shout/process", {"headers": {"Authorization": ""}, "content": b" " * 1000}, 401, 101),
        ("GET status", {"headers": {"Authorization": b"Bearer \xff"}}, 401, 101),
        ("POST shout/annotate/.a", {"content": b" " * 1000}, 413, 105),
        ("POST shout/annotate", {"files": {"text": b"a" * 1000}}, 413, 105),
        ("POST shout/annotate", form(b"a" * 1000, packed=True), 413, 105),
        ("POST shout/process", form(b"\xff"), 400, 105),
        ("POST shout/process", form(b"a", b"\r\nContent-Type: text/plain; charset=nope"), 400, 105),
        ("POST shout/process", {"json": []}, 400, 105),
        ("POST shout/process", {"content": b"{", "headers": AS_JSON}, 400, 105),
        ("POST shout/process", {"content": b"a", "headers": {"Content-Type": "multipart/form-data"}}, 400, 105),
        *((f"POST shoutdoc/annotate/{name}", {}, 400, 105) for name in (".a", "a%2Fb", "a%0A", "a" * 129)),
        ("POST shout/process?ann_doc_id=a/b", {}, 400, 105),
        ("POST pair/process", {"json": {"storage_end_id": 5}}, 400, 105),
        ("POST shout/process?callback_url=no", {"json": {}}, 400, 206),
        ("POST shoutdoc/annotate", {}, 400, 206),
        ("POST shoutdoc/annotate?doc_url=not-a-url", {}, 400, 207),
        ("POST shoutdoc/annotate?doc_url=%FF", {}, 400, 207),
        ("POST shout/process", {"json": {"text": 5, "callback_url": 5}}, 400, 207),
        ("POST shout/process", {"json": {"text": 5}}, 400, 104),
        *(
            ("POST same/process", {"content": b'{"value": %s}' % value, "headers": AS_JSON}, 400, 104)
            for value in (b"9" * 30, b"1e999", b'"\\ud800"', b"[" * 400 + b"]" * 400)
        ),
        ("POST kinds/process", {"json": {"text": "a", "number": "1"}}, 400, 104),
        *((f"POST kinds/process?text={tail}", {}, 400, 104) for tail in ("%FF", "a&number=x", "a&data=!")),
        *((f"GET shout/cancel?uuid={job}", {}, 400, 203) for job in ("nope", "", "%FF", uuid.UUID(int=0))),
    ],
)
def test_a_wrong_request_gets_the_first_code_that_fits(caller, request_line, options, status, code):
    response = caller.ask(*request_line.split(" "), **options)
    assert fault(response) == (status, code)
    assert (response.json()["status"], response.json()["vesta"]["message"] == "") == (status, code == 100)


def test_a_missing_parameter_is_named_in_the_protocols_words(caller):
    message = "A GET on the URI '/status' requires the following parameter : uuid"
    body = {"status": 400, "description": "Bad request", "vesta": {"code": 206, "message": message}}
    assert caller.ask("GET", "shout/status").json() == body
    message = "A POST on the URI '/annotate' requires the following parameter : doc_url"
    assert caller.ask("POST", "shoutdoc/annotate").json()["vesta"]["message"] == message


def test_a_job_is_visible_only_to_its_owner_and_under_its_service(caller):
    job, other = caller.submit("shout/process?text=a"), Caller(caller.server, OTHER_TOKEN)
    assert Caller(caller.server, f"Bearer {TOKEN}").ended(job)[0] == "SUCCESS"
    for who, path in ((other, "status"), (other, "shout/cancel"), (caller, "shoutdoc/status")):
        assert fault(who.ask("GET", f"{path}?uuid={job}")) == (400, 203)


@pytest.mark.sqlite
def test_a_broken_state_is_a_database_fault(caller):
    with without_table(caller.server, "jobs"):
        assert (
            fault(caller.ask("POST", "shout/process?text=a")) == fault(caller.ask("GET", "status?uuid=a")) == (500, 102)
        )
    assert caller.ended(caller.submit("shout/process?text=a"))[0] == "SUCCESS"


def test_services_describe_themselves_without_a_token(caller):
    anyone = Caller(caller.server, "")
    described = INFO | {"version": "1.7.0_0.1.0", "tags": ["text", "demo"], "activeWorkers": 32}
    assert anyone.get("shout/info") == anyone.get("shout/service/info") == described
    assert anyone.get("steps/info").items() >= {"name": "steps", "tags": [], "activeWorkers": 1}.items()
    listed = ok(anyone.ask("GET", "info", {"Accept": "text/html"})).json()
    assert listed["version"] == "1.7.0"
    assert listed["services"]["shoutdoc"]["doc"] == f"{caller.server.url}/vesta/shoutdoc/doc"
    assert listed["services"]["shout"] == INFO | dict.fromkeys(("home", *PAGES), "") | {
        "tags": "text,demo",
        "version": "0.1.0",
        "route_keyword": "shout",
        "celery_task_name": "shout",
        "celery_queue_name": "shout_0.1.0",
        "doc": "https://example.org/shout",
        "source": ",204",
        "tryme": "Ask <us> first, please,403",
    }


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_every_canarie_page_answers_and_keeps_text_as_text(caller, method):
    for path in ("", *(place + page for place in ("", "service/") for page in ("info", "stats", *PAGES))):
        response = caller.ask(method, f"kinds/{path}", {"Accept": "*/*", "Authorization": ""})
        ok(response, 204 if path.endswith("source") else 200)
        assert response.status_code == 204 or response.headers["Content-Type"].startswith("text/html")
        shows_info = method == "GET" and not path.endswith(("source", "stats"))
        assert ("&lt;b&gt;&amp;" in response.text) == shows_info
    assert ok(caller.ask(method, "shout/doc"), 302).headers["Location"] == "https://example.org/shout"
    assert ok(caller.ask("GET", "shout/tryme"), 403).text == "Ask &lt;us&gt; first, please"


@pytest.mark.parametrize(
    ("action", "accept", "html"),
    [
        ("status", "*/*", False),
        ("status", "text/html, application/json;q=0.1", False),
        ("status", "Text/HTML, application/json;q=0", True),
        ("info", "*/*", True),
        ("info", "text/html,application/json", False),
    ],
)
def test_errors_are_html_where_the_client_expects_it(caller, action, accept, html):
    response = ok(caller.ask("GET", f"<i>/{action}", {"Accept": accept}), 400)
    assert response.headers["Content-Type"].startswith("text/html") == html
    assert all(word in response.text for word in ("400", "Bad request", "202", "&lt;i&gt;" if html else "<i>"))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("tokens", None),
        ("tokens", {"a": "same", "b": "same"}),
        ("tokens.portal", ""),
        ("result_tll", 1),
        ("storage_url", "https://vesta.example/get"),
        ("annotations_url", "{ann_doc_id}"),
        *((f"services.{name}", {"workflow": "shout"}) for name in ("status", "a b")),
        ("services.shout.workflow", "nope"),
        ("services.shout.inputs", {}),
        ("services.shout.inputs.text", "Nope"),
        ("services.shout.inputs.callback_url", "Suffix"),
        ("services.shout.outputs", None),
        ("services.shout.outputs.loud", "Nope"),
        ("services.shout.annotations", "Loud"),
        ("services.shout.info.releaseTime", "2026-13-01T00:00:00Z"),
        ("services.shout.info.author", "a"),
        ("services.shout.pages.doc", "no status"),
        ("services.shoutdoc.document", "Nope"),
    ],
)
async def test_a_wrong_setting_stops_the_start_and_names_the_key(tmp_path, key, value):
    assert f"'gateways.vesta.{key}'" in await refusal(tmp_path, DOCUMENTED, {f"vesta.{key}": value})


async def test_anonymous_access_is_refused_off_loopback(tmp_path):
    settings = f'[server]\nhost = "0.0.0.0"\n{DOCUMENTED}'
    assert "'gateways.vesta.anonymous'" in await refusal(tmp_path, settings, {"vesta.anonymous": True})
