import pytest

from cosim.errors import InputError
from cosim.readers.toml_file import read_toml


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "s.toml").write_bytes(text.encode(encoding))
        return read_toml(tmp_path / "s.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_notepad_files(read, encoding):
    assert read('name = "Süd"\r\n[a]\r\nb = 1\r\n', encoding) == {"name": "Süd", "a": {"b": 1}}


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("name = “a”", "straight quotes"),
        ("scale = 0,95", "decimal point"),
        ("pv = { scale = 0,95 }", "decimal point"),
        ("scale = .5", "0.5"),
        ("soc = 95%", "fraction"),
        ("kw = 500 kW", "number alone"),
        ("kw = −5", "plain minus"),
        ("kw\u00a0= 5", "special space"),
        ("file = site.csv", 'Write "site.csv"'),
        ("on = True", "lower case"),
        ("date = 21.06.2024", "2024-06-21"),
        ("from = 17:00", '"17:00"'),
        ("bus = 007", "starts with 0"),
        ("kw =", "value is missing"),
        ("kw: 5", "key = value"),
        ("max kw = 5", "space in it"),
        ("// note", "with #"),
        ('name = "a', "closing quote"),
        ("first = 2", "set twice"),
        ("[pv", "closing bracket"),
        ("kw = [1 2]", "lacks a comma"),
        ("?", "not valid TOML"),
    ],
)
def test_syntax_errors_name_the_line_and_the_fix(read, line, said):
    with pytest.raises(InputError) as caught:
        read(f"first = 1 # “fine” 0,5\n\n{line}\nlast = 1\n")
    assert caught.value.problems[0].key == "line 3"
    assert said in str(caught.value)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        (r"C:\Users\me\site.csv", "C:/Users/me/site.csv"),
        (r"data\new.csv", "data/new.csv"),
        (r"data\table", "data/table"),
        (r"..\feeders\base.dss", "../feeders/base.dss"),
        (r"\\server\runs\b.dss", "//server/runs/b.dss"),
        ("C:\\runs\\", "C:/runs/"),
    ],
)
def test_windows_path_in_double_quotes(read, written, shown):
    with pytest.raises(InputError) as caught:
        read(f'# don\'t\npv = {{ file = "{written}", column = "PV" }}')
    assert caught.value.problems[0].key == "line 2"
    assert f'"{shown}"' in str(caught.value)
    assert f"'{written}'" in str(caught.value)


def test_backslashes_that_are_meant(read):
    text = r"""
    a = 'data\new.csv'  # "data\new.csv"
    b = "data\\new.csv"
    c = "two\nlines with a \"quote\""
    file = "S\u00fcd.csv"
    """
    assert read(text) == {
        "a": "data\\new.csv",
        "b": "data\\new.csv",
        "c": 'two\nlines with a "quote"',
        "file": "Süd.csv",
    }


def test_deep_nesting_is_refused(read):
    with pytest.raises(InputError, match="nested too deeply"):
        read("a = " + "[" * 3000 + "]" * 3000)
