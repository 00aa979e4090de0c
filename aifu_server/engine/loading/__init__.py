"""Finds a function's ports, and converts the values that pass through them."""
