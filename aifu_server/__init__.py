"""What module authors import."""

from aifu_server.authoring import Context, PortType, Reject, aim, shared

__all__ = ["Context", "PortType", "Reject", "aim", "shared"]
