"""Serves the routes of the MPAI-AIF standard, and the dialects of its reference clients."""
