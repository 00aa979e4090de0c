"""Reads workflow descriptions of every supported format, and writes graphs out as standard JSON."""

from aifu_server.model.descriptions.description import Description
from aifu_server.model.descriptions.exporting import export
from aifu_server.model.descriptions.faults import Fault
from aifu_server.model.descriptions.reading import read_description, read_ports

__all__ = ["Description", "Fault", "export", "read_description", "read_ports"]
