"""Holds the rules that need no I/O: port types, descriptions, graphs, the lifecycle and errors."""
