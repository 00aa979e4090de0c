import getpass
import io
import subprocess
import sys

import pytest

from aifu_server.cli import main
from aifu_server.security import tokens
from aifu_server.security.accounts import Accounts
from aifu_server.security.passwords import check_password


@pytest.fixture
def aifu(tmp_path, monkeypatch, capsys):
    def run(line, stdin=b"secret\n", status=0, typed=None):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        if typed:
            monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
            monkeypatch.setattr(getpass, "getpass", lambda _: typed.pop())
        assert main([*line.split(), "--home", str(tmp_path)]) == status
        return "".join(capsys.readouterr())

    return run


def test_accounts_are_added_listed_changed_and_removed(aifu, tmp_path):
    aifu("user add one --password-stdin --scopes Data,admin --workflows polish,mmc-*")
    assert aifu("user list").splitlines()[1].split() == ["one", "data,admin", "polish,mmc-*"]
    aifu("user passwd one --password-stdin", " größe \r\n".encode("utf-16"))
    stored = Accounts(tmp_path / "data").get("one").password
    assert stored.startswith("scrypt$32768$8$1$") and check_password(" größe ", stored)
    assert "Did you mean 'one'" in aifu("user remove onr", status=1)
    aifu("user remove one")
    assert "one" not in aifu("user list")


def test_a_terminal_is_asked_twice(aifu):
    assert "differ" in aifu("user add one", typed=["a", "b"], status=1)
    assert "Added" in aifu("user add one", typed=["a", "a"])


def test_mistakes_name_the_cure(aifu):
    assert "--password-stdin" in aifu("user add one", status=1)
    assert "Did you mean 'data'" in aifu("user add one --password-stdin --scopes dat", status=1)
    assert "password" in aifu("user add one --password-stdin", b"\n", status=1)
    assert "no account" in aifu("token one", status=1)


def test_token_prints_the_token_alone_and_loads_nothing_of_the_server(aifu, tmp_path):
    aifu("user add one --password-stdin")
    command = [sys.executable, "-X", "importtime", "-m", "aifu_server", "token", "one", "--scopes", "data"]
    done = subprocess.run([*command, "--home", tmp_path], capture_output=True, text=True, check=True)
    assert tokens.claims_of(Accounts(tmp_path / "data").token_key, done.stdout.removesuffix("\n"))["scope"] == "data"
    assert "aiohttp" not in done.stderr and "aifu_server.engine" not in done.stderr
    assert "only these scopes" in aifu("token one --scopes admin", status=1)


@pytest.mark.parametrize("line", ["token admin", "user list", "user passwd admin", "user remove admin"])
def test_a_folder_that_is_no_home_is_named_and_left_alone(aifu, tmp_path, line):
    assert f"no accounts in {tmp_path}" in aifu(line, status=1)
    assert list(tmp_path.iterdir()) == []
