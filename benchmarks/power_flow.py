"""Days of power flow on the 33-bus feeder: the batch solver beside power-grid-model."""

import numpy as np
import pandapower.networks
from measure import SCENARIOS, best_seconds, one_core
from power_grid_model import PowerGridModel, initialize_array

from cosim.engine.batch.assembly import Assembly
from cosim.engine.batch.kernel.day import RANKING_TOLERANCE_PU
from cosim.engine.batch.solver import BatchSolver
from cosim.engine.injections import Injection
from cosim.model.runs import Row
from cosim.scenario.load import load_scenario

CANDIDATES = 64
METHODS = ("newton_raphson", "iterative_current")


def _table(kind: str, first_id: int, count: int, **columns):
    table = initialize_array("input", kind, count)
    table["id"] = first_id + np.arange(count)
    for name, values in columns.items():
        table[name] = values
    return table


def _peer(load, buses, battery_kw):
    """The feeder from pandapower's data, and every candidate's steps as one batch."""
    net = pandapower.networks.case33bw()
    lines = net.line[net.line.in_service]
    r, x = lines.r_ohm_per_km * lines.length_km, lines.x_ohm_per_km * lines.length_km
    zeros = dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)
    ends = {"from_node": lines.from_bus, "to_node": lines.to_bus, "from_status": 1, "to_status": 1}
    model = PowerGridModel(
        {
            "node": _table("node", 0, 33, u_rated=12_660),
            "line": _table("line", 100, 32, r1=r, x1=x, r0=r, x0=x, **zeros, **ends),
            "sym_load": _table(
                "sym_load", 200, 32, node=net.load.bus, status=1, type=0, p_specified=0,
                q_specified=0,
            ),
            "source": _table("source", 300, 1, node=0, status=1, u_ref=1, sk=1e15),
        }
    )  # fmt: skip
    power_w = np.tile(np.outer(load, 1e6 * net.load.p_mw), (CANDIDATES, 1, 1))
    power_w[np.arange(CANDIDATES), :, buses - 2] -= 1000 * battery_kw
    update = initialize_array("update", "sym_load", (CANDIDATES * len(load), 32))
    update["id"], update["p_specified"] = 200 + np.arange(32), power_w.reshape(-1, 32)
    update["q_specified"] = np.tile(np.outer(load, 1e6 * net.load.q_mvar), (CANDIDATES, 1))

    def solve(method, outputs):
        return model.calculate_power_flow(
            symmetric=False,
            error_tolerance=RANKING_TOLERANCE_PU,
            calculation_method=method,
            update_data={"sym_load": update},
            output_component_types=outputs,
        )

    return solve


def compare():
    study = load_scenario(SCENARIOS / "ieee33-ga-weighted.toml").study
    profiles, random = study.days[0].profiles, np.random.default_rng(1)
    buses = random.integers(2, 34, CANDIDATES)
    hours = np.linspace(0, 2 * np.pi, study.steps)
    battery_kw = random.uniform(100, 500, (CANDIDATES, 1)) * np.cos(hours)
    added = [
        [Injection(study.feeder.legs(str(bus)), 1.0, kw)]
        for bus, kw in zip(buses, battery_kw, strict=True)
    ]
    assembly = Assembly(study.model, [])
    solver = BatchSolver(assembly)
    day = assembly.profiles(profiles, [], np.zeros((0, study.steps), dtype=complex))
    peer = _peer(profiles["load"], buses, battery_kw)

    ours_kw = np.array([solved.table[Row.LOSS_KW] for solved in solver.solve(day, added)])
    lines = peer(METHODS[0], ["line"])["line"]
    theirs_kw = (lines["p_from"] + lines["p_to"]).sum(axis=(1, 2)) / 1000
    gap = np.abs(ours_kw.ravel() / theirs_kw - 1).max()
    assert gap < 1e-3, "the two solve different problems"

    outputs = {"node": ["u_pu"], "source": ["p"]}
    with one_core():
        ours = best_seconds(lambda: solver.solve(day, added, voltages=True)) / CANDIDATES
        theirs = {m: best_seconds(lambda m=m: peer(m, outputs)) / CANDIDATES for m in METHODS}
    yield f"batch solver: {1000 * ours:.2f} ms a day; losses differ by at most {gap:.1e}"
    for method, seconds in theirs.items():
        yield f"power-grid-model, {method}: {1000 * seconds:.2f} ms a day, {seconds / ours:.1f}×"
