"""Holds the example modules. Files that start with `_` are shared code, which the server does not load by itself."""
