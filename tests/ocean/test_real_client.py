"""ocean.py against aifu, on a local chain with Ocean's contracts. setup_client.sh installs them."""

import json

import pytest
from harness import ok, until
from manual import blocks, needs
from ocean.answers import faults
from ocean.market import PROGRAMS, Market, Refused

pytestmark = pytest.mark.ocean

LETTER = "dear reader"


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    needs((PROGRAMS.parent / "installed").exists(), "Ocean's client: run tests/ocean/setup_client.sh")
    with Market() as made:
        yield made.open(tmp_path_factory.mktemp("market"))


@pytest.fixture(scope="module")
def published(market):
    """The DIDs of a dataset and of the one algorithm that it trusts."""
    return market.call("follow_manual", *blocks("docs/ocean.md", "python"), market.host(LETTER), market.host("a card"))


@pytest.fixture(scope="module")
def ordered(market, published):
    return published[0], market.call("order", published[0])


def container(market, name):
    [workflow] = [each for each in market.call("environment", "free")["workflows"] if each["name"] == name]
    return {"image": "aifu", "tag": "1", "entrypoint": name, "checksum": workflow["checksum"]}


def finished(market, did, job):
    return until(lambda: (status := market.call("job", "status", did, job))["dateFinished"] and status)


def test_a_buyer_orders_and_downloads(market, ordered):
    assert market.call("download", *ordered) == LETTER


def test_the_enterprise_datatoken_works_too(market):
    did = market.call("publish", market.host("second template"), template=2)
    assert market.call("download", did, market.call("order", did)) == "second template"


def test_the_metadata_cache_can_read_a_ddo_from_the_chain(market, published):
    ddo, transaction = market.ddos[published[0]], market.last_metadata(published[0])
    fields = {"transactionId": transaction, "decrypterAddress": market.addresses["cache"], "chainId": 8996}
    proof = market.call("sign", "cache", "".join(map(str, fields.values())))
    answer = market.server.http.post(
        "/api/services/decrypt", json=fields | proof | {"dataNftAddress": ddo["nftAddress"]}
    )
    assert ok(answer, 201).json() == ddo and market.cache.address not in answer.text


def test_a_free_job_then_a_paid_one_on_the_same_order(market, published):
    did, gateway = published[0], market.call("environment", "paid")["consumerAddress"]
    job, order = market.call("start", *published, "free")
    status = finished(market, did, job)
    assert (status["ok"], status["status"], status["algoDID"]) == (True, 70, published[1])
    assert market.call("job", "result", did, job, 0) == LETTER.upper()
    assert market.call("fee_balance", gateway) == 0

    custom = json.loads(blocks("docs/ocean.md", "json")[0].replace('"file": 1', '"file": 0'))
    job, reuse = market.call("start", *published, "paid", order, custom)
    assert finished(market, did, job)["agreementId"] == reuse != order
    assert market.call("job", "result", did, job, 0) == LETTER.upper() + "!"
    assert market.call("fee_balance", gateway) == pytest.approx(5 * 10**18, rel=0.1)  # ten minutes at 0.5


def test_a_job_is_stopped_and_deleted(market, tmp_path):
    did = market.call("publish", market.host(str(tmp_path / "gate")), rules={"allowRawAlgorithm": True})
    job, _ = market.call("start", did, container(market, "await_file"), "free")
    until((tmp_path / "gate.began").exists)
    assert market.call("job", "status", did, job)["status"] == 40
    assert market.call("job", "stop", did, job)["status"] == 7
    until((tmp_path / "gate.cancelled").exists)
    assert market.call("job", "result", did, job, 0).endswith("Job stopped\n")
    assert market.call("delete", did, job)["status"] == 8
    with pytest.raises(Refused, match="Job not found"):
        market.call("job", "status", did, job)


def test_no_order_no_download(market, published):
    with pytest.raises(Refused, match="no transaction"):
        market.call("download", published[0], "0x" + "ab" * 32)
    with pytest.raises(Refused, match="no fee"):
        market.call("download", published[0], market.last_metadata(published[0]))


def test_another_buyers_order_is_refused(market, ordered):
    with pytest.raises(Refused, match="neither its consumer nor its payer"):
        market.call("download", *ordered, "stranger")


def test_an_expired_order_is_refused(market):
    did = market.call("publish", market.host("brief"))
    order = market.call("order", did)
    market.call("change_service", did, timeout=1)
    with pytest.raises(Refused, match="expired"):
        until(lambda: not market.call("download", did, order))


def test_look_alike_events_of_another_contract_are_refused(market, ordered):
    with pytest.raises(Refused, match="no fee"):
        market.call("download", ordered[0], market.call("imitate", ordered[1]))


def test_a_replayed_signature_is_refused(market, ordered):
    query = {"documentId": ordered[0], "serviceId": 0, "transferTxId": ordered[1], "fileIndex": 0}
    query |= {"consumerAddress": market.addresses["buyer"], **market.call("sign", "buyer", ordered[0])}
    assert ok(market.server.http.get("/api/services/download", params=query)).text == LETTER
    assert faults(market.server.http.get("/api/services/download", params=query)).keys() == {"nonce"}


def test_an_untrusted_workflow_is_refused(market, published):
    other = container(market, "await_file")
    with pytest.raises(Refused, match="no_raw_algo_allowed"):
        market.call("start", published[0], other, "free")
    with pytest.raises(Refused, match="not_trusted_algo"):
        market.call("start", published[0], market.call("publish_algorithm", market.host("a card"), other), "free")


def test_pasted_ciphertext_is_refused(market, published):
    did = market.call("publish", market.host("a decoy"))
    order = market.call("order", did)
    market.call("change_service", did, files=market.ddos[published[0]]["services"][0]["files"])
    query = {"documentId": did, "serviceId": 0, "transferTxId": order, "fileIndex": 0}
    query |= {"consumerAddress": market.addresses["buyer"], **market.call("sign", "buyer", did)}
    answer = market.server.http.get("/api/services/download", params=query)
    assert ok(answer, 400).json() == {"error": "Unable to get dataset files"}
