"""What an operator is told before any Ray runs."""

import subprocess

from harness import Server, ok, until
from placements.placing import trouble

ON_RAY = '[modules.shout]\nruns = "ray"\n'


def test_without_the_extra_a_ray_module_says_what_to_install_and_the_others_work(own_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['ray'] = None\n")
    server = own_server(ON_RAY, environment={"PYTHONPATH": str(tmp_path)})
    cure = 'pip install ".[ray]"'
    assert cure in ok(server.run("shout", text="a"), 503).json()["detail"]
    assert cure in until(lambda: trouble(server, "shout"))
    assert cure in server.log
    ok(server.run("strip", text="a"))


def test_an_address_of_the_wrong_form_stops_the_server_from_starting(tmp_path):
    server = Server(tmp_path, f'[ray]\naddress = "ray://127.0.0.1:10001"\n{ON_RAY}')
    ended = subprocess.run(server.command("serve", "--port", "0"), capture_output=True, text=True, timeout=60)
    assert ended.returncode != 0
    assert "[ray] address must be the head's HOST:PORT" in ended.stderr


def test_more_than_one_gpu_must_be_whole_ones(tmp_path):
    refusal = subprocess.run(
        Server(tmp_path, "[modules.shout]\ngpus = 1.5").command("serve", "--port", "0"),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert refusal.returncode == 1 and "[modules.shout] gpus is 1.5" in refusal.stderr
