"""A real Ray cluster on loopback, each node made by `ray start` as an operator would."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil
from harness import until

from benchmarks.isolation import isolated

_port_ranges = count(20000, 200)


class Nodes:
    """Nothing runs until `add`. `environment` is for whatever uses Ray: it has a home and a temporary folder."""

    def __init__(self):
        assert isolated(), "Ray may run only in a network namespace with loopback alone"
        self.folder = Path(tempfile.mkdtemp(prefix="ray"))  # short, for the sake of Ray's socket paths
        self.environment = dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR"), str(self.folder)) | {
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_prestart_worker_first_driver": "0",
            "RAY_health_check_initial_delay_ms": "1000",
            "RAY_health_check_period_ms": "500",  # a killed node is noticed in 3 s, not 15
        }
        self.port = next(_port_ranges)
        self.address = f"127.0.0.1:{self.port}"
        self._nodes = {}

    def add(self, name, **resources):
        """The first is the head. Modules find the node's name in the variable TEST_NODE."""
        head = ["--head", f"--port={self.port}", "--include-dashboard=false"]
        ports = next(_port_ranges)
        command = [
            *(sys.executable, "-m", "ray.scripts.scripts", "start", "--block", "--disable-usage-stats"),
            *([f"--address={self.address}"] if self._nodes else head),
            *("--node-ip-address=127.0.0.1", "--num-cpus=1", "--object-store-memory=200000000"),
            *(f"--min-worker-port={ports}", f"--max-worker-port={ports + 199}", f"--resources={json.dumps(resources)}"),
        ]
        log = self.folder / f"{name}.log"
        with log.open("w") as file:
            environment = os.environ | self.environment | {"TEST_NODE": name, "PYTHONUNBUFFERED": "1"}
            self._nodes[name] = node = subprocess.Popen(
                command, stdout=file, stderr=file, env=environment, cwd=self.folder, start_new_session=True
            )
        until(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None, 120)
        assert node.poll() is None, log.read_text()
        return self

    def kill(self, name):
        """As a power cut would: all its processes at once."""
        node = self._nodes.pop(name)
        processes = []
        with suppress(psutil.NoSuchProcess):
            processes = [psutil.Process(node.pid), *psutil.Process(node.pid).children(recursive=True)]
        for how in (signal.SIGSTOP, signal.SIGKILL):
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(how)
        node.wait()

    def actors(self):
        """The process ids of the replicas on all nodes."""
        found = []
        for node in self._nodes.values():
            for process in psutil.Process(node.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    found += [process.pid] if "ray::Replica" in "".join(process.cmdline()) else []
        return found

    def __contains__(self, name):
        return name in self._nodes

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for name in list(self._nodes):
            self.kill(name)
        shutil.rmtree(self.folder, ignore_errors=True)
