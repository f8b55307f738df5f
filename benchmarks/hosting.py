"""The hosting map, against bisection in a plain OpenDSS loop on some random buses and hours."""

import tempfile
import time
from pathlib import Path

import measure
import numpy as np
import pandas as pd
import plain_loop

from cosim.engine.stepping.gauges import LoadingGauges
from cosim.hosting.scope import hourly
from cosim.model.runs import Row
from cosim.scenario.load import load_scenario

SCENARIO = """
circuit.model = "{}"
profiles = {{ load = "builtin:residential", pv = "builtin:pv" }}
pv_fleet.penetration = 0.3
limits = {{ line_loading = "rating", transformer_loading = "rating" }}
"""
SAMPLE, SIGNS = 30, {"generation": 1, "load": -1}
FIRST_KW, PRECISION, FINEST_KW = 500, 0.01, 2
NOISE, NOISE_IF_OVER, CHANGE_PU = 1e-5, 1e-4, 0.03


class PlainDay:
    """Of cosim it uses only the list of voltages and of ratings, and the reading of loadings."""

    def __init__(self, master, study, day):
        self.context = context = plain_loop.compiled(master, study, day)
        self.engine = engine = type(context)(context._api_util, prefer_lists=False)
        self.command = engine.Text.Command
        self.command("set tolerance=1e-5")
        self.command("new generator.unit bus1=sourcebus kw=0 enabled=no")
        engine.Solution.BuildYMatrix(2, True)
        rows = {name.lower(): n for n, name in enumerate(engine.Circuit.YNodeOrder(), start=1)}
        ends = [name.split(".") for name in study.feeder.points.names]
        self.node = [rows[f"{bus}.{nodes[0]}"] for bus, *nodes in ends]
        self.other = [rows[f"{bus}.{nodes[1]}"] if nodes[1:] else 0 for bus, *nodes in ends]
        self.base_v, self.gauges = (
            study.feeder.points.base_v,
            LoadingGauges(engine, study.feeder.ratings),
        )

    def voltages(self):
        volts = np.append(0, np.array(self.engine.Circuit.YNodeVArray()).view(complex))
        return np.abs(volts[self.node] - volts[self.other]) / self.base_v

    def loading(self):
        return self.gauges.read(np.zeros(len(Row)))

    def extremes(self):
        """Over the day: the lowest and the highest voltage, and each element's peak loading."""
        read = []
        for _ in range(24):
            self.engine.Solution.Solve()
            read.append((self.voltages(), self.loading()))
        voltages, loadings = map(np.array, zip(*read, strict=True))
        return voltages.min(), voltages.max(), loadings.max(axis=0)

    def go_to(self, hour, connection):
        engine, self.start = self.engine, []
        self.command(
            f"edit generator.unit {connection} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5 enabled=yes"
        )
        for _ in range(hour + 1):
            engine.Solution.Solve()
        for regulator in engine.RegControls:
            name, winding = regulator.Transformer(), regulator.TapWinding()
            engine.Transformers.Name(name)
            engine.Transformers.Wdg(winding)
            self.start.append(
                f"edit transformer.{name} wdg={winding} tap={engine.Transformers.Tap()}"
            )
        self.banks = {bank.Name(): list(bank.States()) for bank in engine.Capacitors}

    def solves(self, kw):
        self.command(f"edit generator.unit kw={kw} kvar=0")
        try:
            self.engine.Solution.SolveSnap()
        except Exception:  # The controls hunt.
            return False
        return self.engine.Solution.Converged()

    def holds(self, kw, low_pu, high_pu, allowed):
        for line in self.start:
            self.command(line)
        for name, states in self.banks.items():
            self.engine.Capacitors.Name(name)
            self.engine.Capacitors.States(states)
            (self.engine.CktElement.Close if any(states) else self.engine.CktElement.Open)(1, 0)
        self.command("set controlmode=static")
        if not self.solves(kw):
            return False
        v_pu = self.voltages()
        if v_pu.min() < low_pu or v_pu.max() > high_pu or (self.loading() > allowed).any():
            return False
        self.command("set controlmode=off")
        return self.solves(0) and np.abs(self.voltages() - v_pu).max() <= CHANGE_PU


def bracket(holds):
    low_kw, high_kw = 0, FIRST_KW
    while holds(high_kw):
        low_kw, high_kw = high_kw, 2 * high_kw
    return low_kw, high_kw


def bisect(holds, low_kw, high_kw, finer=1):
    while high_kw - low_kw > max(PRECISION * low_kw, FINEST_KW) / finer:
        middle_kw = (low_kw + high_kw) / 2
        low_kw, high_kw = (middle_kw, high_kw) if holds(middle_kw) else (low_kw, middle_kw)
    return low_kw, high_kw


def plain_sample(master, study, hours):
    """The map's rows for some hours, with what bisection finds, and whether the map's kW holds."""
    days = {day.name: day for day in study.days}
    extremes = {name: PlainDay(master, study, day).extremes() for name, day in days.items()}
    lows, highs, _ = zip(*extremes.values(), strict=True)
    bounds = min(0.95, *lows) - NOISE, max(1.05, *highs) + NOISE
    places = hours[hours.kind == "load"].sample(SAMPLE, random_state=1)[["bus", "day", "hour"]]
    rows = hours[hours.kind != "pv"].merge(places).to_dict("records")
    for row in rows:
        plain, peak = PlainDay(master, study, days[row["day"]]), extremes[row["day"]][2]
        plain.go_to(row["hour"], plain_loop.connection(study, row["bus"]))
        limits = *bounds, np.where(peak > 1, peak + NOISE_IF_OVER, 1 + NOISE)

        def holds(kw, plain=plain, sign=SIGNS[row["kind"]], limits=limits):
            return plain.holds(sign * kw, *limits)

        started = time.perf_counter()
        ends = bisect(holds, *bracket(holds))
        row["seconds"] = time.perf_counter() - started
        # It is timed to the map's own precision, and then goes on to serve as the truth.
        row["plain_kw"] = bisect(holds, *ends, finer=8)[0]
        step_kw = max(0.02 * row["kw"], 5)
        row["is_an_edge"] = holds(max(row["kw"] - step_kw, 0)) and not holds(row["kw"] + step_kw)
    return pd.DataFrame(rows)


def against_bisection(model):
    master = measure.public_model(model)
    with tempfile.TemporaryDirectory() as scratch, measure.one_core():
        (file := Path(scratch) / "map.toml").write_text(SCENARIO.format(master), encoding="utf-8")
        out = Path(scratch) / "map"
        seconds, peak_mb = measure.command("hosting", file, "--map", "--out", out, "--workers=0")
        hours = pd.read_parquet(out / "hosting_hours.parquet")
        yield from compared(master, hourly(load_scenario(file)).study, hours, seconds, peak_mb)


def compared(master, study, hours, seconds, peak_mb):
    sample = plain_sample(master, study, hours)
    plain_seconds = sample.seconds.mean() * (hours.kind != "pv").sum()
    yield f"{hours.bus.nunique():,} buses: {seconds:,.0f} s and {peak_mb:,.0f} MB"
    ratio = plain_seconds / seconds
    yield f"a plain loop: {plain_seconds:,.0f} s, from {len(sample)} figures; {ratio:,.0f}×"
    agrees = (sample.kw - sample.plain_kw).abs() <= np.maximum(0.02 * sample.plain_kw, 5)
    yield f"{agrees.sum()} of {len(sample)} agree within 2 % or 5 kW"
    if not agrees.all():
        columns = ["bus", "kind", "day", "hour", "kw", "plain_kw", "limit", "where", "is_an_edge"]
        yield sample[~agrees][columns].to_string(index=False)
