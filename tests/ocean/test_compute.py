"""From a quote to an accepted job."""

import hashlib
import json
import math
import time
from fractions import Fraction

import pytest
from harness import ok
from ocean.answers import error

pytestmark = pytest.mark.ocean


def sha256(text):
    return hashlib.sha256(text.encode()).hexdigest()


def test_environments_list_their_workflows_by_checksum(world):
    flat = ok(world.http.get("computeEnvironments")).json()
    paid = ok(world.http.get("computeEnvironments?chainId=8996")).json()["8996"][1]
    assert [each["id"] for each in flat] == ["free", "paid", "narrow", "brief", "friends"] and flat[1] == paid
    assert (paid["priceMin"], paid["consumerAddress"], paid["maxJobs"]) == (0.7, world.gateway.address, 10)
    [shout] = paid["workflows"]
    assert (shout["name"], shout["inputs"], shout["outputs"]) == ("shout", ["text", "suffix"], ["Loud"])
    found = ok(world.server.http.post(f"{world.server.controller()}/Workflow", json={"name": "shout"})).json()
    description = ok(world.server.http.get(found["url"])).json()
    assert shout["checksum"] == "sha256:" + sha256(json.dumps(description, sort_keys=True, separators=(",", ":")))


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"entrypoint": ""}, "missing_entrypoint_image_checksum"),
        ({"checksum": 7}, "missing_entrypoint_image_checksum"),
        ({"checksum": "md5:ab"}, "checksum_prefix"),
        ({"image": "python"}, "unsupported_image"),
        ({"entrypoint": "negate"}, "workflow_not_found"),
        ({"checksum": "sha256:" + "0" * 64}, "workflow_checksum_mismatch"),
    ],
)
def test_a_container_must_name_an_offered_workflow_exactly(world, buyer, change, code):
    good = world.container("shout")
    assert ok(world.http.post("validateContainer", json=good)).json() == good
    assert error(world.http.post("validateContainer", json=good | change)) == code
    algorithm = {"meta": json.dumps({"container": good | change})}
    assert error(world.quote(buyer, [world.entry(world.publish())], algorithm)) == {"algorithm.container": code}


def test_only_the_first_dataset_pays_and_the_price_is_exact(world, buyer):
    datasets, until = [world.entry(world.publish()), world.entry(world.publish(), "0")], int(time.time()) + 1000
    quotes = ok(world.quote(buyer, datasets, world.entry(world.algorithm("shout"), "0"), "paid", until)).json()
    first, *others = (item["providerFee"] for item in [*quotes["datasets"], quotes["algorithm"]])
    terms = json.loads(bytes.fromhex(first["providerData"][2:]))
    seconds = until - int(terms["timestamp"])
    assert int(first["providerFeeAmount"]) in [math.ceil(Fraction(7, 600) * s * 10**6) for s in (seconds, seconds + 1)]
    assert (terms["environment"], first["providerFeeToken"].lower()) == ("paid", world.ledger.FEE_TOKEN)
    assert [(fee["providerFeeAmount"], fee["validUntil"]) for fee in others] == [("0", until)] * 2


def test_an_order_is_kept_or_reused_as_its_fee_allows(world, buyer):
    asset, raw, until = world.publish(), world.raw("shout"), int(time.time()) + 600
    fields = world.buy(buyer, [asset], raw, "free", until)
    entry = fields["dataset"]
    original = entry["transferTxId"]
    assert ok(world.quote(buyer, [entry], raw, "free", until)).json() == {"datasets": [{"validOrder": original}]}
    for environment, then in (("free", until + 1), ("paid", until)):
        [item] = ok(world.quote(buyer, [entry], raw, environment, then)).json()["datasets"]
        assert item.keys() == {"validOrder", "datatoken", "providerFee"} and item["validOrder"] == original
    ledger = world.ledger
    reuse = world.node.mine(
        ledger.reused_log(asset.datatoken, original), ledger.fee_log(asset.datatoken, item["providerFee"])
    )
    entry = entry | {"transferTxId": reuse}
    assert ok(world.quote(buyer, [entry], raw, "paid", until + 9)).json()["datasets"][0]["validOrder"] == original
    [job] = ok(world.start(buyer, fields | {"dataset": entry, "environment": "paid"})).json()
    assert job["agreementId"] == reuse and world.finished(buyer, job["jobId"])["status"] == 70


def test_initialize_quotes_compute_when_it_is_given_an_environment(world, buyer):
    asset = world.publish()
    fee = ok(world.initialize(buyer, asset, serviceId=1, environment="paid")).json()["providerFee"]
    assert int(fee["providerFeeAmount"]) == pytest.approx(42 * 10**6, rel=0.01)
    dataset = world.entry(asset, transferTxId=world.order(buyer, asset, fee, index=1))
    ok(world.start(buyer, {"dataset": dataset, "algorithm": world.raw("shout"), "environment": "paid"}))


def test_a_start_needs_a_fee_that_pays_for_this_environment_now(world, buyer):
    raw, first, second = world.raw("shout"), world.publish(), world.publish()
    unpaid = {"order": "fees_not_paid"}
    assert error(world.start(buyer, world.buy(buyer, [first], raw, "free") | {"environment": "paid"})) == unpaid
    fields = world.buy(buyer, [first, second], raw, "paid")
    assert error(world.start(buyer, fields | {"dataset": fields["additionalDatasets"][0]})) == unpaid
    fee = ok(world.initialize(buyer, first, serviceId=1, environment="paid")).json()["providerFee"]

    def start(**change):
        order = world.order(buyer, first, world.gateway.sign_fee(fee | change), index=1)
        return world.start(buyer, fields | {"dataset": world.entry(first, transferTxId=order)})

    assert error(start(validUntil=int(time.time()) - 1)) == unpaid
    assert error(start(providerFeeToken=world.friend)) == unpaid
    ok(start())


def test_a_start_needs_the_callers_own_orders(world, buyer):
    algorithm = world.entry(world.algorithm("shout"), "0")
    fields = world.buy(buyer, [world.publish(), world.publish()], algorithm)
    [more], unknown = fields["additionalDatasets"], {"transferTxId": "ab" * 32}
    assert error(world.start(world.wallet(), fields)) == {"dataset.serviceId": "order_invalid"}
    for change, fault in [
        ({"dataset": fields["dataset"] | {"transferTxId": None}}, {"dataset.transferTxId": "missing"}),
        ({"dataset": {"serviceId": 1}}, {"dataset.documentId": "missing"}),
        ({"additionalDatasets": [more | unknown]}, {"datasets[1].serviceId": "order_invalid"}),
        ({"additionalDatasets": more}, {"additional_input": "invalid"}),
        ({"additionalDatasets": {}}, {"additional_input": "invalid"}),
        ({"algorithm": algorithm | unknown}, {"algorithm": "in_use_or_not_on_chain"}),
        ({"algorithm": algorithm}, {"algorithm": "in_use_or_not_on_chain"}),
        ({"environment": "gpu"}, "Compute environment does not exist"),
    ]:
        assert error(world.start(buyer, fields | change)) == fault


def test_a_quote_names_the_input_at_fault(world, buyer):
    asset, raw, entry = world.publish(), world.raw("shout"), world.entry
    odd, foreign, revoked = world.publish(), world.publish(), world.publish(nft={"state": 3})
    odd.ddo["services"][1]["type"] = "metadata"
    foreign.ddo["services"][1]["files"] = asset.ddo["services"][1]["files"]
    good = entry(asset)
    for datasets, algorithm, fault in [
        ([good, {"serviceId": 1}], raw, {"datasets[1].documentId": "missing"}),
        ([{"documentId": asset.did}], raw, {"dataset.serviceId": "missing"}),
        ([good | {"documentId": "did:op:" + "0" * 64}], raw, {"dataset.documentId": "did_not_found"}),
        ([entry(asset, "7")], raw, {"dataset.serviceId": "not_found"}),
        ([entry(asset, "0")], raw, {"dataset.serviceId": "main_service_compute"}),
        ([entry(odd)], raw, {"dataset.serviceId": "service_not_access_compute"}),
        ([entry(foreign)], raw, {"dataset.serviceId": "compute_services_not_in_same_provider"}),
        ([good, entry(revoked)], raw, {"datasets[1]": "not_consumable"}),
        ([good], {}, {"algorithm.documentId": "missing"}),
        ([good], entry(asset, "0"), {"algorithm": "not_algo"}),
        ([good], entry(world.algorithm("shout", b"x" * 1001), "0"), {"algorithm": "file_unavailable"}),
        ([good], entry(world.algorithm("shout", world.file((404, b""))), "0"), {"algorithm": "file_unavailable"}),
        ([good], {"meta": raw["meta"] | {"rawcode": "print()"}}, {"algorithm": "code_not_accepted"}),
    ]:
        assert error(world.quote(buyer, datasets, algorithm)) == fault
    assert error(world.quote(buyer, [good], raw, until=int(time.time()) - 1)) == "The validUntil value is not correct."
    assert error(world.quote(buyer, [good], world.raw("mirror"), "paid")) == {
        "algorithm.container": "workflow_not_found"
    }


def test_an_untrusted_workflow_never_sees_the_data(world, buyer):
    algorithm, asset = world.algorithm("shout", b"one", b"two", owner=world.friend), world.publish()
    pin = {"did": algorithm.did, "filesChecksum": sha256("one") + sha256("two")}
    pin["containerSectionChecksum"] = sha256("shout" + world.container("shout")["checksum"])
    trusting = {"publisherTrustedAlgorithms": [pin], "publisherTrustedAlgorithmPublishers": [world.friend]}
    fields, service = world.buy(buyer, [asset], world.entry(algorithm, "0")), asset.ddo["services"][1]

    def verdict(rules, **change):
        service["compute"] = rules
        return error(world.start(buyer, fields | change))["dataset"]

    assert verdict(trusting, algorithm=world.raw("shout")) == "no_raw_algo_allowed"
    assert verdict({"publisherTrustedAlgorithmPublishers": [buyer.address]}) == "not_trusted_algo_publisher"
    assert verdict({"publisherTrustedAlgorithms": [pin | {"did": asset.did}]}) == "not_trusted_algo"
    assert (
        verdict({"publisherTrustedAlgorithms": [pin | {"filesChecksum": "00"}]}) == "algorithm_file_checksum_mismatch"
    )
    assert verdict({"allowRawAlgorithm": True}, algorithm=world.raw("tidy")) == "network_access_not_allowed"
    container = algorithm.ddo["metadata"]["algorithm"]["container"]
    container |= world.container("mirror")  # its publisher swaps the workflow after the owner has approved it
    assert verdict(trusting) == "algorithm_container_checksum_mismatch"
    container |= world.container("shout")
    ok(world.start(buyer, fields))


def test_every_compute_dataset_has_its_say(world, buyer):
    datasets = [world.entry(world.publish()), world.entry(world.publish(rules={}))]
    assert error(world.quote(buyer, datasets, world.raw("shout"))) == {"datasets[1]": "no_raw_algo_allowed"}


def test_an_environment_may_admit_only_some_publishers(world, buyer):
    datasets = [world.entry(world.publish())]
    ok(world.quote(buyer, datasets, world.entry(world.algorithm("shout", owner=world.friend), "0"), "friends"))
    for algorithm in (world.raw("shout"), world.entry(world.algorithm("shout"), "0")):
        assert error(world.quote(buyer, datasets, algorithm, "friends")) == {"algorithm": "publisher_not_allowed"}


def test_a_quote_in_the_gateways_name_does_not_get_round_credentials(world, buyer):
    asset, raw = world.publish(), world.raw("shout")
    fields = world.buy(buyer, [asset], raw)
    asset.ddo["credentials"] = {"allow": [{"type": "address", "values": [world.friend]}]}
    ok(world.quote(world.gateway, [world.entry(asset)], raw))
    assert error(world.quote(buyer, [world.entry(asset)], raw)) == {"dataset": "access_denied"}
    assert error(world.start(buyer, fields)) == {"dataset": "access_denied"}


@pytest.mark.parametrize(
    "custom",
    [
        [1],
        {"inputs": {"tpo": {"dataset": 0}}},
        {"inputs": {"top": {"dataset": 1}, "bottom": {"value": 1}}},
        {"inputs": {"top": {"dataset": 0, "file": -1}, "bottom": {"value": 1}}},
        {"inputs": {"top": {"dataset": False}, "bottom": {"value": 1}}},
        {"inputs": {"top": {"value": "seven"}}},
        {"inputs": {"top": {"value": None}}},
        {"inputs": {"top": {"value": 1}, "TOP": {"value": 2}}},
        {"inputs": {"top": 7}},
        {},
    ],
)
def test_inputs_that_do_not_fit_the_ports_are_refused_at_the_start(world, buyer, custom):
    fields = world.buy(buyer, [world.publish(b"1")], world.raw("ratio") | {"algocustomdata": custom})
    assert error(world.start(buyer, fields)) == {"algorithm.algocustomdata": "invalid"}
