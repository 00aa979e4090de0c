"""Holds what all routes share: routing, authentication, request bodies and responses."""
