from pathlib import Path

import pytest

from cosim.errors import InputError
from cosim.readers import text
from cosim.readers.text import decode, read_bytes, read_text

WIDE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", *WIDE])
@pytest.mark.parametrize("content", ["Zeit;Wärme °C\n1;2\n", "Время;Нагрузка\n1;2", "1"])
def test_unicode_with_or_without_a_mark(encoding, content):
    assert decode(content.encode(encoding), file="f") == content


@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("cp1252", "! Größe: 35 mm², 20 °C – “São João”, 5 €"),
        ("cp1252", "é"),
        ("cp1251", "Время;Нагрузка подстанции"),
        ("cp866", "Время;Нагрузка подстанции"),
        ("cp932", "日時,変電所の負荷データです"),
    ],
)
def test_code_page_is_found_from_one_line_among_many(encoding, line):
    content = "1;2\n" * 5000 + line
    assert decode(content.encode(encoding), file="f") == content


def test_a_legacy_byte_pasted_into_utf8_spoils_nothing():
    assert decode("Größe São\n".encode() + b"20 \xb0C", file="f") == "Größe São\n20 °C"


def test_encoding_is_used_when_given_but_a_mark_wins():
    assert decode("Wärme".encode("cp850"), file="f", encoding="cp850") == "Wärme"
    assert decode("Wärme".encode("utf-16"), file="f", encoding="cp850") == "Wärme"


@pytest.mark.parametrize("ending", [b"", b"\x1a", b"\x00\x00\x00", b"\x1a\r\n"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r", b"\r\r\n"])
def test_line_ends_and_end_of_file_marks(newline, ending):
    assert decode(b"a" + newline + b"b" + newline + ending, file="f") == "a\nb\n"


@pytest.mark.parametrize(
    ("data", "encoding", "said"),
    [
        (bytes(range(256)), None, "binary"),
        (b"PK\x03\x04abc", None, "binary"),
        (b"plain text \x00 more of it", None, "binary"),
        (b"W\xe4rme", "utf-8", "not valid utf-8"),
        (b"a", "ansi-ish", "not a text encoding"),
        (b"a", "base64", "not a text encoding"),
    ],
)
def test_refused_content(data, encoding, said):
    with pytest.raises(InputError, match=said):
        decode(data, file="f", encoding=encoding)


def test_unreadable_paths_name_the_cause(tmp_path, monkeypatch):
    (tmp_path / "site.csv").write_bytes(b"1\r\n2")
    assert read_text(tmp_path / "site.csv") == "1\n2"
    for name, said in [
        ("sight.csv", 'does not exist. Did you mean "site.csv"'),
        ("data/site.csv", "There is no folder"),
        (".", "is a folder"),
    ]:
        with pytest.raises(InputError, match=said):
            read_bytes(tmp_path / name)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 3)
    with pytest.raises(InputError, match="over the limit"):
        read_bytes(tmp_path / "site.csv")


def test_locked_file(tmp_path, monkeypatch):
    def locked(self):
        raise PermissionError

    (tmp_path / "site.csv").touch()
    monkeypatch.setattr(Path, "read_bytes", locked)
    with pytest.raises(InputError, match=r"no permission.*Excel"):
        read_bytes(tmp_path / "site.csv")
