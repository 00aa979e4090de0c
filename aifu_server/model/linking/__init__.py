"""Joins a description to the modules and workflows that it names, giving one flat graph."""

from aifu_server.model.linking.annotations import objects_at_ports, passes_as_it_is
from aifu_server.model.linking.finding import find_port, find_typed_port
from aifu_server.model.linking.linker import link
from aifu_server.model.linking.preview import preview
from aifu_server.model.linking.resolve import Library
from aifu_server.model.linking.subgraphs import alone
from aifu_server.model.linking.warnings import warnings_of

__all__ = [
    "Library",
    "alone",
    "find_port",
    "find_typed_port",
    "link",
    "objects_at_ports",
    "passes_as_it_is",
    "preview",
    "warnings_of",
]
