"""Holds TLS certificates, accounts, keys, the three sign-in schemes and the policy for outbound requests."""
