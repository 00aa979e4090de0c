"""Checks any MPAI-AIF server against the standard, through the standard's routes alone."""
