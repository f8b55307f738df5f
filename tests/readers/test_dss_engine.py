"""The DSS reader against OpenDSS itself reading the same files."""

import shutil
import struct

import pytest

from cosim.engine.session import session
from cosim.readers.dss import read_model, vocabulary

FEEDER = """
new circuit.c 12.47 bus1=s
new linecode.thin r1=2 x1=1
new line.l1 s a
new line.l2 a b
new line.l3 b c
new line.l4 c d
new line.l5 a e
new load.d bus1=d kv=12.47 xfkva=900
new load.e 3 e 12.47 300 0.9
new energymeter.m line.l1 1 peakcurrent=[50 50 50]
set voltagebases=[12.47] tolerance=1e-10
"""


@pytest.fixture
def dss(tmp_path):
    engine = session()
    before = engine.dss.Basic.DataPath()
    (tmp_path / "model").mkdir()
    yield engine.dss
    engine.dss.Basic.DataPath(before)
    engine.run(["clear", "set defaultbasefrequency=60"])
    engine.owner = None


def both(tmp_path, text, measure):
    """`measure` after a plain compile, and after loading the script with the files gone."""
    engine, master = session(), tmp_path / "model" / "master.dss"
    master.write_text(text, encoding="utf-8")
    script = read_model(master)
    engine.run(["clear", "set defaultbasefrequency=60", f'compile "{master}"'])
    plain = measure()
    engine.dss.Basic.DataPath(str(tmp_path))
    shutil.rmtree(master.parent)
    engine.load(script)
    return plain, measure()


def load(tmp_path, text):
    master = tmp_path / "model" / "master.dss"
    master.write_text(text, encoding="utf-8")
    script = read_model(master)
    session().load(script)
    return script


def voltages(dss):
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def ask(dss, what):
    dss.Text.Command(f"? {what}")
    return dss.Text.Result()


def test_the_vocabulary_is_the_engines(dss):
    names, executive = vocabulary._engine(), dss.Executive
    commands = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
    options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
    assert (names["commands"].split(), names["options"].split()) == (commands, options)
    assert list(names["classes"]) == [kind.lower() for kind in dss.Basic.Classes()]
    session().run(["clear", "new circuit.c"])
    for kind, known in names["classes"].items():
        try:
            dss.Text.Command(f"new {kind}.{kind}")
        except session().error:  # a control without a target is refused, but is made
            assert dss.Element.Name().lower() == f"{kind}.{kind}"
        assert known.split() == [name.lower() for name in dss.Element.AllPropertyNames()]


@pytest.mark.parametrize(
    "body",
    [
        "calcv\nsolve loadmult=1.7",
        "calcv\nvar @k=(20 30 *)\ne load.e kw=@k,,pf=0.5\n~ 1\nline.l2.len=3\nm r=2",
        "calcv\nopen line.l5 2\nclose line.l5 2\ndisable load.d\nbatchedit line.l[12] length=4",
        "solve\nsetkvbase bus=a kvll=4",
        "solve\nsetkvbase e 11\nsetkvbase d 13\nsetloadandgenkv",
        "solve\nallocateloads",
        "solve\nestimate",
        "solve\nenergymeter.m.action=allocate",
        "solve\nset keeplist=[c]\nreduce",
        "solve\nremove line.l3 keepload=no",
        "calcv\nsolve\nremove line.l3 keepload=yes editstring='model=2'",
        "solve\nreconductor line1=l2 line2=l4 linecode=thin editstring='len=2'",
        "solve\nmakeposseq",
    ],
)
def test_the_voltages_are_those_of_a_plain_compile(dss, tmp_path, body):
    plain, ours = both(tmp_path, FEEDER + body, lambda: voltages(dss))
    assert ours == pytest.approx(plain, rel=1e-8)


@pytest.mark.parametrize(
    ("element", "given", "arrays"),
    [
        ("loadshape", "npts=3 mult=(file=t.csv col=2) action=normalize", "npts mult"),
        ("loadshape", "npts=9 csvfile=t.csv", "npts mult"),
        ("loadshape", "npts=2 interval=0 csvfile=t.csv", "hour mult interval"),
        ("loadshape", "npts=3 pqcsvfile=t.csv useactual=yes", "mult qmult pmax qmax"),
        ("loadshape", "npts=3 interval=0 pqcsvfile=t.csv", "hour mult qmult"),
        ("loadshape", "npts=3 interval=0 sngfile=t.sng", "hour mult"),
        ("loadshape", "npts=5 mult=(1 '2 3 +')", "npts mult"),
        ("tshape", "npts=3 interval=0 csvfile=t.csv", "hour temp interval"),
        ("priceshape", "npts=6 dblfile=t.dbl", "price"),
        ("xycurve", "npts=3 csvfile=t.csv", "xarray yarray"),
        ("xycurve", "npts=3 dblfile=t.dbl", "xarray yarray"),
        ("growthshape", "npts=3 csvfile=t.csv", "year mult"),
        ("spectrum", "numharm=3 csvfile=t.csv", "harmonic %mag angle"),
    ],
)
def test_curves_are_those_of_a_plain_compile(dss, tmp_path, element, given, arrays):
    values = (1, 0.25, 2, 0.5, 4, 0.75)
    (tmp_path / "model/t.csv").write_bytes(b"1,0.25,7\n2,0.5,8\n4,0.75,9\n")
    (tmp_path / "model/t.sng").write_bytes(struct.pack("<6f", *values))
    (tmp_path / "model/t.dbl").write_bytes(struct.pack("<6d", *values))
    plain, ours = both(
        tmp_path,
        f"new circuit.c\nnew {element}.x {given}",
        lambda: [ask(dss, f"{element}.x.{name}") for name in arrays.split()],
    )
    assert ours == plain
    assert all(plain)


def test_a_late_base_frequency_gives_the_circuit_that_was_meant(dss, tmp_path):
    load(tmp_path, f"set defaultbasefrequency=50\n{FEEDER}calcv")
    meant = voltages(dss)
    script = load(tmp_path, f"{FEEDER}set defaultbasefrequency=50\ncalcv")
    assert voltages(dss) == meant
    assert min(meant.values()) > 0.9
    assert dss.Solution.Frequency() == 50
    assert "before `new circuit`" in script.warnings[0]


def test_properties_of_other_versions_load(dss, tmp_path):
    load(
        tmp_path,
        FEEDER + "new pvsystem.p bus1=a pctpmpp=80 kvarlimit=30\n"
        "new storage.s bus1=a kvarlimit=12\n"
        "new invcontrol.i pvsystemlist=[p] vv_refreactivepower=VARMAX_VARS",
    )
    asked = ["pvsystem.p.%pmpp", "pvsystem.p.kvarmax", "storage.s.kvarmax"]
    assert [float(ask(dss, what)) for what in asked] == [80, 30, 12]
    assert ask(dss, "invcontrol.i.refreactivepower").lower() == "varmax"


def test_loading_and_solving_write_nothing(dss, tmp_path):
    dss.Basic.DataPath(str(tmp_path))
    load(
        tmp_path,
        FEEDER + "calcv\nset recorder=yes tracecontrol=yes demandinterval=yes querylog=yes log=y\n"
        "set datapath=out\nnew storage.s bus1=a debugtrace=yes\nenergymeter.m.action=save\n"
        "~ action=zonedump\nnew loadshape.s mult=(1 2) action=sngsave\nsolve mode=harmonics\n"
        "estimate\nrephase line.l2 phase=1\nexport voltages\nsave circuit\ndump\nclosedi",
    )
    assert min(voltages(dss).values()) > 0.9
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["master.dss", "model"]
