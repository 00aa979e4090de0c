"""Queues an instance's exchanges, keeps their order, and commits their results."""
