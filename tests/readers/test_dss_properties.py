"""What holds for any model that the DSS reader is given."""

import contextlib
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.errors import InputError
from cosim.model.dss_text import split
from cosim.readers.dss import read_model, syntax, vocabulary

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

MODEL = [
    "new circuit.réseau basekv=11",
    "~ pu=1.02",
    "new loadshape.day mult=(1 2 3)",
    "~ npts=3",
    'new line.l1 sourcebus "süd 1" length=(1 2 /)',
    "var @kw=5",
    "new load.café bus1=b kw=@kw daily=day",
    "load.café.pf=0.9",
    "solve loadmult=2",
    "calcv",
]
BUILDING = {"new", "edit", "~", "batchedit", "set", "open", "close", "enable", "disable"}
BUILDING |= {"calcvoltagebases", "makebuslist", "reprocessbuses", "allocateloads", "makeposseq"}
BUILDING |= {"reconductor", "setkvbase", "setloadandgenkv", "reduce", "remove", "_solvenocontrol"}
UNSAFE = {"debugtrace", "usermodel", "shaftmodel", "dynadll", "csvfile", "sngfile", "dblfile"}
UNSAFE |= {"editor", "recorder", "log", "demandinterval", "datapath"}

starts = st.sampled_from(
    [
        *("new generator.g", "new loadshape.s", "new xycurve.x", "edit storage.s", "~", "set"),
        *("batchedit loadshape.", "solve", "redirect", "buscoords", "cd", "var", "remove", ""),
    ]
)
pieces = st.sampled_from(
    [
        *" =,!()[]{}\"'@\\/.*\t\n\x00|",
        *(" npts=", " mult=", " points=", "(file=d", " col=", " csvfile=d", " sngfile=d", "/*"),
        *(" de=y", " user=", " editor=", " interval=0", " like=", " @a=", "@a", "C:", "1", "2 3"),
    ]
)
lines = st.builds(
    lambda start, rest: f"{start} {''.join(rest)}",
    starts,
    st.lists(pieces | st.text(max_size=2), max_size=6),
)


def read(files, extra=()):
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        return read_model(Path(folder, "m.dss"), extra)


def lowered(script):
    return [command.text.lower() for command in script.commands]


@seeded
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from(["", " ! note", "\t// note", "\n  /* solve\nshow */", "\n"]),
    st.sets(st.integers(1, len(MODEL) - 1)),
    st.sampled_from(["", "\x1a"]),
)
def test_the_form_of_the_files_changes_nothing(encoding, ending, case, comment, cuts, mark):
    edges = [0, *sorted(cuts), len(MODEL)]
    files = {}
    for index, start in enumerate(edges[:-1]):
        body = MODEL[start : edges[index + 1]]
        body += [rf"redirect .\part{index + 1}"] if index < len(cuts) else []
        text = case("".join(f"{line}{comment}\n" for line in body)).replace("\n", ending) + mark
        files[f"part{index}.dss" if index else "m.dss"] = text.encode(encoding)
    script = read(files)
    assert lowered(script) == lowered(read({"m.dss": "\n".join(MODEL).encode()}))
    assert not script.warnings


@settings(seeded, max_examples=300)
@given(st.lists(lines, max_size=3), st.text('0123,;. \t\n-ex"', max_size=12), st.booleans())
def test_any_text_gives_a_harmless_script_or_an_input_error(body, data, as_extra):
    text = "\n".join(["new circuit.c", *([] if as_extra else body)])
    with contextlib.suppress(InputError):
        script = read({"m.dss": text.encode(), "d": data.encode()}, body if as_extra else ())
        for command in script.commands:
            verb, *params = split(command.text)
            assert verb.value in BUILDING
            assert not UNSAFE & {param.name for param in params}
            assert not {"\n", "\x00"} & set(command.text)


@seeded
@given(st.binary(max_size=40))
def test_any_bytes_give_a_script_or_an_input_error(data):
    with contextlib.suppress(InputError):
        assert read({"m.dss": b"new circuit.c\n" + data}).commands


def test_no_abbreviation_of_any_command_lets_output_through():
    verbs = {name[:n] for name in vocabulary.commands().names for n in (1, 2, 3, 4, len(name))}
    kept = set()
    for verb in verbs:
        with contextlib.suppress(InputError):
            script = read({"m.dss": f"new circuit.c\n{verb.upper()}".encode()})
            kept |= {command.text.split()[0] for command in script.commands}
    assert {"new", "reduce"} <= kept <= BUILDING


@seeded
@given(st.text("ab ,=!/*()[]\"'", min_size=1))
def test_a_quoted_value_reads_back_whole(value):
    (param,) = split(f"name={syntax.quoted(value)}")
    assert param.value == value


@seeded
@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.booleans(),
)
def test_a_column_is_read_exactly(values, marks, header):
    separator, decimal = marks
    rows = [f"{n}{separator}{v:.17e}".replace(".", decimal) for n, v in enumerate(values)]
    data = "\n".join([f"hour{separator}kw"] * header + rows)
    model = b"new circuit.c\nnew loadshape.s mult=(file=d col=2)"
    text = read({"m.dss": model, "d": data.encode()}).commands[-1].text
    assert [float(word) for word in split(text)[-1].value.split()] == values
