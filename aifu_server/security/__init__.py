"""Certificates, accounts, the three sign-in schemes and the outbound URL policy."""
