"""Ocean's own client, in its own environment. Each line of input is a call of a method, and gets a line back.

Its defaults name public hosts, so the configuration is made by hand and the process may reach only 127.0.0.1.
"""

import json
import sys
import time
import traceback
from pathlib import Path

import enforce_typing


def only_loopback(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        host = arguments[1][0] if event == "socket.connect" else arguments[0]
        if host != "127.0.0.1":
            raise PermissionError(f"The client tried to reach {host}")


sys.addaudithook(only_loopback)
enforce_typing.enforce_types = lambda function: function  # it fails on typing.Any since Python 3.11

from eth_account import Account  # noqa: E402
from ocean_lib.data_provider.data_service_provider import DataServiceProvider  # noqa: E402
from ocean_lib.exceptions import DataProviderException  # noqa: E402
from ocean_lib.models.compute_input import ComputeInput  # noqa: E402
from ocean_lib.ocean.ocean import Ocean  # noqa: E402
from ocean_lib.structures.algorithm_metadata import AlgorithmMetadata  # noqa: E402
from ocean_lib.web3_internal.contract_utils import get_contract_definition  # noqa: E402
from web3 import HTTPProvider, Web3  # noqa: E402

TOKEN = 10**18


class Client:
    def deploy(self, rpc_url):
        """Ocean's contracts, and funds for the people of the tests."""
        self.web3 = Web3(HTTPProvider(rpc_url, {"timeout": 120}))
        self.web3.strict_bytes_type_checking = False
        self.wallets = {name: Account.create() for name in ("publisher", "buyer", "stranger", "cache")}
        for wallet in self.wallets.values():
            self.web3.provider.make_request("anvil_setBalance", [wallet.address, hex(1000 * TOKEN)])
        self.owner = owner = self.web3.eth.accounts[0]
        self.fee_token = token = self._create("MockOcean", owner)
        collector = self._create("OPFCommunityFeeCollector", owner, owner)
        router = self._create("FactoryRouter", owner, token.address, owner, collector.address, [])
        plain, enterprise = self._create("ERC20Template"), self._create("ERC20TemplateEnterprise")
        nft = self._create("ERC721Template")
        factory = self._create("ERC721Factory", nft.address, plain.address, router.address)
        fixed, dispenser = self._create("FixedRateExchange", router.address), self._create("Dispenser", router.address)
        self._send(router.functions.addFactory(factory.address))
        self._send(factory.functions.addTokenTemplate(enterprise.address))
        self._send(router.functions.addFixedRateContract(fixed.address))
        self._send(router.functions.addDispenserContract(dispenser.address))
        self._send(token.functions.transfer(self.wallets["buyer"].address, 1000 * TOKEN))
        self.addresses = {
            "chainId": 8996,
            "Ocean": token.address,
            "Router": router.address,
            "ERC721Factory": factory.address,
            "FixedPrice": fixed.address,
            "Dispenser": dispenser.address,
            "ERC20Template": {"1": plain.address, "2": enterprise.address},
            "ERC721Template": {"1": nft.address},
        }
        return self.addresses | {name: wallet.address for name, wallet in self.wallets.items()}

    def _create(self, name, *arguments):
        definition = get_contract_definition(name)
        code = self.web3.eth.contract(abi=definition["abi"], bytecode=definition["bytecode"])
        return self.web3.eth.contract(self._send(code.constructor(*arguments)).contractAddress, abi=definition["abi"])

    def _send(self, call):
        receipt = self.web3.eth.wait_for_transaction_receipt(call.transact({"from": self.owner}), poll_latency=0.01)
        assert receipt.status == 1
        return receipt

    def connect(self, provider_url, cache_url):
        Path("addresses.json").write_text(json.dumps({"development": self.addresses}))
        self.provider_url = provider_url
        self.config = {
            "web3_instance": self.web3,
            "CHAIN_ID": 8996,
            "NETWORK_NAME": "development",
            "PROVIDER_URL": provider_url,
            "METADATA_CACHE_URI": cache_url,
            "DOWNLOADS_PATH": str(Path.cwd()),
            "ADDRESS_FILE": str(Path("addresses.json").resolve()),
        }
        self.ocean = Ocean(self.config)

    def _by(self, name):
        return {"from": self.wallets[name]}

    def _grant(self, datatoken):
        datatoken.mint(self.wallets["buyer"].address, 50 * TOKEN, self._by("publisher"))

    def follow_manual(self, code, data_url, model_card_url):
        names = {"ocean": self.ocean, "publisher": self.wallets["publisher"], "provider_url": self.provider_url}
        names |= {"data_url": data_url, "model_card_url": model_card_url}
        exec(code, names)
        self._grant(names["datatoken"])
        self._grant(names["algorithm_token"])
        return names["dataset"].did, names["algorithm"].did

    def publish(self, url, template=1, rules=None):
        options = {"dt_template_index": template, "with_compute": True, "compute_values": rules}
        _, datatoken, ddo = self.ocean.assets.create_url_asset("Data", url, self._by("publisher"), **options)
        self._grant(datatoken)
        return ddo.did

    def publish_algorithm(self, url, container):
        metadata = self.ocean.assets.default_metadata("Other", self._by("publisher"), "algorithm")
        metadata["algorithm"] = {"container": container}
        return self.ocean.assets.create_algo_asset("Other", url, self._by("publisher"), metadata=metadata)[2].did

    def change_service(self, did, **attributes):
        ddo = self.ocean.assets.resolve(did)
        vars(ddo.services[0]).update(attributes)
        self.ocean.assets.update(ddo, self._by("publisher"))

    def order(self, did):
        return self.ocean.assets.pay_for_access_service(self.ocean.assets.resolve(did), self._by("buyer")).hex()

    def download(self, did, order, who="buyer"):
        folder = self.ocean.assets.download_asset(self.ocean.assets.resolve(did), self.wallets[who], ".", order)
        file = Path(folder, "file0")
        try:
            return file.read_text()
        finally:
            file.unlink()

    def sign(self, who, text):
        nonce, signature = DataServiceProvider.sign_message(self.wallets[who], text, self.provider_url)
        return {"nonce": nonce, "signature": signature}

    def imitate(self, order):
        """Deploys a contract whose constructor emits the very logs of that order."""
        logs = self.web3.eth.get_transaction_receipt(order).logs

        def push(value):
            return b"\x7f" + (value.to_bytes(32) if isinstance(value, int) else bytes(value).ljust(32, b"\0"))

        code = b""
        for log in logs:
            for offset in range(0, len(log.data), 32):
                code += push(log.data[offset : offset + 32]) + push(offset) + b"\x52"  # MSTORE
            code += b"".join(map(push, [*reversed(log.topics), len(log.data), 0])) + bytes([0xA0 + len(log.topics)])
        receipt = self._send(self.web3.eth.contract(abi=[], bytecode=code).constructor())
        assert [(log.topics, log.data) for log in receipt.logs] == [(log.topics, log.data) for log in logs]
        return receipt.transactionHash.hex()

    def environment(self, name):
        return next(
            each for each in self.ocean.compute.get_c2d_environments(self.provider_url, 8996) if each["id"] == name
        )

    def fee_balance(self, address):
        return self.fee_token.functions.balanceOf(address).call()

    def start(self, did, algorithm, environment, order=None, custom=None):
        """Pays first. `algorithm` is a DID or a container. Gives the job and the dataset's order."""
        ddo = self.ocean.assets.resolve(did)
        dataset = ComputeInput(ddo, ddo.services[1], order)
        if isinstance(algorithm, str):
            published = self.ocean.assets.resolve(algorithm)
            chosen = {"algorithm": ComputeInput(published, published.services[0])}
        else:
            chosen = {"algorithm_meta": AlgorithmMetadata({"container": algorithm})}
        self.ocean.OCEAN_token.approve(ddo.services[1].datatoken, 100 * TOKEN, self._by("buyer"))
        self.ocean.assets.pay_for_compute_service(
            [dataset],
            *chosen.values(),
            compute_environment=environment,
            valid_until=int(time.time()) + 600,
            consume_market_order_fee_address=self.wallets["buyer"].address,
            tx_dict=self._by("buyer"),
            consumer_address=self.environment(environment)["consumerAddress"],
        )
        buyer = self.wallets["buyer"]
        job = self.ocean.compute.start(buyer, dataset, environment, algorithm_algocustomdata=custom, **chosen)
        return job, dataset.transfer_tx_id

    def job(self, action, did, job, *more):
        """`action` is status, stop or result."""
        ddo = self.ocean.assets.resolve(did)
        answer = getattr(self.ocean.compute, action)(ddo, ddo.services[1], job, *more, self.wallets["buyer"])
        return answer.decode() if isinstance(answer, bytes) else answer

    def delete(self, did, job):
        service = self.ocean.assets.resolve(did).services[1]
        return DataServiceProvider.delete_compute_job(did, job, service, self.wallets["buyer"])


def main():
    client, answers, sys.stdout = Client(), sys.stdout, sys.stderr  # the library prints
    for line in sys.stdin:
        method, arguments, options = json.loads(line)
        try:
            answer = {"value": getattr(client, method)(*arguments, **options)}
        except DataProviderException as error:
            answer = {"refused": str(error)}
        except Exception:
            answer = {"failed": traceback.format_exc()}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
