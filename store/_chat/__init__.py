"""Holds the code behind the chat's modules. `llama` imports heavy libraries."""
