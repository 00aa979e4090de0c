import json
from pathlib import Path

import pytest
from harness import until

from aifu_server.cli import main


@pytest.fixture
def job(server, capfd, monkeypatch, tmp_path):
    """Gives standard output, or for an expected failure standard error. The home's settings name the server."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AIFU_URL", raising=False)
    monkeypatch.setenv("AIFU_SERVER__PORT", str(server.port))
    monkeypatch.setenv("AIFU_TOKEN", server.token())

    def job(*words, status=0):
        assert main(["job", *words, "--home", str(server.home)]) == status
        return capfd.readouterr()[status].strip()

    return job


def test_a_job_is_submitted_awaited_listed_and_deleted(job):
    made = job("submit", "tidy", "--retries", "1", "text= a ")
    assert job("wait", made) == "Stripped: a\nResult: A"
    assert json.loads(job("wait", made, "--json")) == {"outputs": {"Stripped": "a", "Result": "A"}}
    assert job("status", made) == json.loads(job("status", made, "--json"))["state"] == "succeeded"
    row = job("list", "--limit", "1").splitlines()[1].split()
    assert (row[0], row[2:]) == (made, ["succeeded", "tidy"])
    assert job("delete", made) == ""
    assert made not in job("list", "--json")


def test_binary_outputs_are_saved(job):
    made = json.loads(job("submit", "mirror", "data=ab", "--json"))["id"]
    assert job("wait", made) == "saved 2 bytes to Output.png"
    assert Path("Output.png").read_bytes() == b"ba"


def test_a_running_job_shows_its_progress_and_can_be_cancelled(job, tmp_path):
    made = job("submit", "await_file", f"path={tmp_path / 'go'}")
    until(lambda: job("status", made) == "running 50%")
    assert "did not end" in job("wait", made, "--timeout", "0.05", status=1)
    assert job("cancel", made) == "cancelled"
    assert "cancelled" in job("wait", made, status=1)


def test_failures_name_their_cause_and_exit_1(job):
    made = job("submit", "tidy", "text=fail")
    assert "Module 'shout' failed" in job("wait", made, status=1)
    assert job("status", made).startswith("failed: Module 'shout'")
    assert "no job" in job("status", "../absent?", status=1)
