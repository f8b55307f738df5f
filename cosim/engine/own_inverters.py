"""A model's own volt-var and volt-watt InvControls, as laws that the batch solver can follow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.elements import numbers
from cosim.engine.injections import Unsupported
from cosim.engine.network import Network
from cosim.engine.session import members, text
from cosim.model.dss_text import quoted
from cosim.model.feeder import SQRT3
from cosim.model.inverter import Points, clipped
from cosim.model.response import Law
from cosim.model.study import Model

Sensor = tuple[int, int, float]
"""Two rows of the admittance matrix, and the volts between them that count as 1 pu."""

_CURVES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}
_PLAIN_CONTROL = {
    "hysteresis_offset": "0",
    "voltage_curvex_ref": "rated",
    "rateofchangemode": "inactive",
}
_PLAIN_UNIT = {"%pminnovars": "0", "%pminkvarmax": "0", "pfpriority": "no", "controlmode": "gfl"}
_VOLT_WATT_BASES = {"pmpppu": "pmpp", "pctpmpppu": "pmpp", "kvaratingpu": "kva"}
_CURVE_ENDS_PU = 0.0, 2.0


class OwnInverter(NamedTuple):
    element: str
    control: str
    law: Law
    sensors: list[Sensor]


def read_own_inverters(dss: Any, network: Network) -> list[OwnInverter]:
    """Raises `Unsupported` for an InvControl that does more than follow fixed curves."""
    found: dict[str, OwnInverter] = {}
    producing = {port.element for port in network.producers}
    for control in list(members(dss, "invcontrol")):
        dss.Circuit.SetActiveElement(control)
        settings = {name.lower(): text(dss, name) for name in dss.CktElement.AllPropertyNames()}
        curves = _curves(dss, settings)
        watched = _watched(dss, network, settings)
        for unit in _listed(settings["derlist"]) or members(dss, "pvsystem"):
            if unit not in producing:
                continue
            if not unit.startswith("pvsystem.") or unit in found:
                raise Unsupported(f"the InvControl of {unit}")
            dss.Circuit.SetActiveElement(unit)
            sensors = watched or _terminals(dss)
            if len(sensors) > 1 and settings["monvoltagecalc"] != "avg":
                raise Unsupported("an InvControl that doesn't watch the mean of its phases")
            found[unit] = OwnInverter(unit, control, _law(dss, settings, *curves), sensors)
    return list(found.values())


def uncontrolled(model: Model, inverters: list[OwnInverter]) -> Model:
    """The model without these controls, in which its PV delivers all that it has."""
    if not inverters:
        return model
    controls = dict.fromkeys(inverter.control for inverter in inverters)
    setup = (*model.feeder.setup, *(f"edit {quoted(name)} enabled=no" for name in controls))
    feeder = replace(model.feeder, setup=setup)
    return replace(model, feeder=feeder, fingerprint=f"{model.fingerprint} uncontrolled")


def _listed(written: str) -> list[str]:
    return written.strip("[]() ").replace(",", " ").split()


def _curves(dss: Any, settings: dict[str, str]) -> tuple[Points, Points]:
    mode = settings["combimode"] or settings["mode"]
    if mode not in _CURVES:
        raise Unsupported(f'an InvControl in the mode "{mode}"')
    for name, plain in _PLAIN_CONTROL.items():
        if settings[name] != plain:
            raise Unsupported(f"an InvControl with {name}={settings[name]}")
    volt_var, volt_watt = _CURVES[mode]
    if volt_watt and settings["voltwattyaxis"] not in _VOLT_WATT_BASES:
        raise Unsupported(f"an InvControl with voltwattyaxis={settings['voltwattyaxis']}")
    return (
        _points(dss, settings["vvc_curve1"], lowest=-1.0) if volt_var else (),
        _points(dss, settings["voltwatt_curve"], lowest=0.0) if volt_watt else (),
    )


def _points(dss: Any, curve: str, lowest: float) -> Points:
    """OpenDSS carries a curve's outer slopes on. This has a point wherever it passes 0 or ±1."""
    if not curve:
        raise Unsupported("an InvControl without its curve")
    dss.XYCurves.Name(curve)
    x, y = dss.XYCurves.XArray().tolist(), dss.XYCurves.YArray().tolist()
    if len(x) < 2 or min(np.diff(x)) <= 0:
        raise Unsupported("an InvControl whose curve has a jump")
    for end, inner, v_pu in ((0, 1, _CURVE_ENDS_PU[0]), (-1, -2, _CURVE_ENDS_PU[1])):
        if (v_pu - x[end]) * (x[end] - x[inner]) > 0:
            y[end] += (v_pu - x[end]) * (y[end] - y[inner]) / (x[end] - x[inner])
            x[end] = v_pu
    return clipped(tuple(zip(x, y, strict=True)), lowest, 1)


def _watched(dss: Any, network: Network, settings: dict[str, str]) -> list[Sensor]:
    sensors = []
    bases_v = numbers(settings["monbusesvbase"])
    for written, base_v in zip(_listed(settings["monbus"]), bases_v, strict=False):
        bus, *places = written.split(".")
        dss.Circuit.SetActiveBus(bus)
        # InvControl reads these numbers as places in the bus's list of nodes.
        rows = sorted(network.index[bus, node] for node in dss.Bus.Nodes().tolist())
        if not (1 <= len(places) <= 2 and all(1 <= int(n) <= len(rows) for n in places)):
            raise Unsupported(f"an InvControl with monbus={written}")
        one, other, *_ = *(rows[int(place) - 1] for place in places), 0
        sensors.append((one, other, base_v))
    return sensors


def _terminals(dss: Any) -> list[Sensor]:
    """InvControl measures to earth, however the unit is connected."""
    phases = dss.CktElement.NumPhases()
    base_v = 1000 * float(text(dss, "kv")) / (SQRT3 if phases in (2, 3) else 1)
    return [(int(row), 0, base_v) for row in dss.CktElement.NodeRef()[:phases]]


def _law(dss: Any, settings: dict[str, str], volt_var: Points, volt_watt: Points) -> Law:
    for name, plain in _PLAIN_UNIT.items():
        if text(dss, name) != plain:
            raise Unsupported(f"an InvControl on PV with {name}={text(dss, name)}")
    kva, given, absorbed = (float(text(dss, name)) for name in ("kva", "kvarmax", "kvarmaxabs"))
    of_spare = settings["refreactivepower"] == "varaval"
    if not of_spare:
        volt_var = tuple((v, q * (given if q > 0 else absorbed) / kva) for v, q in volt_var)
    base = settings["voltwattyaxis"]
    kw_base = float(text(dss, _VOLT_WATT_BASES.get(base, "pmpp")))
    return Law(
        kva,
        watt_first=text(dss, "wattpriority") == "yes",
        volt_var=volt_var,
        volt_watt=volt_watt,
        kw_base=kw_base * (float(text(dss, "%pmpp")) / 100 if base == "pctpmpppu" else 1),
        vars_at_night=text(dss, "varfollowinverter") == "no",
        of_spare=of_spare,
        kvar_range=(-absorbed, given),
    )
