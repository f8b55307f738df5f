"""A long load shape that goes to OpenDSS as an array gives the circuit that its text would."""

import numpy as np
import pytest
from opendssdirect import dss

from cosim.engine.session import long_shape, session
from cosim.model.study import Command, Script

POINTS = 2000
KW, KVAR = (
    " ".join(f"{value:.6f}" for value in np.random.default_rng(seed).uniform(1, 9, POINTS))
    for seed in (1, 2)
)


def seen(engine):
    engine.Loads.Name("a")
    engine.LoadShape.Name("s")
    shape = engine.LoadShape
    return [engine.Loads.kW(), engine.Loads.kvar(), *shape.PMult(), *shape.QMult()]


@pytest.mark.parametrize("before_circuit", [False, True])
@pytest.mark.parametrize(
    ("shape", "as_array"),
    [
        (f"npts={POINTS} minterval=15 mult=[{KW}]", True),
        (f"npts={POINTS} interval=1 pmult=[{KW}] qmult=[{KVAR}] useactual=yes", True),
        (f"npts={POINTS} mult=[{KW}] useactual=yes", True),
        (f"useactual=yes npts={POINTS} mult=[{KW}]", False),
        (f"npts={POINTS} mult=[{KW}] qmult=[{KVAR}] action=normalize", True),
        (f"npts={POINTS - 5} mult=[{KW}] useactual=yes", False),
    ],
    ids=["plain", "kw and kvar", "kw", "another order", "normalised", "too many points"],
)
def test_a_long_shape_is_as_plain_opendss_reads_it(shape, as_array, before_circuit):
    commands = ["new circuit.c basekv=0.4", "new load.a bus1=sourcebus kv=0.4 kw=1 yearly=s"]
    commands.insert(0 if before_circuit else 1, shape := f"new loadshape.s {shape}")
    for command in ["clear", *commands]:
        dss(command)
    session().load(Script(tuple(Command(text, "model.dss", 1) for text in commands)))

    assert bool(long_shape(shape)) == as_array
    assert seen(session().dss) == pytest.approx(seen(dss), rel=1e-12)
