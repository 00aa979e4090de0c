"""A compute job, once it is accepted."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ok, until
from ocean.answers import error, faults

pytestmark = pytest.mark.ocean


def gated(world, buyer, gate, environment="free"):
    """The fields of a job that runs until the file `gate` exists."""
    return world.buy(buyer, [world.publish(str(gate).encode())], world.raw("await_file"), environment)


def running(world, buyer, fields):
    job = ok(world.start(buyer, fields)).json()[0]["jobId"]
    until(lambda: world.status(buyer, job)["status"] == 40)
    return job


def test_a_job_gives_one_file_for_each_output_and_a_log(world, buyer):
    asset, algorithm = world.publish(b"\xef\xbb\xbfquiet"), world.algorithm("shout")
    fields = world.buy(buyer, [asset], world.entry(algorithm, "0"))
    [first] = ok(world.start(buyer, fields)).json()
    job = first["jobId"]
    assert re.fullmatch("[0-9a-f]{32}", job) and first.pop("dateCreated") == pytest.approx(time.time(), abs=60)
    assert first == {
        "owner": buyer.address,
        "jobId": job,
        "documentId": asset.did,
        "did": asset.did,
        "inputDID": [asset.did],
        "algoDID": algorithm.did,
        "agreementId": fields["dataset"]["transferTxId"],
        "dateFinished": None,
        "status": 1,
        "statusText": "Warming up",
        "results": [],
        "resultsUrls": [],
        "algorithmLogUrl": "",
        "resultsDid": "",
        "stopreq": 0,
        "removed": 0,
    }
    last, log = world.finished(buyer, job), ok(world.result(buyer, job, 1)).content
    assert (last["status"], last["statusText"]) == (70, "Job completed") and log.endswith(b"Job completed\n")
    assert last["results"] == [
        {"index": 0, "filename": "Loud.txt", "filesize": 5, "type": "output"},
        {"index": 1, "filename": "algorithm.log", "filesize": len(log), "type": "algorithmLog"},
    ]
    proof = buyer.proof(buyer.address, job, 0)
    result = ok(world.http.get(f"{last['resultsUrls'][0]}&nonce={proof['nonce']}&signature={proof['signature']}"))
    assert (result.text, result.headers["Content-Disposition"]) == ("QUIET", "attachment;filename=Loud.txt")
    assert error(world.result(buyer, job, 2), 404) == "Result not found"


@pytest.mark.parametrize(
    ("workflow", "data", "files"),
    [
        ("mirror", b"\x00\xff", {"Output.png": b"\xff\x00"}),
        ("parity", b"7\r\n", {"Even.json": b"null", "Odd.json": b"7"}),
        ("words", b"a b", {"Word.txt": b"ab"}),
    ],
)
def test_files_are_converted_by_the_ports_types(world, buyer, workflow, data, files):
    status, contents = world.run(buyer, [world.publish(data)], world.raw(workflow))
    names = [each["filename"] for each in status["results"]]
    assert dict(zip(names[:-1], contents, strict=False)) == files and status["algoDID"] == "raw"


def test_named_inputs_go_first_and_spare_files_are_not_fetched(world, buyer):
    spare = world.file(b"1", "spare")
    datasets = [world.publish(b"2", b"8"), world.entry(world.publish(b"100", spare), "0")]
    for inputs, expected in [
        ({}, b"0.25"),
        ({"bottom": {"dataset": 0}}, b"4.0"),
        ({"top": {"dataset": 1}}, b"50.0"),
        ({"Top": {"value": 1}, "bottom": {"dataset": 0, "file": 1}}, b"0.125"),
    ]:
        assert world.run(buyer, datasets, world.raw("ratio", **inputs))[1][0] == expected
    assert not any(each.path.endswith("spare") for each in world.host.requests)


def test_a_datasets_userdata_reaches_its_server(world, buyer):
    asset = world.publish(world.file(lambda asked: (200, asked.path.partition("?")[2].encode())))
    assert world.run(buyer, [world.entry(asset, userdata={"year": 1999})], world.raw("shout"))[1][0] == b"YEAR=1999"


@pytest.mark.parametrize(
    ("workflow", "files", "status", "code"),
    [
        ("shout", [(404, b"hidden")], 31, "Data provisioning failed: FetchFailed"),
        ("shout", [b"x" * 600, b"x" * 600], 31, "Data provisioning failed: TooLarge"),
        ("parity", [b'"hidden"'], 31, "Data provisioning failed: Malformed"),
        ("shout", [b"refuse"], 32, "Algorithm provisioning failed: ModuleRejected"),
        ("words", [b"hidden snap"], 32, "Algorithm provisioning failed: ModuleFailed"),
    ],
)
def test_a_failed_job_has_only_a_log_which_says_nothing_of_the_data(world, buyer, workflow, files, status, code):
    last, [log] = world.run(buyer, [world.publish(*map(world.file, files))], world.raw(workflow))
    assert (last["status"], last["resultsUrls"]) == (status, [])
    assert [line.split(" ", 1)[1] for line in log.decode().splitlines()] == ["Job accepted", "Job started", code]
    assert "hidden" not in str(last) + world.server.log


def test_the_journal_holds_no_files_url(world, buyer):
    status, _ = world.run(buyer, [world.publish()], world.raw("shout"))
    files = sorted((world.server.home / "data").iterdir(), reverse=True)  # the log first: it may move into the journal
    stored = b"".join(path.read_bytes() for path in files if path.is_file())
    assert status["agreementId"].encode() in stored and b"/hidden-" not in stored


def test_an_order_pays_for_one_job_at_a_time_and_again_after_a_stop(world, buyer, tmp_path):
    fields = gated(world, buyer, tmp_path / "gate")
    query = {"address": buyer.address, "expiration": int(time.time()) + 600, **buyer.proof(buyer.address)}
    headers = {"AuthToken": ok(world.http.get("createAuthToken", params=query)).json()["token"]}
    order = fields["dataset"]["transferTxId"]

    def start(spelling):
        body = fields | {"consumerAddress": buyer.address, "dataset": fields["dataset"] | {"transferTxId": spelling}}
        return world.http.post("compute", json=body, headers=headers)

    with ThreadPoolExecutor(4) as pool:
        first, *others = sorted(
            pool.map(start, [order, order, order[2:], order[2:].upper()]), key=lambda a: a.status_code
        )
    assert [error(each) for each in others] == [{"order": "in_use"}] * 3
    job = ok(first).json()[0]["jobId"]
    until((tmp_path / "gate.began").exists)
    assert error(world.result(buyer, job), 404) == "Result not found"
    [stopped] = ok(world.compute("PUT", buyer, job)).json()
    assert (stopped["status"], stopped["stopreq"], len(stopped["results"])) == (7, 1, 1)
    until((tmp_path / "gate.cancelled").exists)
    (tmp_path / "gate").touch()
    again = ok(start(order)).json()[0]["jobId"]
    assert world.finished(buyer, again)["status"] == 70
    listed = ok(world.compute("PUT", buyer)).json()
    assert [(each["jobId"], each["status"], each["stopreq"]) for each in listed] == [(again, 70, 0), (job, 7, 1)]


def test_a_full_environment_is_503_until_a_job_ends(world, buyer, tmp_path):
    job, second = (
        running(world, buyer, gated(world, buyer, tmp_path / "a", "narrow")),
        gated(world, buyer, tmp_path, "narrow"),
    )
    assert world.http.get("computeEnvironments").json()[2]["currentJobs"] == 1
    assert "full" in error(world.start(buyer, second), 503)
    ok(world.compute("DELETE", buyer, job))
    world.finished(buyer, ok(world.start(buyer, second)).json()[0]["jobId"])


@pytest.mark.parametrize(("environment", "seconds"), [("brief", 600), ("free", 2)])
def test_a_job_is_stopped_when_its_time_is_up(world, buyer, tmp_path, environment, seconds):
    asset, raw = world.publish(str(tmp_path / "gate").encode()), world.raw("await_file")
    fee = ok(world.initialize(buyer, asset, serviceId=1, environment=environment)).json()["providerFee"]

    def accepted():
        """On a busy machine, a short fee may run out before its start arrives."""
        order = world.order(buyer, asset, world.gateway.sign_fee(fee | {"validUntil": int(time.time()) + seconds}), 1)
        fields = {"dataset": world.entry(asset, transferTxId=order), "algorithm": raw, "environment": environment}
        return (answer := world.start(buyer, fields)).is_success and answer.json()[0]["jobId"]

    last = world.finished(buyer, until(accepted))
    assert (last["status"], last["stopreq"]) == (7, 0) and "OutOfTime" in world.result(buyer, last["jobId"]).text


def test_jobs_are_their_owners_alone(world, buyer):
    job, other = world.run(buyer, [world.publish()], world.raw("shout"))[0]["jobId"], world.wallet()
    for answer in (
        *(world.compute(method, other, job) for method in ("GET", "PUT", "DELETE")),
        world.result(other, job),
    ):
        assert error(answer, 404) == "Job not found"
    assert ok(world.compute("GET", other)).json() == []
    assert "signature" in faults(world.http.get("compute", params={"consumerAddress": buyer.address}))
    for method in ("PUT", "DELETE"):
        query = {"consumerAddress": buyer.address, "jobId": job}
        assert "signature" in faults(world.http.request(method, "compute", params=query))
        signed = query | {"signature": buyer.sign(buyer.address + job)}
        assert faults(world.http.request(method, "compute", params=signed)).keys() == {"nonce"}
    ok(world.http.get("compute", params=signed))
    assert ok(world.http.get("computeResult", params={"jobId": job, "index": 0, **buyer.proof(job, 0)})).text


def test_delete_removes_the_jobs_that_match(world, buyer):
    kept, gone = (world.run(buyer, [world.publish()], world.raw("shout"))[0] for _ in range(2))
    assert "jobId" in faults(world.compute("DELETE", buyer))
    assert ok(world.compute("DELETE", buyer, kept["jobId"], gone["did"])).json() == []
    [last] = ok(world.compute("DELETE", buyer, did=gone["did"])).json()
    assert (last["jobId"], last["status"], last["removed"], last["results"]) == (gone["jobId"], 8, 1, [])
    assert error(world.result(buyer, gone["jobId"]), 404) == "Job not found"
    assert ok(world.compute("GET", buyer)).json() == [kept]


def test_a_signature_for_one_route_does_nothing_on_another(world, buyer):
    job = world.run(buyer, [world.publish()], world.raw("shout"))[0]["jobId"]
    query = {"consumerAddress": buyer.address, "jobId": job}
    status = query | buyer.proof(buyer.address, job, nonce=22)
    ok(world.http.get("compute", params=status))
    assert "nonce" in faults(world.http.delete("compute", params=status))
    result = query | buyer.proof(buyer.address, job, 1, nonce=23)
    ok(world.http.get("computeResult", params=result | {"index": 1}))
    assert "nonce" in faults(world.http.delete("compute", params=result | {"nonce": 123}))
    ok(world.http.delete("compute", params=result | {"jobId": job + "1"}), 404)
    as_a_start = {"jobId": job, "nonce": 123, "dataset": {}, "algorithm": {}, "environment": "free"}
    ok(world.http.post("compute", json=result | as_a_start), 400)
    assert world.http.get("nonce", params={"userAddress": buyer.address}).json() == {"nonce": 23}


def test_after_a_crash_a_job_goes_on_unless_its_workflow_has_changed(own_world, tmp_path):
    waits = 'channels = ["Path -> await_file.path", "await_file.Output -> {}"]'
    module = "import time\nfrom aifu_server import aim\n@aim\ndef linger(text: str) -> str:\n    time.sleep(600)\n"
    files = {"workflows/waits.toml": waits.format("Before"), "store/linger.py": module}
    offered = '[[gateways.ocean.environments]]\nid = "free"\nworkflows = ["shout", "await_file", "waits", "linger"]'
    world = own_world(environments=offered, files=files)
    buyer, gate = world.wallet(), world.publish(str(tmp_path / "gate").encode())
    done = world.run(buyer, [world.publish(b"kept")], world.raw("shout"))[0]
    jobs = [
        running(world, buyer, world.buy(buyer, [gate], world.raw(each))) for each in ("await_file", "waits", "linger")
    ]
    world.server.kill()
    world.server.write("workflows/waits.toml", waits.format("After"))
    world.server.write("store/linger.py", "")
    world.server.write("aifu.toml", world.settings + offered.replace(', "linger"', ""))
    (tmp_path / "gate").touch()
    world.server.start()
    assert [world.finished(buyer, job)["status"] for job in jobs] == [70, 32, 32]
    assert world.status(buyer, done["jobId"]) == done and world.result(buyer, done["jobId"]).text == "KEPT"
