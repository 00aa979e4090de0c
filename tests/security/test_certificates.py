import asyncio
import shutil
import socket
import ssl
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import uvloop
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from harness import until

from aifu_server.client.transport import tls_context
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.security import authority
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import TlsSettings

OWN_PAIR = 'tls.cert = "cert.pem"\ntls.key = "key.pem"'


def start(folder, clock=time.time, **settings):
    return ServerTls(Home(folder), TlsSettings(**settings), "127.0.0.1", clock)


def shown(listener, name="localhost", context=None):
    plain = socket.create_connection(("127.0.0.1", listener.port), 30)
    with plain, (context or listener.trust).wrap_socket(plain, server_hostname=name) as secure:
        return secure.getpeercert(binary_form=True)


def contents(folder):
    return {file.name: file.read_bytes() for file in (folder / "certs").iterdir()}


def self_signed(folder, name, kind=("ec", "-pkeyopt", "ec_paramgen_curve:P-256")):
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = ["openssl", "req", "-x509", "-newkey", *kind, "-nodes"]
    subprocess.run([*command, "-subj", f"/CN={name}", "-out", cert, "-keyout", key], check=True, capture_output=True)
    return cert, key


def take_new_pair(folder):
    """Gives the files of a fresh certificate from the home's authority."""
    (folder / "certs/server.pem").unlink(missing_ok=True)
    start(folder)
    return (folder / "certs/server.pem").read_text(), (folder / "certs/server.key").read_text()


def test_the_first_certificate_passes_strict_verification_for_every_name_and_only_over_tls_1_3(open_listener):
    listener = open_listener('tls.names = ["Aifu.example", "192.0.2.1", "bücher.example", "*.apps.example"]')
    names = ("localhost", "127.0.0.1", "::1", "aifu.example", "192.0.2.1", "bücher.example", "a.apps.example")
    assert len({shown(listener, name) for name in names}) == 1
    with pytest.raises(ssl.SSLCertVerificationError):
        shown(listener, "other.example")
    older = ssl.create_default_context(cafile=listener.ca)
    older.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises((ssl.SSLError, ConnectionError)):
        shown(listener, context=older)
    assert {file.stat().st_mode & 0o777 for file in listener.home.certs.glob("*.key")} == {0o600}


def test_a_later_start_changes_nothing(tmp_path):
    start(tmp_path, names=["::2", "bücher.example"])
    before = contents(tmp_path)
    start(tmp_path, names=["::2", "bücher.example"])
    assert contents(tmp_path) == before


def test_a_start_with_the_operators_certificate_loads_no_slow_library(tmp_path):
    self_signed(tmp_path, "a")
    code = """
import sys, pathlib, aifu_server.web.http.auth as auth, aifu_server.security.certificates as tls
home = auth.Home(pathlib.Path(sys.argv[1]))
auth.Authenticator(auth.Settings(), home), tls.ServerTls(home, tls.TlsSettings(cert="a.pem", key="a.key"), "127.0.0.1")
print(sorted({"jwt", "cryptography"} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True) == "[]\n"


@pytest.mark.parametrize("cause", ["names", "expiry", "future", "damage", "other key", "other authority"])
def test_the_certificate_is_remade_under_the_same_authority(tmp_path, cause):
    start(tmp_path, lambda: time.time() - {"expiry": 400, "future": -2}.get(cause, 0) * 86_400)
    before = contents(tmp_path)
    if cause == "damage":
        (tmp_path / "certs/server.key").write_text("")
    elif cause.startswith("other"):
        start(tmp_path / "other")
        for name in ["server.key"] if cause == "other key" else ["server.key", "server.pem"]:
            shutil.copy(tmp_path / "other/certs" / name, tmp_path / "certs")
    start(tmp_path, names=["aifu.example"] if cause == "names" else [])
    assert {name for name, data in contents(tmp_path).items() if data != before[name]} == {"server.pem", "server.key"}


def test_a_running_server_renews_a_month_ahead(open_listener, tmp_path, monkeypatch):
    start(tmp_path, lambda: time.time() - 330 * 86_400)
    listener = open_listener()
    before = contents(tmp_path)
    listener.tls.refresh()
    assert contents(tmp_path) == before
    monkeypatch.setattr(listener.tls, "_clock", lambda: time.time() + 6 * 86_400)
    listener.tls.refresh()
    after = contents(tmp_path)
    assert after["server.pem"] != before["server.pem"] and after["ca.pem"] == before["ca.pem"]
    until(lambda: ssl.get_server_certificate(("127.0.0.1", listener.port)).encode() == after["server.pem"])


def test_an_authority_near_its_end_is_replaced_with_a_warning(tmp_path, caplog):
    start(tmp_path, lambda: time.time() - 3400 * 86_400)
    before = contents(tmp_path)
    start(tmp_path)
    assert contents(tmp_path)["ca.pem"] != before["ca.pem"] and "new ca.pem" in caplog.text


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_changed_files_are_served_without_a_restart_but_never_half_written(open_listener, tmp_path, loop, caplog):
    new_loop = asyncio.new_event_loop if loop == "asyncio" else uvloop.new_event_loop
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    for file, text in zip((cert, key), take_new_pair(tmp_path), strict=True):
        file.write_text(text, encoding="utf-16", newline="\r\n")
    listener = open_listener(OWN_PAIR, new_loop)
    old, (new_cert, new_key) = shown(listener), take_new_pair(tmp_path)
    for unsound in (new_cert[:200], new_cert):
        cert.write_text(unsound)
        listener.tls.refresh()
        assert shown(listener) == old
    assert "don't belong together" in caplog.text
    key.write_text(new_key)
    listener.tls.refresh()
    until(lambda: shown(listener) == ssl.PEM_cert_to_DER_cert(new_cert))
    assert listener.tls.ca_file is None


def test_a_new_type_of_key_that_cannot_displace_the_old_asks_for_a_restart(tmp_path, caplog):
    self_signed(tmp_path, "a")
    tls = start(tmp_path, cert="a.pem", key="a.key")
    self_signed(tmp_path, "a", ["rsa:2048"])
    tls.refresh()
    assert "Restart" in caplog.text


def test_client_ca_lets_in_only_holders_of_its_certificates(open_listener, tmp_path):
    friend, stranger = self_signed(tmp_path, "friend"), self_signed(tmp_path, "stranger")
    listener = open_listener('tls.client_ca = "friend.pem"')

    def call(pair, **options):
        context = ssl.create_default_context(cafile=listener.ca)
        if pair:
            context.load_cert_chain(*pair)
        return httpx.get(listener.url, verify=context, trust_env=False, **options).status_code

    assert (call(friend, auth=("one", listener.password)), call(friend)) == (200, 401)
    for pair in (None, stranger):
        with pytest.raises(httpx.TransportError):
            call(pair, auth=("one", listener.password))


def test_somebody_elses_certificate_is_never_overwritten(tmp_path):
    (tmp_path / "certs").mkdir()
    for file in self_signed(tmp_path, "server"):
        shutil.move(file, tmp_path / "certs")
    before = contents(tmp_path)
    with pytest.raises(Misconfigured, match=r"\[tls\] cert"):
        start(tmp_path)
    assert contents(tmp_path) == before


def test_wrong_tls_settings_name_the_cause(tmp_path):
    self_signed(tmp_path, "a")
    self_signed(tmp_path, "b")
    for settings, cause in [
        ({"cert": "absent.pem", "key": "a.key"}, "Cannot read .*absent.pem"),
        ({"cert": "a.pem", "key": "b.key"}, "don't belong together"),
        ({"cert": "a.pem", "key": "b.pem"}, "whole PEM"),
        ({"client_ca": "a.key"}, "client_ca"),
        ({"names": ["aifu.example:8443"]}, "no port"),
    ]:
        with pytest.raises(Misconfigured, match=cause):
            start(tmp_path, **settings)


def chain(folder, issuing_days=100, leaf_days=100):
    """root.pem signs issuing.pem, which signs leaf.pem. cert.pem has the last two, and key.pem is the leaf's."""
    signer = None
    for name, days in ("root", 100), ("issuing", issuing_days), ("leaf", leaf_days):
        key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
        issuer, signing_key = signer or (subject, key)
        now, is_authority = datetime.now(UTC), name != "leaf"
        made = (
            x509.CertificateBuilder(issuer, subject, key.public_key(), 1, now - timedelta(90), now + timedelta(days))
            .add_extension(x509.BasicConstraints(is_authority, None), True)
            .add_extension(x509.KeyUsage(True, *[False] * 4, is_authority, *[False] * 3), True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
        )
        authority._save(folder / name, made.sign(signing_key, hashes.SHA256()), key)
        signer = subject, key
    (folder / "cert.pem").write_text((folder / "leaf.pem").read_text() + (folder / "issuing.pem").read_text())
    shutil.copy(folder / "leaf.key", folder / "key.pem")


def test_an_intermediate_authority_is_enough_for_the_server_and_for_the_sdk(open_listener, tmp_path):
    start(tmp_path)
    chain(tmp_path)
    listener, context = (
        open_listener(OWN_PAIR + '\ntls.client_ca = "issuing.pem"'),
        tls_context(tmp_path / "issuing.pem"),
    )
    context.load_cert_chain(tmp_path / "leaf.pem", tmp_path / "leaf.key")
    assert httpx.get(f"https://localhost:{listener.port}", verify=context, trust_env=False).status_code == 401


def test_tls_1_2_gets_in_on_request(open_listener):
    listener = open_listener('tls.min_version = "1.2"')
    listener.trust.maximum_version = ssl.TLSVersion.TLSv1_2
    assert shown(listener) == ssl.PEM_cert_to_DER_cert((listener.home.certs / "server.pem").read_text())


def test_an_expiry_in_the_chain_is_named_ahead_once_a_day_and_when_it_comes(tmp_path, caplog):
    chain(tmp_path, issuing_days=20)
    day = 0
    tls = start(tmp_path, lambda: time.time() + day * 86_400, cert="cert.pem", key="key.pem")
    assert tls.expiries()["cert"].ends == pytest.approx(time.time() + 20 * 86_400, abs=60)
    said = {}
    for day in 5, 7, 7.5, 19.9, 20.1:
        caplog.clear()
        tls.refresh()
        said[day] = [(each.levelname, each.getMessage().split(" at ")[0].split()[-2:]) for each in caplog.records]
    soon, over = [("WARNING", ["CN=issuing", "expires"])], [("ERROR", ["CN=issuing", "expired"])]
    assert said == {5: [], 7: soon, 7.5: [], 19.9: soon, 20.1: over}


@pytest.mark.parametrize("expired", ["issuing", "leaf"])
def test_an_expired_certificate_replaces_no_valid_one_and_a_reload_is_logged(tmp_path, caplog, expired):
    chain(tmp_path)
    tls = start(tmp_path, cert="cert.pem", key="key.pem")
    before = tls.expiries()
    chain(tmp_path, **{f"{expired}_days": -1})
    tls.refresh()
    assert tls.expiries() == before and f"CN={expired} expired" in caplog.text
    chain(tmp_path, leaf_days=50)
    with caplog.at_level("INFO", "aifu"):
        tls.refresh()
    assert tls.expiries()["cert"].subject == "CN=leaf" and "Loaded the new" in caplog.text
