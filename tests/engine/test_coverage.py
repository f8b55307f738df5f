"""Everything that the engine knows is honoured, or gets a warning or a refusal by name."""

import json
import re
from collections import Counter
from functools import cache

import pytest

import cosim
from circuits import LOAD, SOURCE, scenario_for
from cosim.engine.session import session
from cosim.engine.survey.coverage import table
from cosim.readers.dss import read_model
from support import study, write

CURVES = {"loadshape", "tshape", "priceshape", "xycurve", "growthshape", "tcc_curve", "spectrum"}
CURVES |= {"dynamicexp"}
STATE_OR_TIME = re.compile(
    r"state|status|normal$(?<!kvanormal)|action|^taps?$|tapnum|stored|fuel|^lock|^reset|time"
    r"|curve|dutystart|seasontarget"
)


@cache
def engine_classes():
    """Each class's properties, by the engine's own account."""
    util = session().dss._api_util
    schema = json.loads(util.get_string(util.lib.DSS_ExtractSchema(util.ffi.NULL, False)))
    return {kind["name"].lower(): kind["properties"] for kind in schema["classes"]}


def listed(part):
    groups = table()[part].values()
    return [
        name for names in groups for name in (names.split() if isinstance(names, str) else names)
    ]


def test_every_class_is_classified_once():
    assert Counter(listed("classes")) == Counter(engine_classes().keys())


def test_every_option_is_classified_once():
    executive = session().dss.Executive
    options = [executive.Option(number + 1).lower() for number in range(executive.NumOptions())]
    assert Counter(listed("options")) == Counter(options)


def test_every_property_that_names_a_shape_a_curve_or_a_state_is_classified_once():
    found = [
        f"{kind}.{name}"
        for kind, properties in engine_classes().items()
        for one in properties
        if STATE_OR_TIME.search(name := one["name"].lower().replace("pct", "%"))
        or ("ObjectRef" in one["type"] and one["params"][1].lower() in CURVES)
    ]
    names = listed("properties")
    found = {f"*.{short}" if f"*.{(short := n.partition('.')[2])}" in names else n for n in found}
    assert Counter(names) == Counter(found)


def test_the_reader_skips_by_name_the_options_that_are_said_to_be_skipped(tmp_path):
    options = table()["options"]
    apart = {"element", "object", "datapath"}  # These choose what later lines refer to.
    for group, names in options.items():
        names = [name for name in names.split() if name not in apart]
        master = write(tmp_path, SOURCE + "\n".join(f"set {name}=60" for name in names), "m.dss")
        skipped = [command.text for command in read_model(master).skipped]
        assert skipped == [f"set {name}=60" for name in names if group == "skipped"]


EXAMPLES = {
    "fault": "bus1=b.1 r=1000",
    "indmach012": "bus1=b kv=12.47 kw=100 kva=150",
    "vccs": "bus1=b.1 phases=1 prated=3000 vrated=7200",
    "upfc": "bus1=b.1 bus2=u.1 phases=1 refkv=7.2 mode=0",
    "upfccontrol": "",
    "vsconverter": "bus1=b.1.2.3.4 kvac=12.47 kvdc=20 rac=1e4 xac=1e4",
    "gicsource": "volts=0",
    "gicline": "bus1=b bus2=g r=1",
    "gictransformer": "bush=b busnh=b.4.4.4 r1=1e5",
    "espvlcontrol": "element=line.l1",
    "load.cvrcurve": "bus1=b kv=12.47 model=4 cvrcurve=default",
    "generator.dutystart": "bus1=b kv=12.47 dutystart=3",
    "pvsystem.dutystart": "bus1=b kv=12.47 dutystart=3",
    "storagecontroller.seasontargets": "element=line.l1 seasons=2 seasontargets=[1 2]",
    "storagecontroller.seasontargetslow": "element=line.l1 seasons=2 seasontargetslow=[1 2]",
}


def said_of(folder, dss):
    try:
        return " ".join(study(folder, scenario_for(folder, LOAD + dss)).warnings)
    except cosim.InputError as error:
        return f"refused: {error}"


@pytest.mark.parametrize(
    "key",
    [
        *table()["classes"]["warned"],
        *table()["classes"]["refused"],
        *table()["properties"]["warned"],
    ],
)
def test_what_is_not_honoured_is_named(tmp_path, key):
    kind, _, name = key.partition(".")
    fleet = "new storage.s bus1=b kv=12.47\n" * (kind == "storagecontroller")
    said = said_of(tmp_path, f"{fleet}new {kind}.l2 {EXAMPLES[key]}")
    assert (f"{name} of {kind}.l2" if name else f"{kind}.l2") in said
    assert said.startswith("refused") == (kind in table()["classes"]["refused"])


def test_defaults_raise_no_warning(tmp_path):
    dss = "new storage.s bus1=b kv=12.47\nnew storagecontroller.c element=line.l1\n"
    assert "not followed" not in said_of(tmp_path, dss + "new generator.g bus1=b kv=12.47")


@pytest.mark.parametrize(
    ("dss", "words"),
    [
        ("set loadmodel=admittance", "loadmodel=admittance"),
        ("set frequency=50", "solved at 50 Hz"),
        ("set basefrequency=50", "solved at 50 Hz"),
        ("new tshape.t npts=1 temp=[9]\nedit tshape.t npts=3 temp=[1 2 3]", "tshape.t grows"),
        ("set cktmodel=positive", "cktmodel=positive"),
        ("new generator.cosim_slot0 bus1=b kv=12.47", "generator.cosim_slot0"),
    ],
)
def test_what_a_study_can_t_keep_is_named(tmp_path, dss, words):
    assert words in said_of(tmp_path, dss)
