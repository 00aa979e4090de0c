import re
import runpy
import tomllib

import pytest
from manual import blocks, text_of

from aifu_server.cli import main
from aifu_server.cli.init import FILES
from aifu_server.settings import load_settings
from aifu_server.testing import run


def test_a_new_home_works_and_passes_its_own_tests(tmp_path, capsys):
    home = tmp_path / "new home"
    assert main(["init", str(home)]) == 0
    assert f"cd '{home}'\n  aifu run shout text=hello" in capsys.readouterr().out
    assert run("shout", text="hello", home=home) == {"Loud": "HELLO"}
    tests = [test for name, test in runpy.run_path(str(home / "tests/test_text.py")).items() if name[:5] == "test_"]
    assert len([test() for test in tests]) == 2


def test_every_setting_that_it_shows_is_real(tmp_path):
    main(["init", "--home", str(tmp_path)])
    file = tmp_path / "aifu.toml"
    file.write_text(file.read_text().replace("\n# ", "\n"))
    assert load_settings(file).modules["shout"].replicas == 2


def test_nothing_is_overwritten(tmp_path, capsys):
    for name in ("aifu.toml", ".gitignore"):
        (tmp_path / name).write_text("# mine")
    assert main(["init", "--home", str(tmp_path)]) == 0
    assert {(tmp_path / name).read_text() for name in ("aifu.toml", ".gitignore")} == {"# mine"}
    assert "kept  .gitignore: add /data/" in capsys.readouterr().out
    assert (tmp_path / "store/text.py").exists()


def test_the_version_is_the_projects(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"aifu {tomllib.loads(text_of('pyproject.toml'))['project']['version']}\n"


def test_help_keeps_the_capitals_of_a_summary(capsys):
    with pytest.raises(SystemExit):
        main(["key", "--help"])
    assert "Add, list and revoke API keys." in capsys.readouterr().out


def test_the_readme_puts_its_module_in_the_file_that_has_the_examples_namesake():
    assert "def shout" in FILES[re.search(r"save this as `(.*?)`", text_of("README.md"))[1]]


@pytest.mark.parametrize("name", ["shout.py", "text.py"])
def test_a_store_with_its_own_modules_gets_no_example_that_could_clash(tmp_path, name):
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / name).write_text(blocks("README.md", "python")[0])
    assert main(["init", str(tmp_path)]) == 0
    assert {each.name for each in tmp_path.rglob("*") if each.is_file()} == {name, "aifu.toml", ".gitignore"}
