"""Load a circuit and describe it as a Feeder."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cosim.engine.elements import (
    PROTECTION,
    is_control,
    node_index,
    read_branches,
    read_sources,
    reads_the_clock,
)
from cosim.engine.session import LOCK, enabled_elements, explain, session
from cosim.engine.survey import coverage, repairs
from cosim.engine.survey.as_written import compare_with_written, load_as_written, solve_snapshot
from cosim.engine.survey.buses import describe_buses, voltage_points, without_load
from cosim.engine.survey.connectivity import (
    Connectivity,
    chosen_meter,
    edges,
    source_meters,
    substation,
    walk,
)
from cosim.engine.survey.consumers import Consumers, refuse_power_factors
from cosim.engine.survey.ratings import line_codes, read_pickups, with_ratings
from cosim.engine.survey.repairs import Repair, leave_out, shield_added_units
from cosim.engine.survey.shape_bindings import ShapeBindings
from cosim.engine.survey.stubs import find_stubs
from cosim.errors import InputError, Problem
from cosim.model.feeder import Feeder, Meter
from cosim.model.study import Script
from cosim.words import some

_RECORDERS = ("monitor.", "energymeter.")
_OFF, _STATIC = -1, 0
_CUT_OFF = "cut off from the source"


def survey(script: Script, grid_element: str | None = None, controls: bool | None = None) -> Feeder:
    """`controls` says whether the circuit's controls act; by default the model decides."""
    with LOCK:
        engine = session()
        dss, asked_mode = engine.dss, "off" if controls is False else ""
        try:
            warnings = load_as_written(script)
            positions = repairs.read_positions(dss) if script.solves else None
            as_written = solve_snapshot(dss, asked_mode)
            settled = repairs.settled_switches(dss)

            engine.load(script)
            made: list[Repair] = []
            _make(made, repairs.move_to(dss, positions))
            _make(made, *repairs.hold_switches(dss, settled))
            stubs, codes = find_stubs(dss), line_codes(dss)
            if stubs.repair.commands and as_written is None:
                # Rounding in the stubs is no reason to leave the other changes unchecked.
                load_as_written(script)
                engine.run(stubs.repair.commands)
                as_written = solve_snapshot(dss, asked_mode)
                engine.load(script, (command for repair in made for command in repair.commands))
            _make(made, stubs.repair)
            feeder = _survey(dss, script, grid_element, controls, made)
            feeder = with_ratings(feeder, dss, script, codes)
            # The stubs come first in the search for a gap's cause, since nothing solves before.
            made.sort(key=lambda repair: repair is not stubs.repair)
            gap = compare_with_written(script, feeder, made, as_written, asked_mode)
            return replace(feeder, warnings=(*warnings, *stubs.warnings, *feeder.warnings, *gap))
        except engine.error as error:
            message = f"OpenDSS can't solve the circuit even without load: {explain(error)}"
            raise InputError(Problem(message, "Make it solve in OpenDSS first.")) from None


def _make(made: list[Repair], *more: Repair) -> None:
    """Carry out repairs, and add them to those made."""
    made += [repair for repair in more if repair.commands]
    session().run(command for repair in more for command in repair.commands)


def _survey(
    dss: Any, script: Script, grid_element: str | None, controls: bool | None, made: list[Repair]
) -> Feeder:
    refuse_power_factors(dss)
    control_mode, remarks = dss.Solution.ControlMode(), coverage.review(dss)
    dss.Solution.BuildYMatrix(2, True)
    all_buses = dict.fromkeys(bus for bus, _ in node_index(dss))
    sources = read_sources(dss)
    connectivity = Connectivity(dss, read_branches(dss), sources)
    # A branch that floats makes the matrix singular, and every loss NaN.
    afloat = dict.fromkeys(connectivity.afloat())
    branches = [branch for branch in connectivity.branches if branch.name not in afloat]
    _make(made, leave_out([b.name for b in connectivity.branches if b.name in afloat], _CUT_OFF))
    connections = edges(branches)
    tree = walk(connections, [source.terminal.bus for source in sources.values()])
    with without_load(dss, connectivity) as solved:
        buses, rebased = describe_buses(connectivity, solved, tree)
    if not buses:
        raise InputError(Problem("no bus has a voltage", "Check the circuit's source."))
    bindings = ShapeBindings(dss, script)
    consumers = Consumers(dss, buses, bindings).read()
    _make(made, leave_out(consumers.dead, "without supply"))
    _make(made, leave_out([name for name in enabled_elements(dss) if name in afloat], _CUT_OFF))
    _make(made, *repairs.rest_controls(dss, connectivity, buses))
    protection = [name for name in connectivity.others if name.startswith(PROTECTION)]
    if controls and control_mode == _OFF:
        _make(made, leave_out(protection, "protection, which the model turns off"))
    isolating, isolation_warnings = shield_added_units(dss)
    _make(made, *repairs.one_by_one(isolating))
    elements = list(enabled_elements(dss))
    counts = Counter(name.partition(".")[0] for name in elements)

    grid_meters = source_meters(sources)
    loaded = {load.bus.partition(".")[0] for load in consumers.loads}
    head = substation(sources, branches, loaded)
    head_bus = first_bus = next(iter(sources.values())).terminal.bus
    if grid_element:
        meter, branch = chosen_meter(grid_element, branches, tree)
        grid_meters, head_bus = (meter,), branch.terminals[meter.terminal - 1].bus
        first_bus = branch.terminals[2 - meter.terminal].bus
        head = (branch, meter.terminal) if len(branch.windings) == 2 else None
    phase_meters, head_kva = grid_meters, 0.0
    if head:
        # A delta winding mixes the phases, so they are read on the feeder's side.
        transformer, far = head[0], 3 - head[1]
        phase_meters = (Meter(transformer.name, far, -1.0),)
        head_bus, head_kva = transformer.terminals[far - 1].bus, transformer.windings[0].kva
        first_bus = head_bus

    warnings = [*consumers.warnings(), *isolation_warnings, *remarks]
    if dead := [name for name in all_buses if name not in buses]:
        warnings.append(
            f"{len(dead)} buses are cut off from the source and left out: {some(dead)}."
        )
    if rebased:
        warnings.append(
            f"{len(rebased)} buses have no voltage base, or one that doesn't fit, and use their"
            f" transformer's or source's rated voltage instead: {some(rebased)}."
        )
    warnings += _control_warnings(connectivity.others, control_mode, controls)
    # Meters and monitors only record, and would fill memory over a year.
    _make(made, leave_out([name for name in elements if name.startswith(_RECORDERS)], "recorders"))
    _make(made, Repair("sets the solver's limits", (repairs.solver_limits(dss),)))
    # Disabling an element can take nodes out of the matrix, so they are numbered afterwards.
    dss.Solution.BuildYMatrix(2, True)
    series = [b for b in branches if not b.shunt and b.terminals[0].bus in buses]
    return Feeder(
        buses=buses,
        dead_buses=frozenset(dead),
        points=voltage_points(buses, node_index(dss)),
        loads=tuple(consumers.loads),
        lines=tuple(b.name for b in series if b.name.startswith("line.")),
        transformers=tuple(b.name for b in series if b.name.startswith("transformer.")),
        edges=tuple(pair for pair in connections if pair[0] in buses and pair[1] in buses),
        grid_meters=grid_meters,
        phase_meters=phase_meters,
        head_bus=head_bus,
        first_bus=first_bus,
        head_kva=head_kva,
        shaped=tuple(consumers.shaped),
        shapes=bindings.shapes,
        own_pv_kw=consumers.pv_kw,
        counts=dict(counts),
        setup=(*(command for repair in made for command in repair.commands), *bindings.setup),
        controls=control_mode != _OFF if controls is None else controls,
        warnings=tuple(warnings),
        signals=tuple(bindings.signals.values()),
        from_first_day=frozenset(bindings.from_first_day),
        clocked=reads_the_clock(dss),
        pickups=tuple(read_pickups(dss)),
        protection_off=bool(protection) and (controls is False or control_mode == _OFF),
        guessed_kv=frozenset(buses[name].kv for name in rebased),
        load_scales=consumers.load_scales,
    )


def _control_warnings(elements: Sequence[str], mode: int, asked: bool | None) -> list[str]:
    controls = [name for name in elements if is_control(name) and not name.startswith(_RECORDERS)]
    if not controls or mode == _STATIC or asked is False:
        return []
    if mode != _OFF:
        return [
            "The model leaves its controls in a timed mode; they run in static mode here."
            " Set circuit.controls = false to hold taps and capacitors still."
        ]
    if asked:
        return [
            "The model turns its controls off, but circuit.controls = true runs them in static"
            " mode. Its fuses, relays and reclosers stay off."
        ]
    return [
        f"The model turns its controls off, so these don't act: {some(controls)}."
        " Set circuit.controls = true to let regulators and capacitor controls act."
    ]
