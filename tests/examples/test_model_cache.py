import pytest

from aifu_server.model.errors import Misconfigured
from store._models import obtain

pytestmark = pytest.mark.models


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "cache")
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw" / "weights").write_text("first")
    return tmp_path / "raw"


def shout(source, target):
    (target / "ready").write_text((source / "weights").read_text().upper())


def fail(source, target):
    (target / "ready").write_text("half")
    raise OSError("disk full")


def read(folder, convert):
    return (obtain(str(folder), files=["weights"], ready="ready", convert=convert) / "ready").read_text()


def test_a_model_is_converted_once_and_again_when_its_files_change(raw):
    assert read(raw, shout) == "FIRST"
    assert read(raw, fail) == "FIRST"
    (raw / "weights").write_text("second")
    assert read(raw, shout) == "SECOND"
    assert [file.name for file in raw.iterdir()] == ["weights"]


def test_a_failed_conversion_leaves_no_half_model(raw):
    with pytest.raises(OSError, match="disk full"):
        read(raw, fail)
    assert read(raw, shout) == "FIRST"


def test_a_converted_folder_is_used_where_it_is(raw):
    (raw / "ready").touch()
    assert obtain(str(raw), files=[], ready="ready") == raw


def test_a_mistyped_folder_is_not_looked_for_on_the_network(raw):
    with pytest.raises(Misconfigured, match="folder does not exist") as raised:
        read(raw / "missing", shout)
    assert str(raw) not in raised.value.detail and str(raw) in raised.value.__notes__[0]


def test_a_model_that_is_cached_in_part_is_named_and_not_kept(raw, tmp_path, monkeypatch):
    cache = tmp_path / "hub/models--acme--small"
    snapshot = cache / "snapshots" / ("a" * 40)
    for folder in snapshot, cache / "refs":
        folder.mkdir(parents=True)
    (cache / "refs/main").write_text(snapshot.name)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(cache.parent))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)

    def fetch():
        return obtain("acme/small", files=["model.onnx", "tokenizer.json"], optional=["*.txt"], ready="model.onnx")

    for cached, missing in ("other.format", "model.onnx"), ("model.onnx", "tokenizer.json"):
        (snapshot / cached).touch()
        with pytest.raises(Misconfigured, match=f"has no {missing}.*only a part"):
            fetch()
    (snapshot / "tokenizer.json").touch()
    (fetch() / "tokenizer.json").unlink()
    assert sorted(file.name for file in fetch().iterdir()) == ["model.onnx", "tokenizer.json"]
