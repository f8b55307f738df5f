"""cosim federate, with a real broker on loopback."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, case_steps, scenario_for
from federation import beside, broker, broker_options, feeding, helics, joined, reserved_port
from support import command, write

HOUR = 3600
TABLES = """
[[days]]
name = "a"
profiles.load = 1
[[days]]
name = "b"
profiles.load = 0.5
[[battery]]
name = "b1"
bus = "b"
kw = 200
kwh = 4000
soc_initial = 0.5
"""


@pytest.fixture
def file(tmp_path):
    return write(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, TABLES))


def test_values_go_both_ways_with_their_units_and_without_delay(file, tmp_path):
    def other(address):
        with joined(address) as federate:
            power = feeding(federate, "battery/b1/set_kw", "MW")
            reactive = federate.register_publication("whole", "int", "VAR")
            reactive.add_target("cosim/battery/b1/set_kvar")
            source = feeding(federate, "source_pu", "pu")
            tap = feeding(federate, "transformer/reg/set_tap_pu", "pu")
            grid = federate.register_subscription("cosim/grid_kw", "W")
            soc, volts, names = (
                federate.register_subscription(f"cosim/{key}")
                for key in ("battery/b1/soc", "voltages_pu", "names")
            )
            federate.enter_executing_mode()
            seen, nodes = [], json.loads(names.string)["nodes"]
            reactive.publish(20_000)
            for step in range(48):
                power.publish(0.05 * np.cos(step).item())
                source.publish(1 + step / 1000)
                if step in (3, 5):
                    tap.publish(0.95 if step == 3 else float("nan"))
                federate.request_time((step + 1) * HOUR)
                seen.append((grid.double, soc.double, volts.vector[nodes.index("src.1")]))
            return np.array(seen).T

    ended, future = beside(other, file, tmp_path / "run", "--json")
    grid_w, soc, source_pu = future.result()
    result = cosim.Result(tmp_path / "run")
    assert json.loads(ended.stdout) == result.summary
    assert result.batteries.kw.tolist() == pytest.approx(50 * np.cos(np.arange(48)))
    assert result.batteries.kvar.tolist() == pytest.approx([20] * 48)
    assert grid_w == pytest.approx(1000 * case_steps(result).grid_kw)
    assert source_pu == pytest.approx(1 + np.arange(48) / 1000, abs=5e-4)
    # The second day starts from soc_initial again.
    assert soc == pytest.approx(result.batteries.soc.mask(np.arange(48) == 23, 0.5))
    assert result.table("equipment").query("element == 'transformer.reg'").step.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("target", "kind", "value", "unit", "words"),
    [
        ("source_pu", "double", float("nan"), "", "NaN as source_pu"),
        ("source_pu", "string", "high", "", "takes one number"),
        ("battery/b1/set_kw", "string", "0.1", "MW", "was given a string in MW"),
    ],
)
def test_a_bad_setpoint_stops_the_federation(file, tmp_path, target, kind, value, unit, words):
    def other(address):
        with joined(address) as federate:
            source = federate.register_publication("v", kind, unit)
            source.add_target(f"cosim/{target}")
            federate.register_subscription("cosim/grid_kw")
            federate.enter_executing_mode()
            source.publish(value)
            federate.request_time(HOUR)

    ended, future = beside(other, file, tmp_path / "run")
    assert (ended.exit_code, (tmp_path / "run").exists()) == (1, False)
    assert words in ended.stderr
    assert isinstance(future.exception(), helics.HelicsException)


def test_an_absent_broker_is_an_error(file, tmp_path):
    with reserved_port() as port:
        options = "--broker", f"127.0.0.1:{port}", "--timeout", 0.5, "--out", tmp_path / "run"
        ended = command("federate", file, *options)
    assert ended.exit_code == 1
    assert f'Can\'t join a HELICS broker at "127.0.0.1:{port}"' in ended.stderr


OTHERS = """\
import sys, helics
broker = helics.helicsCreateBroker("zmq", "", sys.argv[1])
info = helics.helicsCreateFederateInfo()
helics.helicsFederateInfoSetBroker(info, sys.argv[2])
federate = helics.helicsCreateValueFederate("other", info)
federate.register_subscription("cosim/grid_kw")
federate.register_publication("v", "double").add_target("cosim/source_pu")
print("listening", flush=True)
federate.enter_executing_mode()
federate.request_time(7200)
print("under way", flush=True)
sys.stdin.read()
"""


def test_a_broker_that_is_killed_is_an_error(file, tmp_path):
    options, address = broker_options()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        ThreadPoolExecutor(1) as threads,
        subprocess.Popen([sys.executable, "-c", OTHERS, options, address], **pipes) as others,
    ):
        try:
            assert "listening\n" in others.stdout
            threads.submit(lambda: "under way\n" in others.stdout and others.kill())
            options = "--broker", address, "--timeout", 3, "--out", tmp_path / "run"
            ended = command("federate", file, *options)
        finally:
            others.kill()
    assert (ended.exit_code, (tmp_path / "run").exists()) == (1, False)
    assert "The federation stopped before its time reached" in ended.stderr


def test_a_broker_that_closes_does_not_leave_cosim_running_alone(file, tmp_path):
    def other(started, address):
        with joined(address) as federate:
            feeding(federate, "source_pu")
            federate.register_subscription("cosim/grid_kw")
            federate.enter_executing_mode()
            federate.request_time(2 * HOUR)
            started.disconnect()

    with ThreadPoolExecutor(1) as threads, broker() as (started, address):
        threads.submit(other, started, address)
        options = "--broker", address, "--timeout", 5, "--out", tmp_path / "run"
        ended = command("federate", file, *options)
    assert (ended.exit_code, (tmp_path / "run").exists()) == (1, False)
    assert "The federation stopped" in ended.stderr
