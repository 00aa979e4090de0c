"""Serves operators and tools: health, the audit log, OpenAPI, metrics and traces. Libraries load on first use."""
