"""What a model may do: build a circuit, and nothing else.

Commands and options are allowed by name, and all others are skipped.
"""

from __future__ import annotations

from cosim.model.dss_text import Param
from cosim.readers.dss.diagnostics import refusal, shortened

BUS_LIST = ("makebuslist",)
# One power flow in memory, which moves no tap or switch.
POWER_FLOW = ("makebuslist", "_solvenocontrol")

# Commands passed on as they are, each after what it would have had from an earlier `solve`.
PASSED_COMMANDS: dict[str, tuple[str, ...]] = {
    "calcvoltagebases": (),
    "makebuslist": (),
    "reprocessbuses": (),
    "allocateloads": BUS_LIST,
    "makeposseq": BUS_LIST,
    "reconductor": BUS_LIST,
    "setkvbase": BUS_LIST,
    "setloadandgenkv": BUS_LIST,
    "reduce": POWER_FLOW,
    "remove": POWER_FLOW,
}

# The mode and the clock are missing on purpose: a study sets them, and some modes write files.
KEPT_OPTIONS = frozenset(
    {"year", "%growth", "loadmult", "genmult", "loadmodel", "allocationfactors", "cfactors"}
    | {"numallociterations", "%mean", "%stddev", "ldcurve", "loadshapeclass", "defaultdaily"}
    | {"defaultyearly", "pricesignal", "pricecurve", "frequency", "basefrequency", "voltagebases"}
    | {"normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal", "seasonrating"}
    | {"seasonsignal", "tolerance", "maxiterations", "miniterations", "algorithm", "controlmode"}
    | {"maxcontroliter", "cktmodel", "earthmodel", "neglectloady", "longlinecorrection"}
    | {"allowduplicates", "zonelock", "trapezoidal", "keeplist", "keepload", "reduceoption", "zmag"}
)

_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
_DROPPED = frozenset({"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata"})
GUARDED_PROPERTIES = _LIBRARIES | _DROPPED | {"action"}
_SWITCHES = frozenset({"relay", "recloser", "fuse", "swtcontrol"})
# OpenDSS goes by an action's first letter: normalize; allocate and reduce.
_KEPT_ACTIONS = {"loadshape": ("n",), "energymeter": ("a", "r")}


def keeps_property(kind: str, param: Param) -> bool:
    """Whether a property only describes the circuit. One that loads a library is refused."""
    if param.name in _LIBRARIES:
        if param.value.strip().lower() in ("", "none"):
            return False
        message = f"{param.name}={shortened(param.value)} loads a library, which cosim never does"
        raise refusal(message, f"Remove {param.name}, and use one of the built-in {kind} models.")
    if param.name == "action" and kind not in _SWITCHES:
        return param.value.lower().startswith(_KEPT_ACTIONS.get(kind, ()))
    return param.name not in _DROPPED
