"""Finds when a set of certificates stops being valid. It is slow to import, so the server starts without it."""

from contextlib import suppress
from typing import NamedTuple

from cryptography import x509

from aifu_server.model.lifecycle import timestamp

_WARNING_SECONDS = 14 * 86_400


class Expiry(NamedTuple):
    """Describes the certificate of a file that expires first. Times are Unix times."""

    subject: str
    ends: float
    warn_from: float

    def describe(self, now: float) -> str:
        return f"{self.subject} {'expired' if self.ends <= now else 'expires'} at {timestamp(self.ends)[:19]}Z"


def first_expiry(pem: bytes) -> Expiry | None:
    """Returns None if the certificates cannot be read, which is for OpenSSL to judge."""
    with suppress(ValueError):
        first = min(x509.load_pem_x509_certificates(pem), key=lambda each: each.not_valid_after_utc)
        begins, ends = first.not_valid_before_utc.timestamp(), first.not_valid_after_utc.timestamp()
        # A certificate that lasts only days is not late until the last quarter of its life.
        notice = min(_WARNING_SECONDS, (ends - begins) / 4)
        return Expiry(first.subject.rfc4514_string() or f"serial {first.serial_number:x}", ends, ends - notice)
    return None
