"""Decides when a module's call may run, for how long, and where."""
