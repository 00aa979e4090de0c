"""Keeps the journal and the accounts in SQLite files."""
