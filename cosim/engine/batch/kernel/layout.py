"""The arrays that compiled code works on. Node rows are in elimination order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.engine.batch.kernel.lanes import INDEX, Indices
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.response import Laws


def port_record(real: DTypeLike) -> np.dtype[np.void]:
    """A load or generator that all candidates share. It follows two rows of the day's profiles.

    Above `plain2`, its admittance is its power ÷ (v² held within floor2 … ceiling2), in volts.
    """
    indices = [(name, INDEX) for name in ("node", "other", "watts_row", "vars_row")]
    figures = [(name, real) for name in ("watts", "vars", "floor2", "ceiling2", "plain2")]
    return np.dtype([*indices, *figures])


def point_record(real: DTypeLike) -> np.dtype[np.void]:
    """A voltage to read. `number` is its place in `Feeder.points`."""
    return np.dtype([("node", INDEX), ("other", INDEX), ("per_v2", real), ("number", real)])


ELEMENT = np.dtype(
    [(name, np.int64) for name in ("first", "count", "matrix", "device", "switched", "level")]
)
"""Where an element's conductors and admittances begin. `device` is the row of `setting` that
scales it, or −1: a capacitor as a whole, a transformer on the conductors marked `tapped`.
`level` is the row of `Work.level` that scales a source's voltage."""

GAUGE = np.dtype(
    [(name, np.int64) for name in ("element", "first", "count", "kind", "index", "other")]
    + [("scale", np.float64), ("sign", np.float64)]
)
"""A run of an element's conductors to read at each step. Each is added to `sign` × `other`."""
GRID, PHASE, SOURCE, LINE, TRANSFORMER, POWER, PHASE_TRIP, EARTH_TRIP = range(8)

CONTROL = np.dtype(
    [
        (name, np.int64)
        for name in ("kind", "device", "element", "conductor", "first", "count", "phase", "inverse")
    ]
    + [
        (name, np.float64)
        for name in (
            *("pt_ratio", "ct_ratio", "delay_s", "low", "high"),
            *("r", "x", "z", "v_limit", "boost", "tap_step", "tap_min", "tap_max", "most_taps"),
            *("compiled_tap", "v_min", "v_max", "off_delay_s", "dead_s", "gradual"),
        )
    ]
)
"""A regulator or capacitor control. It senses voltage across `count` node pairs from `first`,
and current from `conductor` on. `low` … `high` is a regulator's band, or the on and off values.
A `gradual` one acts as it would have, had the load crept up to this step."""
REGULATOR, BY_CURRENT, BY_VOLTAGE, BY_KVAR = range(4)
MEAN, HIGHEST, LOWEST = -1, -2, -3

INVERTER = np.dtype(
    [(name, np.int64) for name in ("first_leg", "legs", "first_sensor", "sensors")]
    + [(name, np.float64) for name in ("floor2", "ceiling2")]
)
"""An inverter, which is an impedance where v² is outside floor2 … ceiling2."""
OFFERED_KW, OFFERED_KVAR, VOLT_VAR_ON, AVAILABLE, OFFER_COLUMNS = range(5)
ANSWERED, RESIDUAL, KW, INVERTER_ROWS = range(4)

CURVE_MODEL, CURVE_PER_V2, CURVE_COLUMNS = range(10, 13)

NOT_CONVERGED, HUNTING, TRIPPED = 1, 2, 3
"""The number of the pickup that was passed is added to the last."""


class Factors(NamedTuple):
    """Rows are in elimination order: the sparse ones, then the dense block, then earth."""

    start: Indices
    """Where each sparse column begins in `row` and `lower`."""
    row: Indices
    lower: Complexes
    inverse: Complexes
    """1 ÷ D."""
    schur: Complexes
    """What the sparse part leaves on the dense block."""
    block_start: Indices
    block_row: Indices
    """As `start` and `row`, for the entries of the dense block's L that can differ from zero."""


class ByRow(NamedTuple):
    """The entries of `Factors.lower` that an iteration needs, for the `rows` that have any."""

    rows: Indices
    start: Indices
    column: Indices
    lower: Complexes


class Elements(NamedTuple):
    table: np.ndarray
    node: Ints
    phase: Ints
    tapped: Ints
    norton: Complexes
    admittance: Complexes
    variable: Ints
    """The elements that belong to the dense block."""


class Shared(NamedTuple):
    """What is the same for every candidate."""

    ports: np.ndarray
    curves: Floats
    """Each port's vlowpu, vminpu and vmaxpu, its model's terms, its model, and 1 ÷ base²."""
    foresees: bool
    """Whether the block is solved again for the loads' answer. That needs loads of constant power,
    and single precision, where the sources' currents are kept apart from theirs."""
    sources: Ints
    source_amps: Complexes
    source_levels: Ints
    """For each of `sources`, its row of `Work.level`."""
    level_rows: Ints
    """For each row of `Work.level`, the row of the day's profiles that it follows."""
    weight: Floats
    """1 ÷ base² for the rows that decide convergence, else zero."""
    gauges: np.ndarray
    controls: np.ndarray
    sensed: Ints
    """Node pairs."""
    points: np.ndarray
    watched: np.ndarray
    """The points that the objective watches."""
    finest_pu: float
    """The least change of voltage that an iteration is asked to get below."""
    most_iterations: float
    most_rounds: float
    """Of the controls, in one step."""


class Units(NamedTuple):
    """The legs of what the candidates add."""

    lane: Indices
    nodes: Indices
    per_v2: Floats
    power: Complexes
    """Steps × legs, drawn."""
    across: Complexes
    """The voltage in the last iteration."""


class InverterTable(NamedTuple):
    """The inverters that the candidates share, then those of single candidates."""

    units: np.ndarray
    laws: Laws
    offers: Floats
    """Steps × inverters × `OFFER_COLUMNS` × lanes, or × one if all lanes are on the same day."""
    legs: Ints
    """Node pairs."""
    leg_per_v2: Floats
    sensors: Ints
    """Node pairs."""
    sensor_weight: Floats
    lanes: Floats
    """One in the lanes that have the inverter, else zero."""
    state: Floats
    """The voltage that each has answered, how far the solved one is from it, and its kW."""


class Work(NamedTuple):
    """Every array ends in an axis of lanes; complex ones have real and imaginary before it."""

    volts: Floats
    amps: Floats
    exact_volts: Floats
    """Currents are read from these. They are `volts` itself, unless that is in single precision:
    then they are double, and only the rows of the dense block are filled in."""
    exact_amps: Floats
    """The sources' currents go here. In the same way, it may be `amps` itself."""
    block: Floats
    block_volts: Floats
    """Room in which to solve the dense block."""
    block_answer: Floats
    """The same, for what the loads add to that solution."""
    setting: Floats
    """By device: compiled tap ÷ present tap, or one for a closed capacitor and zero for an open."""
    tap: Floats
    due_s: Floats
    pending: Floats
    opened_s: Floats
    flags: Floats
    scratch: Floats
    level: Floats
    """What multiplies the sources' voltages in this step. The first row is one."""


# The rows of `Work.flags`.
ALIVE, ACTING, ITERATING, CHANGE, DRAWN, DRAWN_NOW, FAILURE, FAILED_AT, CLEARANCE = range(9)
DAMPING, TOLERANCE, BEGUN, UNSETTLED, ITERATIONS, ROUNDS, CHANGE_BEFORE, FORESEEN = range(9, 17)
HOLDING_POWER, FLAG_ROWS = range(17, 19)
