"""Reproduces a file of test vectors that Ocean's own libraries made, if OCEAN_VECTORS names one."""

import hashlib
import json
import os
import time
from pathlib import Path

import pytest
from harness import Site

pytestmark = [
    pytest.mark.ocean,
    pytest.mark.skipif("OCEAN_VECTORS" not in os.environ, reason="OCEAN_VECTORS names no file"),
]


@pytest.fixture(scope="module")
def vectors():
    return json.loads(Path(os.environ["OCEAN_VECTORS"]).read_text())


@pytest.fixture(scope="module")
def key(vectors):
    from aifu_server.gateways.ocean.crypto import Key, from_hex

    return Key(from_hex(vectors["keys"]["gateway"]["private_key"]))


def test_addresses_dids_topics_and_trust_entries(vectors):
    from aifu_server.gateways.ocean import contracts
    from aifu_server.gateways.ocean.algorithms import Published, distrust_of
    from aifu_server.gateways.ocean.crypto import Key, checksummed, did_of, from_hex, to_hex

    for each in vectors["keys"].values():
        assert checksummed(Key(from_hex(each["private_key"])).address) == each["address"]
    assert did_of(vectors["did"]["nftAddress"].lower(), vectors["did"]["chainId"]) == vectors["did"]["did"]
    events = ("ORDER_STARTED", "ORDER_REUSED", "PROVIDER_FEE", "METADATA_CREATED", "METADATA_UPDATED")
    topics = {name.title().replace("_", ""): to_hex(getattr(contracts, name).topic) for name in events}
    assert topics == vectors["event_topics"]
    trusted = vectors["trusted_algorithm"]
    files = "".join(hashlib.sha256(each.encode()).hexdigest() for each in trusted["files_utf8"])
    published = Published(trusted["entry"]["did"], None, files, trusted["container"])
    assert distrust_of({"publisherTrustedAlgorithms": [trusted["entry"]]}, published) is None


def test_signatures(vectors):
    from aifu_server.gateways.ocean.crypto import Key, digest_of, from_hex, to_hex
    from aifu_server.gateways.ocean.identity import check_signature

    for each in vectors["signatures"]:
        signer, nonce = vectors["keys"][each["signer"]], str(each["params"]["nonce"])
        digest = digest_of(each["signed_text"].encode())
        assert to_hex(digest) == each["digest"]
        assert to_hex(Key(from_hex(signer["private_key"])).sign(digest)) == each["signature_v27"]
        for signature in (each["signature"], each["signature_v27"]):
            claim = check_signature(each["signed_text"].removesuffix(nonce), nonce, signature, None)
            assert claim.address == signer["address"].lower()


def test_ciphertexts(vectors, key, monkeypatch):
    from aifu_server.gateways.ocean import crypto

    fixed = {name: crypto.from_hex(value) for name, value in vectors["ecies"]["fixed"].items()}
    for each in vectors["ecies"]["decrypt"]:
        assert key.decrypt(crypto.from_hex(each["ciphertext"])) == crypto.from_hex(each["plaintext"])
    for each in vectors["ecies"]["must_fail"]:
        with pytest.raises(ValueError):
            key.decrypt(crypto.from_hex(each))
    monkeypatch.setattr("ecies.keys.private.get_valid_secret", lambda _: fixed["ephemeral_private_key"])
    monkeypatch.setattr(os, "urandom", lambda _: fixed["nonce"])
    assert key.encrypt(fixed["plaintext"]) == fixed["ciphertext"]


async def test_fees_and_orders(vectors, key, monkeypatch):
    from ocean.ledger import Node

    from aifu_server.gateways.ocean import fees
    from aifu_server.gateways.ocean.assets import MetadataCache
    from aifu_server.gateways.ocean.chain import Chain
    from aifu_server.gateways.ocean.orders import check_order
    from aifu_server.gateways.ocean.settings import Environment, OceanSettings
    from aifu_server.security.outbound import Outbound
    from aifu_server.settings import OutboundSettings

    ddo, receipts, node = vectors["chain"]["ddo"], vectors["chain"]["receipts"], Node()
    node.receipts = {each["transactionHash"]: each for each in receipts.values()}
    node.nfts[ddo["nftAddress"].lower()] = {"datatoken": ddo["services"][0]["datatokenAddress"]}
    node.contracts[vectors["chain"]["fee_token"].lower()] = lambda _: (18).to_bytes(32)
    consumer, outbound = vectors["keys"]["consumer"]["address"].lower(), Outbound(OutboundSettings())
    with Site(node.answer) as rpc, Site(lambda _: (200, json.dumps(ddo).encode())) as site:
        chains = [{"chain_id": 8996, "rpc_url": rpc.url, "fee_token": vectors["chain"]["fee_token"]}]
        settings = OceanSettings(private_key="", metadata_cache_url=site.url, chains=chains)
        cache = MetadataCache(settings, {8996: Chain(settings.chains[0], settings, outbound)}, outbound)
        for case in vectors["provider_fees"]["cases"]:
            terms, until = json.loads(case["provider_data_utf8"]), case["providerFee"]["validUntil"]
            monkeypatch.setattr(time, "time", lambda terms=terms: terms["timestamp"])
            offer = await cache.offer(ddo["id"], terms["id"])
            price = "0.5" if terms["environment"] == "paid" else "0"
            amount = await fees.price(offer.chain, Environment(id="any", workflows=[], price_per_minute=price), until)
            assert fees.quote(key, offer, terms["environment"], until, amount)["providerFee"] == case["providerFee"]
            monkeypatch.setattr(time, "time", lambda: vectors["chain"]["now"])
            order = await check_order(offer, receipts[case["receipt"]]["transactionHash"], consumer, key.address)
            assert f"0x{order.fee.digest.hex()}" == case["digest"] and offer.files(key)
        assert order.original == receipts["compute_free"]["transactionHash"]
        await outbound.close()


def test_recorded_requests_pass_the_door(vectors, own_world):
    """Each stands alone. Its file URLs are never fetched: the cache does not know the asset."""
    world, chain = own_world(), vectors["chain"]
    settings = world.settings.replace(world.decrypter.address, vectors["keys"]["decrypter"]["address"])
    settings = settings.replace("max_input_bytes", "max_token_seconds = 9_000_000_000\nmax_input_bytes")
    world.server.write("aifu.toml", settings + '[[gateways.ocean.environments]]\nid = "free"\nworkflows = []')
    world.server.environment["PROVIDER_KEY"] = vectors["keys"]["gateway"]["private_key"]
    world.server.crash_and_restart()
    world.node.receipts = {each["transactionHash"]: each for each in chain["receipts"].values()}
    world.node.nfts[chain["ddo"]["nftAddress"].lower()] = {"state": 0, "listed": True}
    signed = sorted(vectors["signatures"], key=lambda each: float(each["params"]["nonce"]))
    for each in [*signed, *vectors["unsigned_requests"]]:
        sent = {"json" if each["params_in"] == "json" else "params": each["params"]}
        answer = world.http.request(each["method"], world.server.url + each["path"], **sent)
        if each["route"] == "decrypt":
            expected = each["params"].get("documentHash", "0x" + chain["metadata_document_sha256"])
            assert "0x" + hashlib.sha256(answer.content).hexdigest() == expected
        elif answer.status_code == 404:
            # An unknown job comes after the signature's check.
            assert answer.json() == {"error": "Job not found"}
        else:
            assert answer.status_code in (200, 400) and "errors" not in answer.json(), answer.text
