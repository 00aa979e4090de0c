"""Finds the stored workflow that an algorithm's container names. No container is run and no code is fetched."""

import hashlib
from dataclasses import dataclass
from typing import Any

import orjson

from aifu_server.gateways._wiring import Wiring, wrong_setting
from aifu_server.gateways.ocean.assets import addresses, as_list
from aifu_server.gateways.ocean.errors import Denied
from aifu_server.gateways.ocean.fields import dig
from aifu_server.gateways.ocean.settings import Environment, OceanSettings
from aifu_server.model.names import fold, quote, suggest
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.service.workflows.version import Workflow

_CONTAINER_FIELDS = ("entrypoint", "image", "checksum")


@dataclass(frozen=True)
class Program:
    """Holds a workflow that an environment offers, and the checksum that buyers name it by."""

    workflow: Workflow
    checksum: str
    networked: bool
    """It is True if one of the workflow's modules sends data off this server."""


class Programs:
    """Holds the compute environments, and the workflows that each offers."""

    def __init__(self, settings: OceanSettings, catalogue: Catalogue) -> None:
        placements = catalogue.placements()
        networked = {key for key, runs in placements.items() if runs == "ray"}
        for name in settings.network_modules:
            if fold(name) not in placements:
                hint = suggest(name, placements)
                raise wrong_setting("gateways.ocean.network_modules", f"There is no module {quote(name)}. {hint}")
            networked.add(fold(name))

        def program(name: str) -> Program:
            workflow = Wiring(catalogue, "gateways.ocean.environments.workflows", name).workflow
            checksum = hashlib.sha256(orjson.dumps(workflow.document, option=orjson.OPT_SORT_KEYS)).hexdigest()
            modules = {fold(node.signature.name) for node in workflow.graph.nodes}
            return Program(workflow, f"sha256:{checksum}", bool(modules & networked))

        self._environments = {each.id: each for each in settings.environments}
        self._offered = {
            environment.id: {fold(each.workflow.name): each for each in map(program, environment.workflows)}
            for environment in settings.environments
        }

    def environment(self, name: str) -> Environment:
        if name not in self._environments:
            raise Denied("Compute environment does not exist")
        return self._environments[name]

    def offered(self, environment: str) -> list[Program]:
        return list(self._offered.get(environment, {}).values())

    def find(self, container: Any, environment: str | None, where: str | None = None) -> Program:
        """Returns a container's program, from any environment if none is given. Raises `Denied`, keyed by `where`."""
        entrypoint, image, checksum = given = [dig(container, name) for name in _CONTAINER_FIELDS]
        offers = (offered for name, offered in self._offered.items() if environment in (None, name))
        if not all(each and isinstance(each, str) for each in given):
            code = "missing_entrypoint_image_checksum"
        elif not checksum.startswith("sha256:"):
            code = "checksum_prefix"
        elif image != "aifu":
            code = "unsupported_image"
        elif not (program := next(filter(None, (offered.get(fold(entrypoint)) for offered in offers)), None)):
            code = "workflow_not_found"
        elif checksum.lower() != program.checksum:
            code = "workflow_checksum_mismatch"
        else:
            return program
        raise Denied({where: code} if where else code)


@dataclass(frozen=True)
class Published:
    """Holds the facts about a published algorithm that trust lists are checked against."""

    did: str
    owner: str | None
    files_checksum: str
    container: Any

    @property
    def container_checksum(self) -> str:
        return hashlib.sha256(f"{self.container['entrypoint']}{self.container['checksum']}".encode()).hexdigest()


def refusal_of(rules: Any, program: Program, published: Published | None) -> str | None:
    """Returns the error code if a compute service's `compute` object forbids this algorithm, or None."""
    if published is None:
        distrust = None if dig(rules, "allowRawAlgorithm") is True else "no_raw_algo_allowed"
    else:
        distrust = distrust_of(rules, published)
    leaks = program.networked and dig(rules, "allowNetworkAccess") is not True
    return distrust or ("network_access_not_allowed" if leaks else None)


def distrust_of(rules: Any, published: Published) -> str | None:
    publishers = addresses(dig(rules, "publisherTrustedAlgorithmPublishers"))
    if publishers and published.owner not in publishers:
        return "not_trusted_algo_publisher"
    if not (trusted := as_list(dig(rules, "publisherTrustedAlgorithms"))):
        return None
    entry = next((each for each in trusted if dig(each, "did") == published.did), None)
    if entry is None:
        return "not_trusted_algo"
    for name, actual, code in (
        ("filesChecksum", published.files_checksum, "algorithm_file_checksum_mismatch"),
        ("containerSectionChecksum", published.container_checksum, "algorithm_container_checksum_mismatch"),
    ):
        if entry.get(name) and str(entry[name]).lower() != actual:
            return code
    return None
