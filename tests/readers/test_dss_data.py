"""Data files and curves, as the DSS reader writes them into commands."""

import struct

import pytest

from cosim.errors import InputError
from cosim.readers.dss import read_model

MULT = "mult=(file=d.csv)"


@pytest.fixture
def read(tmp_path):
    def read(body, data=""):
        (tmp_path / "d.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        (tmp_path / "m.dss").write_text(f"new circuit.c\n{body}", encoding="utf-8")
        return read_model(tmp_path / "m.dss")

    return read


@pytest.mark.parametrize(
    ("given", "data", "warning"),
    [
        (MULT, "\ufeff0.5\r\n2.5\r\n1\r\n\r\n", ""),
        (MULT, "0.5\n2.5\n1".encode("utf-16"), ""),
        (MULT, "! note\n0.5,\n2.5, ! peak\n1,", ""),
        (MULT, "Feeder 7\n\nkW\n0.5\n2.5\n1", "header"),
        (MULT, "0,5\n2,5\n1", "decimal marks"),
        (MULT, "0,50\n2,50\n1,00", "decimal marks"),
        (MULT, '"0,5"\n"2,5"\n"1,0"', "decimal marks"),
        (MULT, "0.5\n\n2.5\n\n1", "blank lines"),
        (f"npts=3 {MULT}", "0.5\n\n2.5\n1", "blank lines"),
        (f"npts=3 {MULT}", "0.5\n2.5\n1\n9", "only the first 3"),
        (f"npts=24 {MULT}", "0.5\n2.5\n1", "not after 24"),
        (f"{MULT} npts=3", "0.5\n2.5\n1", ""),
        (f"{MULT}\n~ npts=(6 2 /)", "0.5\n2.5\n1", ""),
        ("csvfile=d.csv", "0.5,7\n2.5,8\n1,9", "more columns"),
        ("pmult=(file=d.csv, col=2, header=yes)", "1,2\n1,0.5\n2,2.5\n3,1", ""),
        ("mult=(file=d.csv header=yes)", "# kW\n0.5\n2.5\n1", ""),
        ("mult=(file=d.csv 2)", "1.1.20 0:00;0,5\n1.1.20 1:00;2,5\n1.1.20 2:00;1", "decimal marks"),
        ("mult=[file='D.CSV' column=2]", "1\t0,5\n2\t2,5\n3\t1", "decimal marks"),
        ("mult=(sng=d.csv)", struct.pack("<3f", 0.5, 2.5, 1), ""),
        ("memorymapping=yes dblfile=d.csv", struct.pack("<3d", 0.5, 2.5, 1), ""),
    ],
)
def test_every_form_gives_the_same_shape(read, given, data, warning):
    script = read(f"new loadshape.s {given}", data)
    assert [c.text for c in script.commands[1:]] == ["new loadshape.s npts=3 mult=[0.5 2.5 1.0]"]
    assert [warning in text for text in script.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("given", "data", "gist"),
    [
        (MULT, "1\n2\n\n3", "d.csv: line 3: this line is blank"),
        (MULT, "1\nn/a\n3", 'd.csv: line 2: "n/a" is not a number'),
        (MULT, "nan\n2\n3", 'd.csv: line 1: "nan" is not a number'),
        (MULT, "1.2.3\n2\n3", "d.csv: line 1"),
        (MULT, "1,5\n2,7\n3,4", "decimal comma, or two columns"),
        (MULT, "950\n1,250", "decimals or thousands"),
        (MULT, "kW\n", "no numbers"),
        (MULT, b"PK\x03\x04", "binary data"),
        ("mult=(file=d.csv col=2)", "1,2\n3\n4,5", "line 2: column 2 is empty"),
        ("mult=(file=d.csv col=0)", "1", "not a column number"),
        ("sngfile=d.csv", "1.5\n2.5\n3.5\n", "4-byte numbers"),
        ("dblfile=d.csv", b"\x00" * 12, "8-byte numbers"),
        ("mult=(0,5 0,7 1)", "", "decimal commas"),
        ("mult=(1,,2)", "", "an empty value"),
        ("mult=(1 x)", "", "not a number"),
        ("npts=-1", "", "not a number from 0"),
        ("mult=(1 2) qmult=(1 2)\n~ npts=3 mult=(1 2 3)", "", "its qmult has 2"),
    ],
)
def test_a_doubtful_shape_is_refused(read, given, data, gist):
    with pytest.raises(InputError) as caught:
        read(f"new loadshape.s {given}", data)
    assert gist in str(caught.value)


@pytest.mark.parametrize(
    ("body", "data", "expected"),
    [
        (
            "new loadshape.s csvfile=d.csv interval=0",
            "1,5",
            "npts=1 hour=[1.0] mult=[5.0] interval=0",
        ),
        ("new xycurve.s points=[0,1 2,3]", "", "npts=2 xarray=[0 2] yarray=[1 3]"),
        ("new tcc_curve.s c_array=(1 2) t_array=(4 3)", "", "npts=2 c_array=[1 2] t_array=[4 3]"),
        ("new loadshape.s mult=(1) like=default npts=1", "", "like=default npts=1 mult=[1]"),
        ("new energymeter.s zonelist=(file=d.csv)", "line.a\n\nline.b", "zonelist=[line.a line.b]"),
        ("new xfmrcode.s kvs=(file=d.csv)", "11\n0.4", "kvs=[11.0 0.4]"),
        ("new linecode.s rmatrix=(file=d.csv)", "1\n2,3", "rmatrix=[1 | 2 3]"),
        ("set voltagebases=(file=d.csv)", "11\n0.4", "voltagebases=[11.0 0.4]"),
        ("batchedit loadshape.^def mult=(1 2) npts=2", "", "loadshape.default npts=2 mult=[1 2]"),
    ],
)
def test_other_arrays(read, body, data, expected):
    script = read(body, data)
    assert script.commands[-1].text.endswith(f" {expected}")
    assert not script.warnings


def test_a_short_list_is_warned_of(read):
    script = read("new loadshape.s npts=4 mult=(1 2)")
    assert script.commands[-1].text == "new loadshape.s npts=4 mult=[1 2]"
    assert "the last 2 of its 4 points are 0" in script.warnings[0]


def test_a_decimal_comma_in_the_first_row_alone_is_seen(read):
    script = read("new loadshape.s mult=(file=d.csv col=2)", "1\t0,5\n2\t1")
    assert script.commands[-1].text.endswith("mult=[0.5 1.0]")
