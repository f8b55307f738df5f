"""A day stepped from outside, against the same day in the loop of `cosim run`."""

import time

import numpy as np

import cosim
from cosim.replay.cases import Cases
from cosim.scenario.load import load_scenario
from cosim.simulation.loop import Detail
from cosim.simulation.registry import register
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

FEEDERS = {"ieee33": ("18", 15), "ieee8500": ("m1069133", 3)}
"""The battery's bus, and how many times each day is timed."""
DAY_KW = (100 * np.cos(np.linspace(0, 2 * np.pi, 96))).tolist()


def _rule(state):
    return cosim.Setpoints([DAY_KW[state.step]])


class _Rule(cosim.Dispatcher):
    def step(self, state):
        return _rule(state)


def _scenario(model, bus, **dispatch):
    return {
        "circuit": {"model": model},
        "profiles": {"load": "builtin:residential", "pv": "builtin:pv"},
        "pv_fleet": {"penetration": 0.3},
        "battery": [{"name": "b1", "bus": bus, "kw": 200, "kwh": 2000, "soc_initial": 0.6}],
        "dispatch": dispatch,
    }


def _own_loop(scenario):
    """What `cosim run` does for a day of its storage case."""
    study = load_scenario(scenario).study
    baseline = Cases(study, Pool(0), Progress()).baseline
    return lambda: baseline.solve(0, study.plan, Detail.VOLTAGES).grid_kw[-1]


def _reading_all(state):
    """A state makes each field when it is first read, so this is the dearest controller."""
    vars(state)
    return _rule(state)


def _outside(simulation, rule=_rule):
    def day():
        state = simulation.reset()
        while not simulation.done:
            state = simulation.step(rule(state))
        return state.grid_kw

    return day


def compare(feeders=FEEDERS):
    for model, (bus, repeats) in feeders.items():
        scheduled = _scenario(model, bus, strategy="schedule", kw={"b1": DAY_KW})
        with cosim.Simulation(scheduled) as simulation:
            ways = {
                "outside": _outside(simulation),
                "reading": _outside(simulation, _reading_all),
                "the same rule as a dispatcher": _own_loop(
                    _scenario(model, bus, strategy=register(_Rule))
                ),
                "the same power as a schedule": _own_loop(scheduled),
            }
            seconds, last_kw = dict.fromkeys(ways, np.inf), []
            # The ways take turns, so that a machine whose speed drifts treats them alike.
            for _ in range(repeats):
                for name, day in ways.items():
                    started = time.process_time()
                    last_kw.append(day())
                    seconds[name] = min(seconds[name], time.process_time() - started)
        assert np.ptp(last_kw) < 1e-3, "the ways must solve the same day"
        outside, reading = seconds.pop("outside"), seconds.pop("reading")
        yield f"{model}: a day from outside takes {1000 * outside:,.0f} ms"
        yield f"  {reading / outside:.2f}× as long if the controller reads every field of the state"
        for name, own in seconds.items():
            yield f"  {outside / own:.2f}× cosim run with {name} ({1000 * own:,.0f} ms)"
