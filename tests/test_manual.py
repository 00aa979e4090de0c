"""The README's examples work, and the manual leaves nothing out."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from manual import ROOT, blocks, settings_of

from aifu_server.cli.init import FILES
from aifu_server.settings import Settings, load_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readme_takes_a_newcomer_to_their_own_module(own_server):
    [module] = blocks("README.md", "python")
    server = own_server(files={"store/shout.py": module}, samples=None)
    server.add_account("admin")
    (server.home / ".venv").symlink_to(sys.prefix)
    *commands, answer = blocks("README.md", "console")[0].splitlines()
    script = [command.removeprefix("$ ") for command in commands]
    done = subprocess.run(
        ["bash", "-ec", "\n".join(script).replace("8443", str(server.port))],
        cwd=server.home,
        env=os.environ | {"NO_PROXY": "localhost"},
        capture_output=True,
        text=True,
    )
    assert done.stdout == answer, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("page", "key"), [("jobs", "id"), ("marketplace", "taskId"), ("vesta", "uuid")])
def test_a_pages_curl_command_submits_a_job(own_server, page, key):
    # Without what needs the platform's own servers.
    settings = "".join(blocks(f"docs/{page}.md", "toml")).partition("[gateways.marketplace.methods.shout_file]")[0]
    settings = re.sub(r"^(\w+_url|publisher_key) = .*", "", settings, flags=re.MULTILINE)
    server = own_server(settings, files={"store/text.py": FILES["store/text.py"]}, samples=None)
    server.add_account("admin")
    done = subprocess.run(
        ["bash", "-ec", blocks(f"docs/{page}.md", "sh")[0].replace("8443", str(server.port))],
        cwd=server.home,
        env=os.environ | {"NO_PROXY": "localhost", "PATH": f"{sys.prefix}/bin:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert re.search(rf'"{key}": ?"[\w-]+"', done.stdout), done.stdout + done.stderr


def test_every_setting_is_documented_with_its_default():
    rows = re.findall(r"^\| `([\w.]+)` \| (?:`(.*?)` )?\|", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    documented = {key: tomllib.loads(f"x = {default}")["x"] if default else None for key, default in rows}
    assert documented == dict(settings_of(Settings))


@pytest.mark.parametrize(
    "page", ["settings", "production", "security", "monitoring", "examples", "placements", "cluster"]
)
def test_the_settings_in_the_manual_load(page, tmp_path):
    examples = blocks(f"docs/{page}.md", "toml")
    assert examples
    for example in examples:
        (tmp_path / "aifu.toml").write_text(example)
        assert load_settings(tmp_path / "aifu.toml", environment={}) != Settings()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)(\S+?)\)", text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], link


def test_the_readme_lists_every_page_and_only_real_make_targets():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    named = {target for page in PAGES for target in re.findall(r"(?:`|^)make ([\w-]+)", page.read_text(), re.MULTILINE)}
    assert named <= set(re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", (ROOT / "docs/architecture.md").read_text())
    missing = [path for path in paths if not any((base / path).exists() for base in (ROOT, ROOT / "aifu_server"))]
    assert missing == ["gateways/NAME.py"]
