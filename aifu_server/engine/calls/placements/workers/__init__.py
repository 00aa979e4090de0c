"""Holds what worker processes and Ray actors share."""
