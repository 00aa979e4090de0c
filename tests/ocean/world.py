"""A real gateway between loopback stand-ins for a chain, a metadata cache and the owners' file servers."""

import hashlib
import json
import secrets
import time
from contextlib import ExitStack
from dataclasses import dataclass

import httpx
from harness import Server, Site, ok, until
from ocean import ledger
from ocean.ledger import CHAIN, FACTORY, FEE_TOKEN, Node, Wallet, new_address

FRIEND = "0x" + "f1" * 20
"""The only publisher whom the environment `friends` allows."""
OPEN_RULES = {"allowRawAlgorithm": True, "allowNetworkAccess": True}
WORKFLOWS = ["shout", "tidy", "mirror", "parity", "words", "ratio", "await_file"]
ENVIRONMENTS = f"""
[[gateways.ocean.environments]]
id = "free"
workflows = {json.dumps(WORKFLOWS)}
[[gateways.ocean.environments]]
id = "paid"
workflows = ["shout"]
price_per_minute = "0.7"
[[gateways.ocean.environments]]
id = "narrow"
workflows = ["await_file"]
max_jobs = 1
[[gateways.ocean.environments]]
id = "brief"
workflows = ["await_file"]
max_job_seconds = 1
[[gateways.ocean.environments]]
id = "friends"
workflows = ["shout"]
algorithm_publishers = ["{FRIEND}"]
"""


@dataclass
class Asset:
    did: str
    nft: str
    datatoken: str
    ddo: dict
    chain: dict
    """Its NFT as the node sees it."""


class World(ExitStack):
    """Only `host` is on the outbound policy's list. Service 0 of an asset is access, and 1 is compute."""

    ledger = ledger
    wallet = Wallet
    friend = FRIEND

    def __init__(self, home, environments=ENVIRONMENTS, files=None, seconds=30):
        super().__init__()
        self.node, self.ddos, self.pages = Node(), {}, {}
        self.gateway, self.decrypter = Wallet(), Wallet()
        self.rpc = self.enter_context(Site(self.node.answer))
        self.cache = self.enter_context(Site(self._look_up))
        self.host = self.enter_context(Site(self._serve))
        self.ipfs = self.enter_context(Site(self._serve))
        self.settings = f"""
            [outbound]
            allow = ["{self.host.address}"]
            [log]
            level = "debug"
            [gateways.ocean]
            private_key_env = "PROVIDER_KEY"
            metadata_cache_url = "{self.cache.url}/"
            authorized_decrypters = ["{self.decrypter.address}"]
            ipfs_gateway = "{self.ipfs.url}"
            network_modules = ["strip"]
            request_timeout_seconds = {seconds}
            max_document_bytes = 100_000
            max_checksum_bytes = 1000
            max_input_bytes = 1000
            [[gateways.ocean.chains]]
            chain_id = {CHAIN}
            rpc_url = "{self.rpc.url}/rpc-key"
            nft_factory = "{FACTORY}"
            fee_token = "{FEE_TOKEN}"
        """
        environment = {"PROVIDER_KEY": self.gateway.key.to_hex()}
        self.server = Server(home, self.settings + environments, files, environment=environment)
        self.callback(self.server.kill)
        self.server.start()
        base = f"{self.server.url}/api/services/"
        self.http = self.enter_context(
            httpx.Client(base_url=base, verify=self.server.tls(), timeout=60, trust_env=False)
        )

    def _look_up(self, request):
        ddo = self.ddos.get(request.path.removeprefix("/api/aquarius/assets/ddo/"))
        return (200, json.dumps(ddo).encode()) if ddo else (404, b"{}")

    def _serve(self, request):
        page = self.pages.get(request.path.partition("?")[0], (404, b""))
        return page(request) if callable(page) else page

    def file(self, content, name="data.txt", **fields):
        """A file object for some bytes, or for what a `Site` answers with."""
        path = f"/hidden-{secrets.token_hex(8)}/{name}"
        plain = isinstance(content, bytes)
        self.pages[path] = (200, content, {"Content-Type": "text/plain; charset=utf-8"}) if plain else content
        return {"type": "url", "url": self.host.url + path, **fields}

    def encrypt(self, data):
        return ok(
            self.http.post("encrypt", content=data, headers={"Content-Type": "application/octet-stream"}), 201
        ).text

    def publish(self, *files, rules=OPEN_RULES, owner=None, **fields):
        nft, datatoken = new_address(), new_address()
        files = [each if isinstance(each, dict) else self.file(each) for each in files or [b"private words"]]
        sealed = self.encrypt(json.dumps({"datatokenAddress": datatoken, "nftAddress": nft, "files": files}))
        did = "did:op:" + hashlib.sha256(f"{nft}{CHAIN}".encode()).hexdigest()
        service = {"datatokenAddress": datatoken, "files": sealed, "timeout": 3600}
        services = [
            {"id": "0", "type": "access", **service},
            {"id": "1", "type": "compute", "compute": rules, **service},
        ]
        ddo = {"id": did, "chainId": CHAIN, "nftAddress": nft, "nft": {"state": 0}, "services": services}
        self.ddos[did] = ddo | {"metadata": {"type": "dataset"}} | fields
        self.node.nfts[nft.lower()] = {"state": 0, "owner": owner or new_address(), "datatoken": datatoken, "listed": 1}
        return Asset(did, nft, datatoken, self.ddos[did], self.node.nfts[nft.lower()])

    def initialize(self, buyer, asset, **fields):
        query = {"documentId": asset.did, "serviceId": "0", "consumerAddress": buyer.address}
        return self.http.get("initialize", params=query | fields)

    def order(self, buyer, asset, fee=None, index=0, **started):
        fee = fee or ok(self.initialize(buyer, asset)).json()["providerFee"]
        logs = ledger.started_log(asset.datatoken, buyer.address, buyer.address, index, **started)
        return self.node.mine(logs, ledger.fee_log(asset.datatoken, fee))

    def download_query(self, buyer, asset, order, **fields):
        query = {"documentId": asset.did, "serviceId": "0", "consumerAddress": buyer.address, "fileIndex": 0}
        return query | {"transferTxId": order} | buyer.proof(asset.did) | fields

    def download(self, buyer, asset, order, headers=None, **fields):
        return self.http.get("download", params=self.download_query(buyer, asset, order, **fields), headers=headers)

    def container(self, workflow):
        listed = [
            each for environment in self.http.get("computeEnvironments").json() for each in environment["workflows"]
        ]
        checksum = next(each["checksum"] for each in listed if each["name"] == workflow)
        return {"image": "aifu", "tag": "1", "entrypoint": workflow, "checksum": checksum}

    def raw(self, workflow, **inputs):
        return {"meta": {"container": self.container(workflow)}, "algocustomdata": {"inputs": inputs}}

    def algorithm(self, workflow, *files, **options):
        metadata = {"type": "algorithm", "algorithm": {"container": self.container(workflow)}}
        return self.publish(*(files or [b"a model card"]), metadata=metadata, **options)

    @staticmethod
    def entry(asset, service="1", **fields):
        return {"documentId": asset.did, "serviceId": service, **fields}

    def quote(self, buyer, datasets, algorithm, environment="free", until=None):
        compute = {"env": environment, "validUntil": until or int(time.time()) + 600}
        body = {"datasets": datasets, "algorithm": algorithm, "compute": compute, "consumerAddress": buyer.address}
        return self.http.post("initializeCompute", json=body)

    def buy(self, buyer, datasets, algorithm, environment="free", until=None):
        """Orders all that a job needs, and gives the fields of its start. A dataset is an asset or an entry."""
        entries = [each if isinstance(each, dict) else self.entry(each) for each in datasets]
        quotes = ok(self.quote(buyer, entries, algorithm, environment, until)).json()

        def ordered(entry, item):
            started = ledger.started_log(
                item["datatoken"], self.gateway.address, buyer.address, int(entry["serviceId"])
            )
            return entry | {
                "transferTxId": self.node.mine(started, ledger.fee_log(item["datatoken"], item["providerFee"]))
            }

        first, *more = map(ordered, entries, quotes["datasets"])
        algorithm = ordered(algorithm, quotes["algorithm"]) if "algorithm" in quotes else algorithm
        return {"dataset": first, "additionalDatasets": more, "algorithm": algorithm, "environment": environment}

    def start(self, buyer, fields):
        proof = buyer.proof(buyer.address, fields["dataset"].get("documentId", ""))
        return self.http.post("compute", json={"consumerAddress": buyer.address, **fields, **proof})

    def begin(self, buyer, datasets, algorithm, environment="free", until=None):
        return ok(self.start(buyer, self.buy(buyer, datasets, algorithm, environment, until))).json()[0]["jobId"]

    def compute(self, method, buyer, job="", did=""):
        query = {"consumerAddress": buyer.address, "jobId": job, "documentId": did}
        return self.http.request(method, "compute", params=query | buyer.proof(*query.values()))

    def status(self, buyer, job):
        return ok(self.http.get("compute", params={"consumerAddress": buyer.address, "jobId": job})).json()[0]

    def finished(self, buyer, job):
        return until(lambda: (status := self.status(buyer, job))["dateFinished"] and status)

    def result(self, buyer, job, index=0):
        query = {"consumerAddress": buyer.address, "jobId": job, "index": index}
        return self.http.get("computeResult", params=query | buyer.proof(*query.values()))

    def run(self, buyer, datasets, algorithm):
        """The final status, and the content of each result."""
        status = self.finished(buyer, self.begin(buyer, datasets, algorithm))
        return status, [ok(self.result(buyer, status["jobId"], each["index"])).content for each in status["results"]]
