"""The kinds of file, and what a buyer can learn of one."""

import gzip
import hashlib
import json
import socket
import threading
import time
from urllib.parse import parse_qs

import httpx
import pytest
from harness import ok
from ocean.answers import error, faults

pytestmark = pytest.mark.ocean

UNREACHABLE = "Asset URL not found, not available or invalid."


def info(world, file, **fields):
    [entry] = ok(world.http.post("fileinfo", json=file | fields)).json()
    return entry


def bought(world, buyer, file, headers=None, **fields):
    asset = world.publish(file)
    return world.download(buyer, asset, world.order(buyer, asset), headers, **fields)


def test_fileinfo_describes_a_file_and_hashes_a_small_one(world):
    facts = {"index": 0, "valid": True, "type": "url", "contentLength": "5", "contentType": "text/plain"}
    assert info(world, world.file(b"hello", "a%20b.txt")) == facts | {"filename": "a b.txt"}
    hashed = info(world, world.file(b"x" * 1000), checksum=True)
    assert (hashed["checksum"], hashed["checksumType"]) == (hashlib.sha256(b"x" * 1000).hexdigest(), "sha256")
    assert "checksum" not in info(world, world.file(b"x" * 1001), checksum=1)
    packed = info(world, world.file((200, gzip.compress(b"x" * 1001), {"Content-Encoding": "gzip"})), checksum=1)
    assert packed == facts | {"contentLength": "", "contentType": "", "filename": "data.txt"}


def test_fileinfo_names_what_a_file_object_lacks(world):
    for file, names in [
        ({}, {"did", "type"}),
        ({"did": "did:op:" + "0" * 64}, {"serviceId"}),
        ({"type": ["url"]}, {"type"}),
        ({"type": "graphql"}, {"url", "query"}),
        ({"type": "ipfs", "hash": "../api/v0/id"}, {"hash"}),
        ({"type": "arweave", "transactionId": "a?b"}, {"transactionId"}),
        (
            {"type": "smartcontract", "abi": {"name": "burn", "stateMutability": "payable"}},
            {"abi", "address", "chainId"},
        ),
    ]:
        assert faults(world.http.post("fileinfo", json=file)).keys() == names
    assert error(world.http.post("fileinfo", json=world.file(b"", method="DELETE"))) == "Unsafe method DELETE."
    assert (
        error(world.http.post("fileinfo", json={"type": "arweave", "transactionId": "a"})) == "Unsupported type arweave"
    )


def test_a_file_that_the_outbound_policy_bars_is_never_asked_for(world):
    barred, before = f"{world.cache.url}/barred", len(world.cache.requests)
    world.pages["/ipfs/QmRedirects"] = redirect = (302, b"", {"Location": barred})
    for file in (
        *({"type": "url", "url": url} for url in (barred, "file:///a", "http://[")),
        {"type": "ipfs", "hash": "QmRedirects"},
        world.file(redirect),
        world.file((403, b"no")),
        world.file(b"a", headers={"X": "a\r\nY: b"}),
    ):
        assert info(world, file) == {"index": 0, "valid": False, "type": file["type"]}
    assert len(world.cache.requests) == before


def test_nothing_that_a_buyer_sees_holds_a_files_place(world, buyer):
    world.pages["/ipfs/Qmhidden"] = (200, b"pinned")
    secret = {"headers": {"Authorization": "hidden-key"}}
    files = [world.file(b"a", **secret), {"type": "ipfs", "hash": "Qmhidden"}, world.file((500, b"hidden"), **secret)]
    asset = world.publish(*files, {"type": "hidden"}, {"type": "url", "url": f"{world.cache.url}/hidden"})
    order = world.order(buyer, asset)
    listed = world.http.post("fileinfo", json={"did": asset.did, "serviceId": 0})
    assert [(each["valid"], each.get("filename")) for each in listed.json()] == [(True, "")] * 2 + [(False, None)] * 3
    downloads = [world.download(buyer, asset, order, fileIndex=index) for index in range(5)]
    quotes = [world.initialize(buyer, asset, fileIndex=index) for index in range(5)]
    assert (downloads[1].text, downloads[1].headers["Content-Disposition"]) == ("pinned", "attachment;filename=file1")
    assert {error(each) for each in downloads[2:] + quotes[2:]} == {UNREACHABLE}
    seen = "".join(each.text + str(each.headers) for each in [listed, *downloads, *quotes]) + world.server.log
    assert "hidden" not in seen and world.host.address not in seen and world.gateway.key.to_hex() not in seen


def test_a_download_has_a_safe_name_and_only_the_files_type(world, buyer):
    page = (200, b"<b>", {"Content-Type": "text/html; charset=utf-8", "Set-Cookie": "a=b", "Content-Location": "/x"})
    headers = ok(bought(world, buyer, world.file(page, "%22r%C3%A9%0D%0Asum%2F;e.html"))).headers
    assert (headers["Content-Type"], headers["Content-Length"]) == ("text/html; charset=utf-8", "3")
    assert headers["Content-Disposition"] == "attachment;filename=rsume.html"
    assert (
        headers["Access-Control-Expose-Headers"] == "Content-Disposition"
        and "sandbox" in headers["Content-Security-Policy"]
    )
    assert "Set-Cookie" not in headers and "Content-Location" not in headers


def test_a_range_is_forwarded_and_relayed(world, buyer):
    file = world.file(lambda asked: (206, b"bc", {"Content-Range": f"bytes {asked.headers['Range'][6:]}/4"}))
    part = ok(bought(world, buyer, file, {"Range": "bytes=1-2"}), 206)
    assert (part.text, part.headers["Content-Range"]) == ("bc", "bytes 1-2/4")
    ok(bought(world, buyer, world.file((416, b"")), {"Range": "bytes=9-"}), 416)


def test_a_file_that_breaks_off_never_looks_complete(world, buyer):
    with pytest.raises(httpx.TransportError):
        bought(world, buyer, world.file((200, b"the start", {"Content-Length": 100})))


def test_a_download_streams_and_may_outlast_the_request_timeout(own_world):
    world, heard = own_world(seconds=4), threading.Event()

    def drip(listener):
        with listener.accept()[0] as peer:
            peer.recv(65536)
            peer.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 26\r\n\r\n.")
            heard.wait(30)
            for _ in range(25):
                time.sleep(0.2)
                peer.sendall(b".")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        world.server.write("aifu.toml", world.settings.replace(world.host.address, address))
        world.server.crash_and_restart()
        threading.Thread(target=drip, args=(listener,), daemon=True).start()
        buyer, asset = world.wallet(), world.publish({"type": "url", "url": f"http://{address}/slow"})
        query = world.download_query(buyer, asset, world.order(buyer, asset))
        with world.http.stream("GET", "download", params=query) as response:
            chunks = response.iter_bytes()
            assert next(chunks) == b"."
            heard.set()
            assert b"".join(chunks) == b"." * 25


def test_userdata_adds_parameters_and_replaces_none(world, buyer):
    file = world.file(lambda asked: (200, f"{asked.headers['X-Key']} {asked.path}".encode()), headers={"X-Key": "k"})
    userdata = {"tier": "gold", "TIER": "gold", "q": "a&tier=gold", "n": [1, True], "none": None}
    text = ok(bought(world, buyer, file | {"url": file["url"] + "?tier=a%2Fb#x"}, userdata=json.dumps(userdata))).text
    assert text.startswith("k /") and "?tier=a%2Fb&" in text
    assert parse_qs(text.partition("?")[2]) == {"tier": ["a/b"], "q": ["a&tier=gold"], "n": ["1", "true"]}


def test_userdata_is_the_body_of_a_post_and_the_variables_of_a_query(world, buyer):
    def echo(asked):
        assert (asked.command, asked.headers["Content-Type"]) == ("POST", "application/json")
        return 200, asked.body

    assert bought(world, buyer, world.file(echo, method="pOsT"), userdata='{"a": 1}').json() == {"a": 1}
    graphql = world.file(echo, type="graphql", query="{ a }")
    assert bought(world, buyer, graphql, userdata='{"a": 1}').json() == {"query": "{ a }", "variables": {"a": 1}}


def contract(world, run, inputs=(), outputs=()):
    address = world.ledger.new_address()
    world.node.contracts[address.lower()] = run
    abi = {"type": "function", "name": "f", "stateMutability": "view", "inputs": inputs, "outputs": outputs}
    return {"type": "smartcontract", "address": address, "chainId": 8996, "abi": abi}


def test_a_contract_call_takes_arguments_by_name_and_gives_json(world, buyer):
    pair = {"name": "pairs", "type": "tuple[]", "components": [{"type": "address"}, {"type": "bytes"}]}
    parameters = [{"name": "big", "type": "uint256"}, pair]
    file = contract(world, lambda data: data[4:], parameters, parameters)
    userdata = {"pairs": [[buyer.address.lower(), "0x12"]], "big": str(2**255)}
    assert ok(bought(world, buyer, file, userdata=json.dumps(userdata))).json() == [2**255, [[buyer.address, "0x12"]]]
    assert info(world, file, userdata=userdata)["contentType"] == "application/json"
    for wrong in ({"userdata": {}}, {"userdata": userdata | {"big": -1}}, {"userdata": userdata, "chainId": 1}):
        assert not info(world, file, **wrong)["valid"]


@pytest.mark.parametrize(
    "kind", ["nonsense", "uint7", "((", "", "tuple", "uint8[99999999999]", "string[99999999999]", "(" * 3000]
)
def test_a_contract_with_absurd_types_is_an_invalid_file(world, kind):
    parameters = [{"name": "a", "type": kind or " "}]
    assert not info(world, contract(world, lambda _: bytes(64), outputs=parameters))["valid"]
    assert not info(world, contract(world, lambda _: b"", inputs=parameters), userdata={"a": [1]})["valid"]


def test_a_small_result_cannot_decode_to_a_huge_one(world):
    level = (200).to_bytes(32) + (200 * 32).to_bytes(32) * 200  # 200 offsets, all of the next level
    file = contract(world, lambda _: (32).to_bytes(32) + level * 5, outputs=[{"type": "uint256[][][][][]"}])
    assert not info(world, file)["valid"]
