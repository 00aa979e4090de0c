"""Stores what must outlive the server: typed operations here, and each kind of database in a folder of its own."""
