"""How the chat reads a folder of documents."""

import pytest

from aifu_server.model.errors import Misconfigured
from store._chat import documents
from store._chat.documents import PASSAGE_CHARACTERS, Passage, read_passages

NOTE = "# Café\n\nIt opens\nat nine.\n\n# Shop\n\nIt is shut.\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/Note.MD").write_text(NOTE, encoding, newline=newline)
    expected = ["# Café It opens at nine.", "# Shop It is shut."]
    assert read_passages(tmp_path) == [Passage("old/Note.MD", text) for text in expected]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pdf", b"%PDF-1.7", "neither text nor Markdown"),
        ("a.txt", b"PK\3\4\0\0", "binary"),
        ("a.txt", "Tea\nCafé".encode("cp1252"), "Line 2 is not valid UTF-8"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(tmp_path, caplog, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(Misconfigured, match=f"has no text.*{name}.*{cause}"):
        read_passages(tmp_path)
    caplog.clear()
    (tmp_path / "b.txt").write_text("Good.")
    (tmp_path / ".hidden.txt").write_text("Private.")
    assert read_passages(tmp_path) == [Passage("b.txt", "Good.")]
    assert [name in message and cause in message for message in caplog.messages] == [True]


def test_a_folder_that_is_missing_empty_or_too_large_is_refused(tmp_path, monkeypatch):
    for folder, cause in (tmp_path / "absent", "names no folder"), (tmp_path, "has no text"):
        with pytest.raises(Misconfigured, match=cause):
            read_passages(folder)
    monkeypatch.setattr(documents, "MAX_BYTES", 4)
    (tmp_path / "a.txt").write_text("12345")
    with pytest.raises(Misconfigured, match="have 5 bytes"):
        read_passages(tmp_path)


@pytest.mark.parametrize("unit", ["A short sentence. ", "word ", "x", "x" * 700 + " y "])
def test_a_long_file_is_cut_into_passages_with_nothing_lost(tmp_path, unit):
    (tmp_path / "long.txt").write_text(text := unit * (50_000 // len(unit)))
    passages = [each.text for each in read_passages(tmp_path)]
    assert max(map(len, passages)) <= PASSAGE_CHARACTERS
    assert "".join(passages).replace(" ", "") == text.replace(" ", "")
