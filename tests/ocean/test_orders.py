"""Who may download, and what an outage looks like."""

import json

import pytest
from harness import ok
from ocean.answers import error

pytestmark = pytest.mark.ocean


def reason(world, buyer, asset, order):
    before = len(world.host.requests)
    start, _, why = error(world.download(buyer, asset, order)).partition(" due to error: ")
    assert start == f"Order with tx_id {order} could not be validated" and len(world.host.requests) == before
    return why


def test_an_order_allows_any_number_of_downloads(world, buyer):
    asset = world.publish(b"first", b"second")
    quote = ok(world.initialize(buyer, asset, fileIndex=1)).json()
    fee = quote.pop("providerFee")
    assert quote == {"datatoken": asset.datatoken, "nonce": 0, "computeAddress": world.gateway.address}
    terms = json.loads(bytes.fromhex(fee["providerData"][2:]))
    assert (fee["providerFeeAmount"], fee["validUntil"], terms["environment"], terms["id"]) == ("0", 0, None, "0")
    order = world.order(buyer, asset, fee)[2:].upper()
    assert [ok(world.download(buyer, asset, order, fileIndex=n)).text for n in (0, 1, 0)] == [
        "first",
        "second",
        "first",
    ]
    assert error(world.download(buyer, asset, order, fileIndex=2)) == "No such fileIndex 2"
    assert ok(world.initialize(buyer, asset, transferTxId=order)).json() == {"validOrder": order}
    assert "providerFee" in ok(world.initialize(world.wallet(), asset, transferTxId=order)).json()


def test_without_an_order_there_is_no_download(world, buyer):
    asset = world.publish()
    assert "no transaction" in reason(world, buyer, asset, "0x" + "ab" * 32)
    logs = world.node.receipts[world.order(buyer, asset)]["logs"]
    assert "failed" in reason(world, buyer, asset, world.node.mine(*logs, status="0x0"))
    assert "spent no datatoken" in reason(world, buyer, asset, world.node.mine(logs[1]))
    assert "spent no datatoken" in reason(world, buyer, asset, world.order(buyer, asset, amount=10**18 - 1))
    assert "spent no datatoken" in reason(world, buyer, asset, world.order(buyer, asset, index=1))


def test_another_buyers_order_is_refused(world, buyer):
    asset, ledger, payer = world.publish(), world.ledger, world.wallet()
    fee = world.node.receipts[world.order(buyer, asset)]["logs"][1]
    gift = world.node.mine(ledger.started_log(asset.datatoken, buyer.address, payer.address, 0), fee)
    ok(world.download(buyer, asset, gift))
    ok(world.download(payer, asset, gift))
    assert "neither its consumer nor its payer" in reason(world, world.wallet(), asset, gift)


def test_an_expired_order_is_refused_and_reuse_does_not_renew_it(world, buyer):
    asset, ledger = world.publish(), world.ledger
    fresh, old = world.order(buyer, asset, age=3000), world.order(buyer, asset, age=3601)
    fee = world.node.receipts[fresh]["logs"][1]
    reuse = world.node.mine(ledger.reused_log(asset.datatoken, fresh), fee)
    ok(world.download(buyer, asset, reuse))
    assert "spent no datatoken" in reason(
        world, buyer, asset, world.node.mine(ledger.reused_log(asset.datatoken, reuse), fee)
    )
    assert "expired" in reason(world, buyer, asset, old)
    assert "expired" in reason(world, buyer, asset, world.node.mine(ledger.reused_log(asset.datatoken, old), fee))
    asset.ddo["services"][0]["timeout"] = 0
    ok(world.download(buyer, asset, old))


def test_a_look_alike_event_counts_for_nothing(world, buyer):
    asset = world.publish()
    order, elsewhere = world.order(buyer, asset), {"address": world.ledger.new_address()}
    started, fee = world.node.receipts[order]["logs"]
    assert "spent no datatoken" in reason(world, buyer, asset, world.node.mine(started | elsewhere, fee))
    assert "no fee" in reason(world, buyer, asset, world.node.mine(started, fee | elsewhere))
    reuse = world.ledger.reused_log(asset.datatoken, order)
    assert "spent no datatoken" in reason(world, buyer, asset, world.node.mine(reuse | elsewhere, fee))
    assert "spent no datatoken" in reason(world, buyer, asset, world.node.mine(started | {"data": "0x12"}, fee))
    asset.chain["datatoken"] = elsewhere["address"]
    assert "does not belong" in reason(world, buyer, asset, order)


def test_the_fee_must_be_the_gateways_own_for_this_service(world, buyer):
    asset = world.publish()
    own, foreign = (ok(world.initialize(buyer, each)).json()["providerFee"] for each in (asset, world.publish()))
    for_compute = ok(world.initialize(buyer, asset, serviceId=1, environment="free")).json()["providerFee"]
    for fee in (foreign, for_compute, own | {"validUntil": 1}, own | {"providerFeeAddress": buyer.address}):
        assert "no fee" in reason(world, buyer, asset, world.order(buyer, asset, fee))


def test_a_compute_service_is_never_downloaded(world, buyer):
    asset = world.publish()
    order = world.buy(buyer, [asset], world.raw("shout"))["dataset"]["transferTxId"]
    for wallet in (buyer, world.gateway):
        assert (
            error(world.download(wallet, asset, order, serviceId=1)) == "Service with index=1 is not an access service."
        )
    assert error(world.initialize(buyer, asset, serviceId=1)).startswith("Use the initializeCompute endpoint")


def test_pasted_ciphertext_opens_nothing(world, buyer):
    victim, thief = world.publish(), world.publish()
    order, service = world.order(buyer, thief), thief.ddo["services"][0]
    stolen = victim.ddo["services"][0]["files"]
    for change in (
        {"files": stolen},
        {"files": stolen, "datatokenAddress": victim.datatoken},
        {"files": world.encrypt(json.dumps([world.file(b"a bare list")]))},
        {"files": [world.file(b"not encrypted")]},
    ):
        thief.ddo["services"][0] = service | change
        assert error(world.download(buyer, thief, order)) == "Unable to get dataset files"
        assert (
            error(world.http.post("fileinfo", json={"did": thief.did, "serviceId": 0})) == "Unable to get dataset files"
        )


@pytest.mark.parametrize(
    ("ddo", "chain", "text"),
    [
        ({"id": "did:op:" + "0" * 64}, {}, "Cannot resolve DID"),
        ({"nftAddress": "0x" + "11" * 20}, {}, "Cannot resolve DID"),
        ({"chainId": 1}, {}, "Cannot resolve DID"),
        ({"padding": "x" * 100_000}, {}, "Cannot resolve DID"),
        ({"services": [None, 7, {"id": "0"}]}, {}, "Invalid serviceId."),
        ({"metadata": None}, {}, "Asset is not consumable."),
        ({"nft": {"state": 4}}, {}, "Asset is not consumable."),
        ({}, {"state": 3}, "Asset is not consumable."),
        ({}, {"listed": False}, "Asset is not consumable."),
    ],
)
def test_an_asset_must_be_what_it_says_and_on_sale(world, buyer, ddo, chain, text):
    asset = world.publish(**ddo)
    asset.chain.update(chain)
    assert error(world.initialize(buyer, asset)) == text


def test_an_unknown_did_and_a_revert_are_verdicts(world, buyer):
    asset = world.publish()
    for result in (None, b""):
        world.node.contracts[asset.nft.lower()] = lambda _, result=result: result
        assert error(world.initialize(buyer, asset)) == "Asset is not consumable."
    del world.ddos[asset.did]
    assert error(world.initialize(buyer, asset)) == "Cannot resolve DID"


def test_credentials_decide_and_deny_wins(world, buyer):
    named = [{"type": "address", "values": [buyer.address.lower()]}]
    ok(world.initialize(buyer, world.publish(credentials={"allow": named})))
    for credentials, code in [
        ({"allow": named, "deny": named}, "IN_DENY_LIST"),
        ({"allow": [{"type": "address", "values": [world.friend]}]}, "NOT_IN_ALLOW_LIST"),
        ({"allow": [named[0] | {"type": "email"}]}, "NOT_IN_ALLOW_LIST"),
    ]:
        asset = world.publish(credentials=credentials)
        text = f"Error: Access to asset {asset.did} was denied with code: ConsumableCodes.CREDENTIAL_{code}."
        assert error(world.initialize(buyer, asset)) == text


BROKEN = [
    (500, b""),
    (429, b'{"error": "slow down"}'),
    (200, b"<html>"),
    (200, b"[]"),
    (200, b"{", {"Content-Length": 99}),
]


@pytest.mark.parametrize("method", [b"eth_call", b"eth_getTransactionReceipt"])
@pytest.mark.parametrize(
    "broken", [*BROKEN, (200, b"{}"), (200, b'{"result": 7}'), (200, b'{"error": {"code": -32005}}')]
)
def test_an_outage_of_the_chain_is_never_a_verdict(world, buyer, monkeypatch, method, broken):
    asset = world.publish()
    order, fields = world.order(buyer, asset), world.buy(buyer, [asset], world.raw("shout"))
    monkeypatch.setattr(world.rpc, "answer", lambda asked: broken if method in asked.body else world.node.answer(asked))
    for answer in (
        world.download(buyer, asset, order),
        world.initialize(buyer, asset, transferTxId=order),
        world.quote(buyer, [fields["dataset"]], fields["algorithm"]),
        world.start(buyer, fields),
    ):
        assert "chain 8996" in error(answer, 503) and "rpc-key" not in answer.text + world.server.log


@pytest.mark.parametrize("broken", BROKEN)
def test_an_outage_of_the_cache_is_never_an_unknown_asset(world, buyer, monkeypatch, broken):
    asset = world.publish()
    monkeypatch.setattr(world.cache, "answer", lambda _: broken)
    assert "metadata cache" in error(world.initialize(buyer, asset), 503)
    assert "metadata cache" in error(world.quote(buyer, [world.entry(asset)], world.raw("shout")), 503)


def test_a_node_of_another_chain_is_an_outage_until_it_is_mended(own_world):
    world = own_world()
    assert not world.rpc.requests and not world.cache.requests
    asset, buyer = world.publish(), world.wallet()
    world.rpc.answer = lambda _: (200, b'{"result": "0x1"}')
    assert "chain id" in error(world.initialize(buyer, asset), 503)
    world.rpc.answer = world.node.answer
    ok(world.initialize(buyer, asset))
