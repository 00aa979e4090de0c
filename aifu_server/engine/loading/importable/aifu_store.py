"""Mounts the store in a fresh process that has the server's `sys.path`, such as a worker of a spawned pool."""

import sys
from pathlib import Path

from aifu_server.engine.loading.package import IMPORTABLE, mount

mount(Path(sys.path[sys.path.index(IMPORTABLE) + 1]))
