"""Joins a description to the modules and workflows that it names, giving one flat graph."""

from aifu_server.model.linking.finding import find_port, find_typed_port
from aifu_server.model.linking.linker import link
from aifu_server.model.linking.pieces import alone
from aifu_server.model.linking.sketch import sketch
from aifu_server.model.linking.survey import Library

__all__ = ["Library", "alone", "find_port", "find_typed_port", "link", "sketch"]
