import contextlib
import hashlib
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from aifu_server.model.errors import Conflict, Misconfigured, NotFound, Refused
from aifu_server.security.accounts import Accounts
from aifu_server.security.passwords import check_password


@pytest.fixture
def accounts(tmp_path):
    return Accounts(tmp_path)


def test_a_name_that_is_added_again_is_another_account(accounts):
    first = accounts.add("one", "secret", ["admin"], ["a*"])
    with pytest.raises(Conflict):
        accounts.add("one", "other")
    assert accounts.list() == [first]
    accounts.remove("one")
    second = accounts.add("one", "secret")
    assert {each.id for each in accounts.list()} == {second.id} != {first.id}
    assert (second.scopes, second.workflows) == ({"control", "data", "publish"}, None)


def test_nothing_that_signs_in_is_stored_in_the_clear_or_readable_by_others(accounts, tmp_path):
    accounts.add("one", "correct horse")
    assert len(accounts.token_key) == 32
    stored = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    assert b"correct horse" not in stored
    assert hashlib.sha256(b"one:aifu:correct horse").hexdigest().encode() not in stored
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}


def test_racing_first_runs_make_one_admin_and_one_key(tmp_path):
    def first_run(_):
        accounts = Accounts(tmp_path)
        return accounts.token_key, accounts.ensure_admin()

    with ThreadPoolExecutor(6) as pool:
        keys, passwords = zip(*pool.map(first_run, range(6)), strict=True)
    [password], [admin] = filter(None, passwords), Accounts(tmp_path).list()
    assert len(set(keys)) == 1
    assert (admin.name, len(admin.scopes), check_password(password, admin.password)) == ("admin", 4, True)


def test_a_newer_format_is_refused_untouched(accounts, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "accounts.db")) as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / "accounts.db").read_bytes()
    with pytest.raises(Misconfigured, match="Upgrade"):
        Accounts(tmp_path)
    assert (tmp_path / "accounts.db").read_bytes() == before


def test_a_short_key_is_never_used(accounts, tmp_path):
    (tmp_path / "digest.key").write_bytes(b"x")
    with pytest.raises(Misconfigured, match="damaged"):
        accounts.add("one", "secret")


def test_names_and_passwords_that_could_not_sign_in_are_refused(accounts):
    for name in ("", "a b", 'a"', "a\x1b", "a\udcff", "a" * 256):
        with pytest.raises(Refused, match="cannot name"):
            accounts.add(name, "secret")
    for password in ("", "a\nb", "a\udcff", "a" * 1025):
        with pytest.raises(Refused, match="password"):
            accounts.add("one", password)
    with pytest.raises(NotFound):
        accounts.set_password("one", "secret")


def test_workflow_patterns_match_as_names_do(accounts):
    caller = accounts.add("one", "secret", workflows=["MMC-*", "word_count"]).caller
    assert [caller.may_use(name) for name in ("mmc_tst", "WordCount", "wordcounts", "shout")] == [
        True,
        True,
        False,
        False,
    ]
    assert accounts.add("range", "secret", workflows=["model-[1-3]"]).caller.may_use("Model_2")
    assert not accounts.add("two", "secret", workflows=[]).caller.may_use("shout")
    assert accounts.add("three", "secret").caller.may_use("shout")
