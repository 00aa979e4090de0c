"""Runs a module in worker processes on this machine."""
