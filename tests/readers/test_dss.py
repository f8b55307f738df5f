"""Syntax, files and the allow-list of the DSS reader, without OpenDSS."""

import hashlib
import unicodedata

import pytest

from cosim.errors import InputError
from cosim.readers.dss import diagnostics, files, read_model, reader


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def read(write):
    return lambda body, *extra: read_model(write("master.dss", f"new circuit.c\n{body}"), *extra)


def texts(script):
    return [command.text for command in script.commands[1:]]


LOAD = "new load.a kw=1"


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("! c\n  // c\nNew Load.a kW=1 ! kw=2", [LOAD]),
        ("new load.a kw=1// c\n\x1a", [LOAD]),
        ("/* a\nsolve\n*/\n\t/*\nnew load.b\n x */\n/* one */\nnew load.a kw=1", [LOAD]),
        ("new load.a /* why */ kw=1", [LOAD]),
        ("new\tobject = load.a ,\xa0kw = 1,", [LOAD]),
        ('new "load.a b!" bus1="x//y" kw=(1 2 +)', ['new "load.a b!" bus1="x//y" kw=(1 2 +)']),
        ("new load.a kv={1} kw='2' pf=[1]", ["new load.a kv={1} kw='2' pf=[1]"]),
        (
            "n load.a 1 b 0.4 stat=fixed 2",
            ["new load.a phases=1 bus1=b kv=0.4 status=fixed class=2"],
        ),
        (f"{LOAD}\n~ kv=2\nMore kv=3\nm kv=4\n~kv=5", [LOAD, *(f"~ kv={n}" for n in range(2, 6))]),
        (f"{LOAD}\nLoad.A.kw=2 .9", [LOAD, "edit load.a kw=2 pf=.9"]),
        (f"{LOAD}\na.kw=2\nkv=3", [LOAD, "edit load.a kw=2", "edit load.a kv=3"]),
        (f"{LOAD}\nselect vsource.source\n~ pu=1", [LOAD, "edit vsource.source pu=1"]),
        (f"{LOAD}\n? vsource.source.pu\n~ pu=1", [LOAD, "edit vsource.source pu=1"]),
        (f"{LOAD}\nset object=vsource.source\n~ pu=1", [LOAD, "edit vsource.source pu=1"]),
        ("var @n=load.a @K=1\nnew @n kw=@k", [LOAD]),
        ("var @b=x @k=(2 3 *)\nnew load.a bus1=@b.1 kw=@k", ["new load.a bus1=x.1 kw=(2 3 *)"]),
        ("var @a=2\nvar @b=@a\nvar @a=3\nset voltageb=[@a,@b]", ["set voltagebases=[3,2]"]),
        ("new load.Müller bus1=Süd", ["new load.Müller bus1=Süd"]),
        ("new pvsystem2.p pctpmpp=5 kvarlimit=3", ["new pvsystem.p %pmpp=5 kvarmax=3"]),
        ("new generator.g usermodel=none", ["new generator.g"]),
        ("solve mode=daily loadmult=0.5 number=24", ["set loadmult=0.5"]),
        ("calcv", ["calcvoltagebases"]),
    ],
)
def test_syntax(read, body, expected):
    script = read(body)
    assert texts(script) == expected
    assert not script.warnings


@pytest.mark.parametrize(
    ("body", "gist"),
    [
        ("sovle", 'Did you mean "solve"'),
        ("set lodmult=1", '"loadmult"'),
        ("new lod.a\n~ kw=1", '"load"'),
        ("new load.a kww=1", '"kw"'),
        ("new load a", "class and name"),
        ("new load.a kw=2,5", "decimal point"),
        ("new load.a like=b 3", "belongs to no property"),
        ("new WindGen.w kw=5\n~ kv=1", "Replace it with a Generator"),
        ("DOS dir", "starts a program"),
        ("new generator.g userm=x.dll", "Remove usermodel"),
        ("new generator.g shaftmodel=x.dll", "Remove shaftmodel"),
        ("new storage.s dynadll=x.dll", "Remove dynadll"),
        ("new generator.g d=1 x.dll", "Remove usermodel"),
        ("batchedit pvsystem..* usermodel=x.dll", "Remove usermodel"),
        ("batchedit load..* kw=1 where kw>2", "no `where`"),
        ("new circuit.again", "Put `clear` before it"),
        ("new load.a kw=@result", "does not run"),
        ("var x=1", "does not start with @"),
        ("var @a=(@a @a) @b=@a", "without end"),
        ("set defaultbasefrequency=x", "not a frequency"),
        ("redirect", "names no file"),
        ("redirect mastr.dss", 'Did you mean "master.dss"'),
        ("redirect MASTER.dss", "master.dss -> master.dss"),
    ],
)
def test_an_error_names_its_line_and_remedy(read, tmp_path, body, gist):
    with pytest.raises(InputError) as caught:
        read(body)
    (problem,) = caught.value.problems
    assert (problem.file, problem.key) == (str(tmp_path / "master.dss"), "line 2")
    assert gist in str(problem)


@pytest.mark.parametrize(
    ("body", "expected", "gist"),
    [
        (f"{LOAD},,pf=1", [LOAD], "ignore the rest"),
        ("new load.a kw=(1", ["new load.a kw=(1)"], "never closed"),
        (f"/*\n{LOAD}", [], "rest of the file"),
        (f"/* c */ {LOAD}", [], "after */"),
        (f"{LOAD}\nnew load.A kw=2", [LOAD, "edit load.A kw=2"], "defined again"),
        ("edit load.typo kw=2", ["edit load.typo kw=2"], "not defined"),
        ("open line.typo 1", ["open line.typo 1"], "not defined"),
        ("edit circuit.c pu=1", [], "Vsource.source"),
        ("new load.a bus1=@b", ["new load.a bus1=@b"], "has no value"),
        ("cd nowhere", [], "no folder"),
        ("buscoords none.csv", [], '"none.csv" does not exist'),
        ("setbusxy a 1", [], "incomplete"),
        (
            "new load.a\nnew load.b like=a\n~ kw=2",
            ["new load.a", "new load.b like=a", "edit load.a kw=2"],
            "edits load.a, not load.b",
        ),
    ],
)
def test_a_doubtful_line_is_warned_of(read, body, expected, gist):
    script = read(body)
    (warning,) = script.warnings
    assert gist in warning
    assert "master.dss: line " in warning
    assert texts(script) == expected


def test_many_warnings_of_a_kind_are_counted(read):
    script = read("\n".join(f"disable load.x{n}" for n in range(12)))
    assert len(script.warnings) == diagnostics.MAX_WARNINGS_OF_A_KIND + 1
    assert script.warnings[-1].startswith("7 more lines")


def test_a_run_script_loads_the_circuit_and_lists_the_rest(write):
    write("m/feeder.dss", f"clear\nnew circuit.c\n{LOAD}")
    output = ["Solve", "sh voltages", "plot profile", "Export v", "sa circuit", "dump", "quit"]
    script = read_model(write("run.dss", "\n".join(["compile (m/feeder.dss)", *output, "clear"])))
    assert texts(script) == [LOAD]
    assert [(c.text, c.line) for c in script.skipped] == [
        (text, line) for line, text in enumerate([*output, "clear"], 2)
    ]
    assert script.commands[1].file.endswith("feeder.dss")
    assert script.commands[1].line == 3


def test_options_and_properties_that_write_are_dropped(read):
    script = read(
        "set edi=notepad loadmult=2 demand=true recorder=y trace=y log=y querylog=y\n"
        "new storage.s debug=yes kw=1\nnew loadshape.s action=dblsave\nnew swtcontrol.s action=o"
    )
    assert texts(script) == [
        "set loadmult=2",
        "new storage.s kw=1",
        "new loadshape.s",
        "new swtcontrol.s action=o",
    ]
    assert [command.text for command in script.skipped] == [
        "set editor=notepad demandinterval=true recorder=y tracecontrol=y log=y querylog=y",
        "edit storage.s debugtrace=yes",
        "edit loadshape.s action=dblsave",
    ]


def test_a_mode_that_chooses_shapes_is_not_called_skipped(read):
    script = read("set mode=yearly\nset mode=duty number=9\nset mode=harmonics")
    assert [command.text for command in script.skipped] == ["set number=9", "set mode=harmonics"]


def test_clear_discards_the_circuit_but_not_the_frequency(read):
    script = read("set defaultb=50\nnew load.old\nsetbusxy a 1 2\nclear\nnew circuit.d")
    assert [c.text for c in script.commands] == ["set defaultbasefrequency=50", "new circuit.d"]
    assert not script.coordinates
    assert "discards" in script.warnings[-1]


def test_a_model_needs_a_circuit(write, tmp_path):
    with pytest.raises(InputError, match="no `new circuit`"):
        read_model(write("loads.dss", LOAD))
    with pytest.raises(InputError, match="none comes before it"):
        read_model(write("loads.dss", "~ kw=1"))
    with pytest.raises(InputError, match="does not exist"):
        read_model(tmp_path / "absent.dss")


@pytest.mark.parametrize(
    "name",
    [
        r'"SUB DIR\RÉSEAU.DSS"',
        "(sub dir/réseau)",
        r"sub dir\réseau.dss",
        r"'.\other\..\sub dir\réseau.dss'",
        unicodedata.normalize("NFD", '"sub dir/réseau.dss"'),
    ],
)
def test_a_redirect_is_found_however_it_is_written(write, read, name):
    write("Sub Dir/Réseau.dss", r"redirect ..\other\load.txt")
    write("other/Load.TXT", LOAD.encode("utf-16-le"))
    script = read(f"redirect {name}")
    assert texts(script) == [LOAD]
    assert set(script.hashes) == {"master.dss", "Sub Dir/Réseau.dss", "other/Load.TXT"}
    assert script.hashes["other/Load.TXT"] == hashlib.sha256(LOAD.encode("utf-16-le")).hexdigest()


@pytest.mark.parametrize(
    ("first", "found"),
    [
        ("redirect sub/empty.dss", "top"),
        ("compile sub/empty.dss", "sub"),
        ("cd SUB", "sub"),
        ('set datapath="sub\\"', "sub"),
    ],
)
def test_what_changes_the_folder(write, read, first, found):
    write("sub/empty.dss", "")
    write("x.dss", "new load.top")
    write("sub/x.dss", "new load.sub")
    assert texts(read(f"{first}\nredirect x.dss")) == [f"new load.{found}"]


@pytest.mark.parametrize(
    ("path", "found"),
    [
        (r"Q:\Old\Data\x.dss", "data"),
        (r"Q:\Old\x.dss", "beside"),
        (r"Q:\Old\Common\x.dss", "common"),
        (r"Q:\Old\Feeder\x.dss", "beside"),
    ],
)
def test_a_path_from_another_machine(write, path, found):
    write("feeder/data/x.dss", "new load.data")
    write("feeder/x.dss", "new load.beside")
    write("common/x.dss", "new load.common")
    script = read_model(write("feeder/m.dss", f"new circuit.c\nredirect {path}"))
    assert texts(script) == [f"new load.{found}"]
    assert "not on this machine" in script.warnings[0]


def test_an_absolute_path_that_exists_is_used(write, read):
    script = read(f'redirect "{write("far/x.dss", LOAD)}"')
    assert (texts(script), script.warnings) == ([LOAD], ())


def test_all_missing_files_are_reported_together(write, read):
    inner = write("inner.dss", "\nredirect b.dss\nnew loadshape.s\n~ mult=(file=c.csv)")
    with pytest.raises(InputError) as caught:
        read("redirect a.dss\nredirect inner.dss")
    assert [(p.file == str(inner), p.key, p.message) for p in caught.value.problems] == [
        (False, "line 2", 'the file "a.dss" does not exist'),
        (True, "line 2", 'the file "b.dss" does not exist'),
        (True, "line 4", 'the file "c.csv" does not exist'),
    ]


def test_the_depth_limit(write, read):
    for depth in range(reader.MAX_DEPTH):
        write(f"{depth}.dss", f"redirect {depth + 1}.dss")
    write(f"{reader.MAX_DEPTH}.dss", LOAD)
    assert texts(read("redirect 1.dss")) == [LOAD]
    with pytest.raises(InputError, match="nested more than 32 deep"):
        read("redirect 0.dss")


@pytest.mark.parametrize(
    ("module", "limit", "gist"),
    [
        (reader, "MAX_COMMANDS", "more than 20 commands"),
        (files, "MAX_FILE_READS", "more than 20 times"),
        (files, "MAX_TOTAL_BYTES", "add up to more than"),
        (diagnostics, "MAX_PROBLEMS", "stopped after 20 problems"),
    ],
)
def test_the_size_limits(write, read, monkeypatch, module, limit, gist):
    monkeypatch.setattr(module, limit, 20)
    write("a.dss", "redirect b.dss\n" * 9)
    write("b.dss", "\n".join(["nonsense"] * 25) if module is diagnostics else "solve")
    with pytest.raises(InputError, match=gist):
        read("redirect a.dss\n" * 3)


def test_extra_commands_pass_the_same_filter(write, read):
    source = str(write("study/s.toml", ""))
    write("study/more.dss", LOAD)
    script = read("", ["redirect more.dss", "show taps\nset year=1", "load.a.kw=2"], source)
    assert script.commands[2:] == (("set year=1", source, 2), ("edit load.a kw=2", source, 3))
    assert script.skipped == (("show taps", source, 2),)
    with pytest.raises(InputError, match=r"s\.toml: line 2: DOScmd"):
        read("", ["", "doscmd dir"], source)


def test_coordinates(write, read):
    write("xy.csv", "Bus,X,Y\n// c\nA, 1.5, 2\n\nb\t3 4 ! c\nbad,1\n")
    write("ll.csv", "c;48,5;11,25\n")
    script = read("buscoords XY.csv\nlatlongcoords ll.csv\nsetbusxy D y=8 x=7")
    assert script.coordinates == {"a": (1.5, 2), "b": (3, 4), "c": (11.25, 48.5), "d": (7, 8)}
    assert texts(script) == []
    assert "the first on line 6" in script.warnings[0]
