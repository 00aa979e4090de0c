"""Ocean's real client and contracts, an anvil chain, aifu as the manual sets it up, and a stand-in metadata cache."""

import json
import os
import re
import secrets
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
from harness import Server, Site, until
from manual import ROOT, blocks

PROGRAMS = ROOT / ".venv-ocean/bin"

_METADATA_TOPICS = [  # MetadataCreated and MetadataUpdated
    "0x5463569dcc320958360074a9ab27e809e8a6942c394fb151d139b5f7b4ecb1bd",
    "0xe5c4cf86b1815151e6f453e1e133d4454ae3b0b07145db39f2e0178685deac84",
]
_NO_PROOF = {"hash": "0x01", "publicKey": "0x" + "00" * 20, "v": 27, "r": ["0x" + "00" * 32], "s": ["0x" + "00" * 32]}


class Refused(Exception):
    """The client's report of the provider's refusal."""


class Market(ExitStack):
    def open(self, folder):
        self._folder, self.ddos, self.pages = folder, {}, {}
        self.server = Server(folder / "home", environment={"OCEAN_KEY": secrets.token_hex(32)})
        # A bare environment: no proxy, no fork URL and nobody's settings.
        self._environment = {"HOME": str(folder), "PATH": os.defpath, "REQUESTS_CA_BUNDLE": str(self.server.ca)}
        self._client = self._run("python", Path(__file__).with_name("client.py"), stdout=subprocess.PIPE)
        with (folder / "chain.log").open("w") as log:
            self._run("anvil", "--host", "127.0.0.1", "--port", "0", "--chain-id", "8996", stdout=log)
        listening = until(lambda: re.search(r"Listening on (127.0.0.1:\d+)\n", (folder / "chain.log").read_text()))
        self.rpc_url = f"http://{listening[1]}"
        self._node = self.enter_context(httpx.Client(trust_env=False, timeout=60))
        self.cache = self.enter_context(Site(self._answer))
        self.addresses = self.call("deploy", self.rpc_url)
        self.server.write("aifu.toml", self._settings())
        self.callback(self.server.kill)
        self.server.start()
        self.url = f"https://127.0.0.1:{self.server.port}"
        self.call("connect", self.url, self.cache.url)
        return self

    def _run(self, program, *words, stdout):
        log = self.enter_context((self._folder / f"{program}.errors").open("w"))
        options = {"cwd": self._folder, "env": self._environment, "stdin": subprocess.PIPE, "text": True}
        process = self.enter_context(
            subprocess.Popen([PROGRAMS / program, *words], stdout=stdout, stderr=log, **options)
        )
        self.callback(process.kill)
        return process

    def _settings(self):
        text = blocks("docs/ocean.md", "toml")[0]
        for example, real in {
            "https://aquarius.example": self.cache.url,
            "https://node.example": self.rpc_url,
            f"0x{'ca':0>40}": self.addresses["cache"],
            f"0x{'fa':0>40}": self.addresses["ERC721Factory"],
            f"0x{'fe':0>40}": self.addresses["Ocean"],
            '["shout"]': '["shout", "await_file"]',
            "[gateways.ocean]\n": "[gateways.ocean]\nrequest_timeout_seconds = 60\n",
        }.items():
            assert example in text
            text = text.replace(example, real)
        return f'{text}[outbound]\nallow = ["{self.cache.address}"]\n'

    def call(self, method, *arguments, **options):
        print(json.dumps([method, arguments, options]), file=self._client.stdin, flush=True)
        line = self._client.stdout.readline()
        assert line, (self._folder / "python.errors").read_text()
        answer = json.loads(line)
        assert "failed" not in answer, answer["failed"]
        if "refused" in answer:
            raise Refused(answer["refused"])
        return answer["value"]

    def host(self, text):
        path = f"/{secrets.token_hex(8)}/data.txt"
        self.pages[path] = text.encode()
        return self.cache.url + path

    def last_metadata(self, did):
        """The transaction that last wrote that asset's DDO to the chain."""
        query = {"address": self.ddos[did]["nftAddress"], "fromBlock": "0x0", "topics": [_METADATA_TOPICS]}
        call = {"jsonrpc": "2.0", "id": 1, "method": "eth_getLogs", "params": [query]}
        return self._node.post(self.rpc_url, json=call).json()["result"][-1]["transactionHash"]

    def _answer(self, request):
        did = request.path.removeprefix("/api/aquarius/assets/ddo/")
        if did == "validate":
            ddo = json.loads(request.body)
            self.ddos[ddo["id"]] = ddo
            return 200, json.dumps(_NO_PROOF).encode()
        if did in self.ddos:
            indexed = {
                "nft": {"address": self.ddos[did]["nftAddress"], "state": 0},
                "event": {"tx": self.last_metadata(did)},
            }
            return 200, json.dumps(self.ddos[did] | indexed).encode()
        if did.startswith("did:"):
            return 404, f"Asset DID {did} not found in Elasticsearch".encode()
        return 200, self.pages.get(request.path, b"{}")
