"""Finds, links and stores the workflows that an account can use."""
