"""Puts the gateway's parts together."""

from typing import Any

from aifu_server.gateways.ocean.algorithms import Programs
from aifu_server.gateways.ocean.assets import MetadataCache, Offer
from aifu_server.gateways.ocean.chain import Chain
from aifu_server.gateways.ocean.compute_jobs import GATEWAY, ComputeJobs
from aifu_server.gateways.ocean.crypto import Key
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.files import Files
from aifu_server.gateways.ocean.identity import Nonces, Tokens
from aifu_server.gateways.ocean.settings import OceanSettings
from aifu_server.service.service import Service


class Provider:
    """Holds what all of Ocean's routes share. It contacts nothing until a request needs that."""

    def __init__(self, service: Service, settings: OceanSettings) -> None:
        store, outbound = service.key_value_store(GATEWAY), service.outbound
        self.settings = settings
        self.key = Key(settings.secret())
        self.chains = {each.chain_id: Chain(each, settings, outbound) for each in settings.chains}
        self.cache = MetadataCache(settings, self.chains, outbound)
        self.files = Files(settings, self.chains, outbound)
        self.nonces = Nonces(store)
        self.tokens = Tokens(self.key, store)
        self.programs = Programs(settings, service.catalogue)
        self.jobs = ComputeJobs(service, settings, self.key, self.programs, self.files, self.nonces)

    def chain(self, chain_id: int) -> Chain:
        if chain_id not in self.chains:
            raise Denied(f"Unsupported chain ID {chain_id}")
        return self.chains[chain_id]

    async def admit(self, offer: Offer, consumer: str, *, for_compute: bool) -> list[Any]:
        """Returns the service's file objects if this consumer may use them, or raises `BadAsset`."""
        files = offer.files(self.key)
        await offer.asset.check_consumable()
        # Clients ask for a compute quote in the gateway's name. A start is signed, so it has the real caller.
        if not (for_compute and consumer == self.key.address):
            offer.asset.check_credentials(consumer)
        return files
