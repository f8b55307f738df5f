"""Each kind of measure on each kind of place, held to physics. COSIM_TEST_CASES runs more seeds."""

import math
import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import opender
import pytest

import cosim
from cosim.replay.cases import Cases
from cosim.replay.replay import Replay
from cosim.replay.solvers import Batch
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import study, write

SEEDS = range(int(os.environ.get("COSIM_TEST_CASES", "2")))
SQRT3, KVA, KM = math.sqrt(3), 150, 0.1


class Wiring(NamedTuple):
    transformer: str
    nodes: str
    """Of the line's conductors."""
    unit: str
    """How a load or a PVSystem connects at bus b."""
    unit_kv: float
    added_at: str
    """The same place under [[pv]]."""
    amps_per_kva: float
    carrying: int
    """How many conductors carry that current."""
    returns_by_earth: bool = False
    takes_regulator: bool = False


WYE = "phases=3 buses=[src a] conns=[delta wye] kvs=[11 0.4] xhl=1"
NEUTRAL = WYE.replace(" a]", " a.1.2.3.4]") + "\nnew reactor.e phases=1 bus1=a.4 bus2=a.0 r=2 x=0"
DELTA = "phases=3 buses=[src a] conns=[delta delta] kvs=[11 0.4] xhl=1"
SPLIT = "phases=1 windings=3 buses=[src.1 a.1.0 a.0.2] kvs=[6.351 0.12 0.12] xhl=1 xht=1 xlt=0.7"
LEG_KV = 0.4 / SQRT3
WIRINGS = {
    "three phases": Wiring(WYE, "1.2.3", "bus1=b", 0.4, "b", 1 / 0.4 / SQRT3, 3, False, True),
    "two phases": Wiring(WYE, "3.1", "phases=2 bus1=b.3.1", 0.4, "b", 0.5 / LEG_KV, 2, True, True),
    "one phase": Wiring(WYE, "2", "phases=1 bus1=b.2", LEG_KV, "b", 1 / LEG_KV, 1, True, True),
    "delta": Wiring(DELTA, "1.2.3", "conn=delta bus1=b", 0.4, "b", 1 / 0.4 / SQRT3, 3),
    "two wires": Wiring(DELTA, "2.3", "phases=1 conn=delta bus1=b.2.3", 0.4, "b", 1 / 0.4, 2),
    "split phase": Wiring(SPLIT, "1.2", "phases=1 bus1=b.1.2", 0.24, "b", 1 / 0.24, 2, False, True),
    "four wires": Wiring(NEUTRAL, "1.2.3.4", "bus1=b.1.2.3.4", 0.4, "b", 1 / 0.4 / SQRT3, 3),
    "phase and neutral": Wiring(NEUTRAL, "3.4", "phases=1 bus1=b.3.4", LEG_KV, "b", 1 / LEG_KV, 2),
}


@dataclass
class Site:
    """A transformer without loss, a line, and a load that draws a constant current."""

    folder: object
    wiring: Wiring
    random: np.random.Generator
    hz: int

    def __post_init__(self):
        self.load_kw, self.ohm_per_km = self.random.uniform(5, 12), self.random.uniform(0.3, 0.6)
        self.amps = self.load_kw * self.wiring.amps_per_kva
        self.shared_ohm = 0 if self.wiring.returns_by_earth else self.random.uniform(0, 0.2)
        self.neutral_ohm = self.ohm_per_km * self.random.uniform(1, 3)

    def matrix(self, own, shared):
        rows = ([*[shared] * n, value + shared] for n, value in enumerate(own))
        return "[" + " | ".join(" ".join(map(str, row)) for row in rows) + "]"

    def solved(self, measure="", more_dss="", more_toml="", pu=1.0, on_batch=False):
        wiring, nodes = self.wiring, self.wiring.nodes.split(".")
        windings = 3 if wiring.transformer == SPLIT else 2
        sizes = f" kvas=[{f'{KVA} ' * windings}] %rs=[{'1e-7 ' * windings}]"
        head, _, earthing = wiring.transformer.partition("\n")
        r = [self.neutral_ohm if node == "4" else self.ohm_per_km for node in nodes]
        dss = f"""
            set defaultbasefrequency={self.hz}
            new circuit.c basekv=11 pu={pu} bus1=src mvasc3=1e4 mvasc1=1e4
            new transformer.t {head}{sizes}
            {earthing}
            new line.l phases={len(nodes)} bus1=a.{wiring.nodes} bus2=b.{wiring.nodes}
            ~ rmatrix={self.matrix(r, self.shared_ohm)} xmatrix={self.matrix([0.3] * len(r), 0.02)}
            ~ cmatrix={self.matrix([10] * len(r), 0)} length={KM} units=km normamps=200
            new load.d {wiring.unit} kv={wiring.unit_kv} kw={self.load_kw} pf=1 model=5
            ~ vminpu=0.7 vmaxpu=1.3
            {more_dss}
            set voltagebases=[11 0.4 {0.12 * SQRT3}]
            calcv
        """
        write(self.folder, dss, "m.dss")
        toml = (
            '[circuit]\nmodel = "m.dss"\n[time]\nstep_minutes = 60\n[profiles]\nload = 1\npv = 1\n'
        )
        found = study(self.folder, toml + more_toml + (measure and f"[[measure]]\n{measure}"))
        if on_batch:
            return Replay(found, Pool(0), Progress(), solver=Batch).solve(found.plan)
        return Cases(found, Pool(0), Progress()).storage(found.plan)


def measure(kind, where, **values):
    lines = (
        f"{key} = {value!r}" for key, value in {"kind": kind, "where": where, **values}.items()
    )
    return "\n".join(lines)


def at_b_pu(solution):
    return solution.voltage_mean_pu[solution.study.feeder.points_at("b")]


def loss_kw(solution):
    return solution.figures["loss_kwh"] / 24


@pytest.fixture(params=[(n, s) for n in WIRINGS for s in SEEDS], ids=lambda p: f"{p[0]} {p[1]}")
def site(request, tmp_path):
    name, seed = request.param
    return Site(tmp_path, WIRINGS[name], np.random.default_rng(seed), hz=(60, 50)[seed % 2])


def test_new_conductors_have_the_resistance_asked_for(site):
    before, ohm_per_km = site.solved(), site.ohm_per_km * site.random.uniform(0.1, 0.9)
    after = site.solved(measure("line", "line.l", amps=400, r_ohm_per_km=ohm_per_km))
    expected_kw = site.wiring.carrying * site.amps**2 * ohm_per_km * KM / 1000
    assert loss_kw(after) == pytest.approx(expected_kw, rel=5e-3, abs=2e-5)
    assert loss_kw(after) < loss_kw(before) and at_b_pu(after).min() > at_b_pu(before).min()
    assert after.figures["line_loading"] == pytest.approx(site.amps / 400, rel=5e-3)


def test_the_catalogue_and_a_second_circuit_never_raise_loss_or_drop(site):
    site.ohm_per_km *= site.random.choice([0.2, 1])  # Then it beats the catalogue's smallest cable.
    before = site.solved()
    listed = site.solved(measure("line", "line.l", amps=275))
    assert 0 < loss_kw(listed) <= loss_kw(before) * (1 + 1e-4)
    assert at_b_pu(listed).mean() >= at_b_pu(before).mean() - 1e-5
    doubled = site.solved(measure("line", "line.l", parallel=1))
    assert loss_kw(doubled) == pytest.approx(loss_kw(before) / 2, rel=5e-3)


@pytest.mark.parametrize("on_batch", [False, True])
def test_a_switched_capacitor_switches_at_its_setting(site, on_batch):
    kvar = 40 / site.wiring.amps_per_kva
    without, fixed = site.solved(), site.solved(measure("capacitor", "b", kvar=kvar))
    # It carries its rated current, which grows with the voltage.
    drawn_kvar = fixed.days[0].grid_kvar[0] - without.days[0].grid_kvar[0]
    assert -drawn_kvar == pytest.approx(kvar * at_b_pu(fixed).mean() ** 2, rel=0.05)
    for off_pu, like in ((at_b_pu(fixed).max() + 5e-4, fixed), (at_b_pu(without).min(), without)):
        bank = measure("capacitor", "b", kvar=kvar, on_pu=0.9, off_pu=float(off_pu))
        switched = site.solved(bank, on_batch=on_batch)
        assert at_b_pu(switched) == pytest.approx(at_b_pu(like), abs=5e-5)


def test_a_tap_moves_every_leg(site):
    tap = round(site.random.uniform(0.95, 1.05), 4)
    moved = at_b_pu(site.solved(measure("setting", "transformer.t", tap=tap)))
    assert moved - at_b_pu(site.solved()) == pytest.approx(tap - 1, abs=2e-3)


@pytest.mark.parametrize("on_batch", [False, True])
def test_a_transformer_is_loaded_by_its_worst_winding(site, on_batch):
    kva, wiring = site.random.uniform(200, 400), site.wiring
    larger = site.solved(measure("transformer", "transformer.t", kva=kva), on_batch=on_batch)
    rated_amps = kva / 0.24 if wiring.transformer == SPLIT else kva / 0.4 / SQRT3
    # Of a load between two corners of a delta, the winding between them carries two thirds.
    share = 2 / SQRT3 if wiring == WIRINGS["two wires"] else 1
    expected = share * site.amps / rated_amps
    assert larger.figures["transformer_loading"] == pytest.approx(expected, rel=2e-3)


def test_a_regulator_holds_every_phase_or_is_refused_by_name(site):
    v_pu = round(site.random.uniform(0.94, 1.05), 3)
    regulator = measure("regulator", "line.l", v_pu=v_pu, band_pu=0.01)
    if site.wiring.takes_regulator:
        assert at_b_pu(site.solved(regulator)) == pytest.approx(v_pu, abs=0.0051)
    else:
        with pytest.raises(cosim.InputError, match='not the neutral of "b"'):
            site.solved(regulator)


def by_opender(kw, kva, v_pu):
    unit = opender.DER_PV()
    settings = unit.der_file
    settings.NP_VA_MAX, settings.NP_P_MAX = 1000 * kva, 1000 * kw
    settings.NP_Q_MAX_INJ = settings.NP_Q_MAX_ABS = 440 * kva
    settings.QV_MODE_ENABLE = settings.PV_MODE_ENABLE = True
    opender.DER.t_s = 1e5  # Long enough to settle.
    unit.update_der_input(v_pu=v_pu, p_dc_kw=kw, f=60)
    unit.run()
    return unit.p_out_kw, unit.q_out_kvar


@pytest.mark.parametrize("curve", ["ieee1547-b", "as4777-a"])
def test_the_models_own_pv_gives_what_added_pv_and_opender_give(site, curve):
    random, wiring = site.random, site.wiring
    kw, kva_per_kw, pu = random.uniform(3, 9), random.uniform(1.2, 1.6), random.uniform(1.03, 1.09)
    kva, rated_kv = kw * kva_per_kw, wiring.unit_kv * random.uniform(0.96, 1.04)
    given, absorbed = kva * random.uniform(0.6, 1, 2)
    unit = f"new pvsystem.p {wiring.unit} kv={rated_kv} pmpp={kw} kva={kva} kvarmax={given}"
    unit += f" kvarmaxabs={absorbed} irradiance=1 vmaxpu=1.3"
    setting = measure("inverter", "pvsystem.p", control="volt-var-watt", curve=curve)
    table = f'[[pv]]\nbus = "{wiring.added_at}"\nkw = {kw}\ninverter.kva_per_kw = {kva_per_kw}\n'
    table += f'inverter.control = "volt-var-watt"\ninverter.curve = "{curve}"\n'
    added = site.solved(more_toml=table, pu=pu)
    for on_batch in (False, True):
        own = site.solved(setting, unit, pu=pu, on_batch=on_batch)
        assert own.days[0].grid_kw[-1] == pytest.approx(added.days[0].grid_kw[-1], abs=0.01 * kva)
        assert own.days[0].grid_kvar[-1] == pytest.approx(
            added.days[0].grid_kvar[-1], abs=0.01 * kva
        )
    if curve == "ieee1547-b":
        record = added.days[0].generators
        delivered = record.kw[0, -1], record.kvar[0, -1]
        assert delivered == pytest.approx(by_opender(kw, kva, at_b_pu(own).mean()), abs=0.01 * kva)


@pytest.mark.parametrize(
    "needs_controls",
    [
        measure("inverter", "pvsystem.p", control="volt-watt"),
        measure("capacitor", "b", kvar=10, on_pu=0.97, off_pu=1.02),
        measure("regulator", "line.l"),
    ],
)
def test_with_controls_off_what_needs_them_is_refused(tmp_path, needs_controls):
    site = Site(tmp_path, WIRINGS["three phases"], np.random.default_rng(0), 60)
    more = "new pvsystem.p bus1=b kv=0.4 pmpp=5 kva=6\nset controlmode=off"
    with pytest.raises(cosim.InputError, match="would do nothing: controls are off"):
        site.solved(needs_controls, more)


def test_a_unit_gives_no_more_kvar_than_its_own_limit(tmp_path):
    site = Site(tmp_path, WIRINGS["three phases"], np.random.default_rng(0), 60)
    unit = "new pvsystem.p bus1=b kv=0.4 pmpp=5 kva=10 kvarmaxabs=2 irradiance=1 vmaxpu=1.3"
    before = site.solved("", unit, pu=1.09)
    after = site.solved(measure("inverter", "pvsystem.p", control="volt-var"), unit, pu=1.09)
    assert after.days[0].grid_kvar[-1] - before.days[0].grid_kvar[-1] == pytest.approx(2, abs=0.05)
