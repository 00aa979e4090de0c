"""Signatures, nonces, tokens, encrypt and decrypt."""

import hashlib
import json
import lzma
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from harness import ok, until
from ocean.answers import error, faults

pytestmark = pytest.mark.ocean


def ask_token(world, wallet, seconds=600, nonce=None, **fields):
    query = {"address": wallet.address, "expiration": int(time.time()) + seconds}
    return world.http.get("createAuthToken", params=query | wallet.proof(wallet.address, nonce=nonce) | fields)


def token_of(world, wallet, seconds=600):
    return ok(ask_token(world, wallet, seconds)).json()["token"]


def delete_token(world, wallet, token):
    query = {"address": wallet.address, "token": token, **wallet.proof(wallet.address)}
    return world.http.delete("deleteAuthToken", params=query)


def last_nonce(world, wallet):
    return ok(world.http.post("nonce", json={"userAddress": wallet.address.lower()})).text


def test_a_replayed_signature_is_refused(world, buyer):
    asset = world.publish()
    query = world.download_query(buyer, asset, world.order(buyer, asset))
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: world.http.get("download", params=query), range(8)))
    assert sorted(each.status_code for each in answers) == [200] + [400] * 7
    as_wallets_send_it = query["signature"][:-2] + f"{int(query['signature'][-2:], 16) + 27:x}"
    assert faults(world.http.get("download", params=query | {"signature": as_wallets_send_it})).keys() == {"nonce"}


def test_a_nonce_must_grow_unless_the_text_is_new(world, buyer):
    assert last_nonce(world, buyer) == '{"nonce":0}'
    for nonce, status in [(9, 200), (10, 200), ("9.5", 400), (10, 400), ("1700000000123456789.25", 200)]:
        ok(ask_token(world, buyer, nonce=nonce), status)
    assert last_nonce(world, buyer) == '{"nonce":1700000000123456789.25}'
    asset = world.publish()
    ok(
        world.download(
            buyer, asset, world.order(buyer, asset), **buyer.proof(asset.did, nonce="1700000000123456789.25")
        )
    )


@pytest.mark.parametrize("nonce", ["-1", "1e9", "01", "1.", "NaN", "1" * 33, "1\n", "\u0661"])
def test_a_nonce_is_a_plain_decimal(world, buyer, nonce):
    assert faults(ask_token(world, buyer, nonce=nonce)).keys() == {"nonce"}


def test_a_json_number_is_signed_with_its_literal_digits(world, buyer):
    fields = {"address": buyer.address, "expiration": int(time.time()) + 60, **buyer.proof(buyer.address, nonce="7.10")}
    ok(world.http.request("GET", "createAuthToken", content=json.dumps(fields).replace('"7.10"', "7.10")))


def test_a_bad_signature_or_field_spends_no_nonce(world, buyer):
    for signature in (
        world.wallet().sign(f"{buyer.address}5"),
        "0x12",
        "xyz",
        "0x" + "00" * 65,
        "0x" + "ff" * 64 + "01",
    ):
        assert faults(ask_token(world, buyer, nonce=5, signature=signature)).keys() == {"signature"}
    for seconds in (-5, 31 * 86_400):
        assert faults(ask_token(world, buyer, seconds)).keys() == {"expiration"}
    assert last_nonce(world, buyer) == '{"nonce":0}'


def test_a_token_stands_for_its_address_until_it_is_deleted(world, buyer):
    asset, token, other = world.publish(), token_of(world, buyer), world.wallet()
    order, headers = world.order(buyer, asset), {"AuthToken": token}
    ok(world.download(buyer, asset, order, headers, signature="", nonce="ignored"))
    assert "signature" in faults(world.download(other, asset, order, headers, signature=""))
    assert "signature" in faults(world.download(buyer, asset, order, headers, signature="0x12"))
    assert "signature" in faults(world.http.get("createAuthToken", params={"address": buyer.address}, headers=headers))
    assert error(delete_token(world, other, token)) == "Token is invalid."
    assert ok(delete_token(world, buyer, token)).json() == {"success": "Token has been deactivated."}
    assert error(delete_token(world, buyer, token)) == "Token is deleted."
    assert "signature" in faults(world.download(buyer, asset, order, headers, signature=""))


def test_a_forged_or_expired_token_is_refused(world, buyer):
    claims = jwt.decode(token_of(world, buyer), options={"verify_signature": False})
    for token in (jwt.encode(claims, None, "none"), jwt.encode(claims, world.gateway.key.secret, "HS256"), "a.b.\xe9"):
        assert error(delete_token(world, buyer, token)) == "Token is invalid."
    brief = until(lambda: ask_token(world, buyer, 1).json().get("token"))
    until(lambda: world.http.get("compute", params={"jobId": "a"}, headers={"AuthToken": brief}).status_code == 400)
    assert error(delete_token(world, buyer, brief)) == "Token is expired."


def test_nonces_and_tokens_survive_a_crash(own_world):
    world = own_world()
    buyer = world.wallet()
    kept, deleted = token_of(world, buyer), token_of(world, buyer)
    ok(delete_token(world, buyer, deleted))
    world.server.crash_and_restart()
    assert "nonce" in faults(ask_token(world, buyer, nonce=3))
    assert error(delete_token(world, buyer, deleted)) == "Token is deleted."
    ok(delete_token(world, buyer, kept))


def test_encrypt_takes_only_bytes_for_a_known_chain(world):
    assert world.encrypt(b"hello") != world.encrypt(b"hello")
    for headers in ({}, {"Content-Type": "application/json"}):
        assert error(world.http.post("encrypt", content=b"{}", headers=headers)).startswith(
            "Invalid request content type"
        )
    headers = {"Content-Type": "application/octet-stream"}
    assert error(world.http.post("encrypt?chainId=5", content=b"a", headers=headers)) == "Unsupported chain ID 5"


def decrypt(world, asset, wallet=None, **fields):
    wallet = wallet or world.decrypter
    body = {"decrypterAddress": wallet.address, "chainId": 8996, "dataNftAddress": asset.nft} | fields
    proof = wallet.proof(fields.get("transactionId", asset.nft), wallet.address, body["chainId"])
    return world.http.post("decrypt", json=body | proof)


def given(world, document, flags=3):
    data = lzma.compress(document) if flags & 1 else document
    sealed = world.encrypt(data) if flags & 2 else data.hex()
    return {"encryptedDocument": sealed, "flags": flags, "documentHash": hashlib.sha256(document).hexdigest()}


@pytest.mark.parametrize("flags", range(4))
def test_decrypt_opens_a_given_document(world, flags):
    assert ok(decrypt(world, world.publish(), **given(world, b'{"a": 1}', flags)), 201).content == b'{"a": 1}'


def test_decrypt_reads_only_the_nfts_own_event(world):
    asset, other, ledger = world.publish(), world.publish(), world.ledger
    event = (2, ledger.unhex(world.encrypt(b"own")), hashlib.sha256(b"own").digest())
    decoy = ledger.metadata_log(other.nft, 0, b"decoy", hashlib.sha256(b"decoy").digest())
    both = world.node.mine(decoy, ledger.metadata_log(asset.nft, *event))
    assert ok(decrypt(world, asset, transactionId=both), 201).content == b"own"
    for transaction in (world.node.mine(decoy), "ab" * 32):
        assert error(decrypt(world, asset, transactionId=transaction)) == "Failed to process transaction id."


def test_decrypt_never_opens_an_assets_files(world):
    asset = world.publish()
    fields = given(world, b"a guess", 2) | {"encryptedDocument": asset.ddo["services"][0]["files"]}
    assert error(decrypt(world, asset, **fields)) == "Checksum doesn't match."


def test_decrypt_says_why_it_refuses(world, buyer):
    asset, good = world.publish(), given(world, b"{}")
    assert error(decrypt(world, asset, buyer, **good), 403) == "Decrypter not authorized"
    assert faults(decrypt(world, asset)).keys() == {"encryptedDocument", "flags", "documentHash"}
    for change, text in [
        ({"chainId": 899}, "Unsupported chain ID 899"),
        ({"documentHash": "xyz"}, "Failed to convert input args to bytes."),
        ({"encryptedDocument": good["encryptedDocument"][:-2]}, "Failed to decrypt."),
        ({"encryptedDocument": world.encrypt(b"not xz")}, "Failed to decompress"),
        (given(world, b" " * 100_001), "Failed to decompress"),
    ]:
        assert error(decrypt(world, asset, **good | change)) == text
    for state, text in {1: "Asset end of life", 2: "Asset deprecated", 3: "Asset revoked"}.items():
        asset.chain["state"] = state
        assert error(decrypt(world, asset, **good), 403) == text
    asset.chain["state"] = 9
    assert error(decrypt(world, asset, **good)) == "Invalid MetadataState"
    asset.chain["state"] = 4
    ok(decrypt(world, asset, **good), 201)
    asset.chain["listed"] = False
    assert error(decrypt(world, asset, **good)) == "Asset not deployed by the data NFT factory."
