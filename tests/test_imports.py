import subprocess
import sys


def test_importing_what_modules_are_written_with_loads_only_the_standard_library():
    code = "import sys; before = set(sys.modules); import aifu_server; print(*sys.modules.keys() - before)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names == {"aifu_server"}


def test_serving_does_not_load_the_sdk():
    code = "import sys, aifu_server.cli.serve, aifu_server.cli.temporary; print(*sys.modules)"
    assert "aifu_server.client" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
