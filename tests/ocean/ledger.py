"""Wallets, and a stand-in for a chain's node. They share no code with the gateway."""

import json
import secrets
import time
from itertools import count

from coincurve import PrivateKey
from eth_abi import decode, encode
from eth_hash.auto import keccak
from eth_utils import to_checksum_address

CHAIN = 8996
FACTORY = "0x" + "fa" * 20
FEE_TOKEN = "0x" + "fe" * 20
ZERO = "0x" + "00" * 20

_METADATA = "(address,uint8,string,bytes,bytes,bytes32,uint256,uint256)"


def unhex(text):
    return bytes.fromhex(text.removeprefix("0x"))


def new_address():
    return to_checksum_address(secrets.token_bytes(20))


class Wallet:
    def __init__(self):
        self.key = PrivateKey()
        self.address = to_checksum_address(keccak(self.key.public_key.format(False)[1:])[-20:])
        self._nonces = count(1)

    def _sign(self, message):
        return self.key.sign_recoverable(keccak(b"\x19Ethereum Signed Message:\n32" + keccak(message)), hasher=None)

    def sign(self, text):
        return "0x" + self._sign(text.encode()).hex()

    def sign_fee(self, fee):
        packed = b"".join(unhex(fee[name]) for name in ("providerData", "providerFeeAddress", "providerFeeToken"))
        signature = self._sign(packed + encode(["uint256"] * 2, [int(fee["providerFeeAmount"]), fee["validUntil"]]))
        return fee | {"r": signature[:32].hex(), "s": signature[32:64].hex(), "v": signature[64] + 27}

    def proof(self, *parts, nonce=None):
        nonce = next(self._nonces) if nonce is None else nonce
        return {"nonce": nonce, "signature": self.sign("".join(map(str, [*parts, nonce])))}


def log(contract, signature, indexed, types, values):
    topics = [keccak(signature.encode()), *(encode(["address"], [each]) for each in indexed)]
    data = encode(types.split(), values)
    return {"address": contract.lower(), "topics": ["0x" + each.hex() for each in topics], "data": "0x" + data.hex()}


def started_log(datatoken, consumer, payer, index, age=0, amount=10**18):
    signature = "OrderStarted(address,address,uint256,uint256,uint256,address,uint256)"
    values = [payer, amount, index, int(time.time()) - age, 1]
    return log(datatoken, signature, [consumer, ZERO], "address uint256 uint256 uint256 uint256", values)


def reused_log(datatoken, original):
    signature, values = "OrderReused(bytes32,address,uint256,uint256)", [unhex(original), ZERO, int(time.time()), 1]
    return log(datatoken, signature, [], "bytes32 address uint256 uint256", values)


def fee_log(datatoken, fee):
    signature = "ProviderFee(address,address,uint256,bytes,uint8,bytes32,bytes32,uint256)"
    values = [int(fee["providerFeeAmount"]), unhex(fee["providerData"]), fee["v"], unhex(fee["r"]), unhex(fee["s"])]
    indexed = [fee["providerFeeAddress"], fee["providerFeeToken"]]
    return log(
        datatoken, signature, indexed, "uint256 bytes uint8 bytes32 bytes32 uint256", [*values, fee["validUntil"]]
    )


def metadata_log(nft, flags, data, digest):
    types, values = "uint8 string bytes bytes bytes32 uint256 uint256", [0, "", bytes([flags]), data, digest, 1, 1]
    return log(nft, f"MetadataCreated{_METADATA}", [ZERO], types, values)


class Node:
    """`nfts` has each one's `state`, `owner`, `datatoken` and whether the factory has it `listed`."""

    def __init__(self):
        self.nfts, self.receipts, self.contracts = {}, {}, {}

    def mine(self, *logs, status="0x1"):
        transaction = "0x" + secrets.token_hex(32)
        self.receipts[transaction] = {"status": status, "logs": logs}
        return transaction

    def answer(self, request):
        call = json.loads(request.body)
        if call["method"] == "eth_chainId":
            answer = {"result": hex(CHAIN)}
        elif call["method"] == "eth_getTransactionReceipt":
            answer = {"result": self.receipts.get(call["params"][0])}
        elif (result := self._run(call["params"][0]["to"].lower(), unhex(call["params"][0]["data"]))) is not None:
            answer = {"result": "0x" + result.hex()}
        else:
            answer = {"error": {"code": -32000, "message": "execution reverted"}}
        return 200, json.dumps({"jsonrpc": "2.0", "id": call["id"], **answer}).encode()

    def _run(self, contract, data):
        nft = self.nfts.get(contract)
        match data[:4].hex():
            case _ if contract in self.contracts:
                return self.contracts[contract](data)
            case "313ce567" if contract == FEE_TOKEN:
                return encode(["uint8"], [6])
            case "72f670f0" if contract == FACTORY:
                [asked] = decode(["address"], data[4:])
                return encode(["address"], [asked if self.nfts.get(asked, {}).get("listed") else ZERO])
            case "d2786ba4" if nft:
                return encode(["string", "string", "uint8", "bool"], ["", "", nft["state"], True])
            case "90184b02" if nft:
                return encode(["bool"], [decode(["address"], data[4:])[0] == nft["datatoken"].lower()])
            case "6352211e" if nft:
                return encode(["address"], [nft["owner"]])
        return None
