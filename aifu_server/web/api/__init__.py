"""Serves aifu's own routes."""
