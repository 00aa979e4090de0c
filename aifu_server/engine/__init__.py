"""Runs graphs. Knows neither HTTP nor SQL."""
