"""Passes one set of inputs through a workflow's graph."""
