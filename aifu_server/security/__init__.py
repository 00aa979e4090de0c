"""Holds TLS certificates, accounts, the three sign-in schemes and the policy for outbound requests."""
