"""Pure rules with no I/O: port types, descriptions, graphs, the lifecycle and errors."""
