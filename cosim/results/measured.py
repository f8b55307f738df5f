"""What was measured at the feeder head and at the meters, against the base case in OpenDSS."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cosim.model.arrays import Floats
from cosim.model.day_profiles import METERED
from cosim.model.measured import TOLERANCE, gap_shares, head_of
from cosim.model.runs import DayRun, clock
from cosim.model.study import Study
from cosim.results.summary_types import Match
from cosim.words import counted

MEASURED = "measured"
"""The name of the table."""
QUANTITIES = {
    "head_kw": ("Feeder head", "kW"),
    "head_kvar": ("Feeder head", "kvar"),
    "meters_kw": ("Metered loads", "kW"),
}


def has_measurements(study: Study) -> bool:
    return bool(study.measured.head or study.measured.metered)


def measured_table(study: Study, base: Sequence[DayRun]) -> pd.DataFrame:
    """A row for each quantity at each step. The study and its days must be those of year 0."""
    head, loads = study.measured.head, study.feeder.loads
    metered_kw = sum(abs(loads[number].kw) for number in study.measured.metered)
    times, parts = [clock(step, study.step_minutes) for step in range(study.steps)], []
    for day, run in zip(study.days, base, strict=True):
        pairs: list[tuple[tuple[str, ...], Floats, Floats]] = []
        if head:
            pairs.append(
                (("head_kw", "head_kvar"), head.measured(day.profiles), head_of(run, head))
            )
        if run.load_on_meters_kw is not None:
            read_kw = metered_kw * day.profiles[METERED]
            pairs.append((("meters_kw",), read_kw[None], run.load_on_meters_kw[None]))
        for names, measured, simulated in pairs:
            shares = gap_shares(measured, simulated)
            for name, *series in zip(names, measured, simulated, shares, strict=False):
                place = {"quantity": name, "day": day.name, "step": np.arange(len(times))}
                values = dict(zip(("measured", "simulated", "gap"), series, strict=True))
                parts.append(pd.DataFrame({**place, "time": times, **values}))
    return pd.concat(parts, ignore_index=True)


def matches(table: pd.DataFrame) -> dict[str, Match]:
    """For the summary, by quantity."""
    found: dict[str, Match] = {}
    for name, rows in table.groupby("quantity", sort=False):
        worst = rows.loc[rows.gap.idxmax()]
        found[name] = {
            "steps": len(rows),
            "unmatched": int((rows.gap > TOLERANCE).sum()),
            "mean_measured": float(rows.measured.mean()),
            "mean_simulated": float(rows.simulated.mean()),
            "largest_gap": float(worst.gap),
            "day": worst.day,
            "time": worst.time,
        }
    return found


def match_lines(found: dict[str, Match]) -> Iterator[tuple[str, str]]:
    """A label and a sentence for each quantity."""
    for name, match in found.items():
        (label, unit), steps = QUANTITIES[name], counted(match["steps"], "step")
        count = (
            f"{match['unmatched']:,} of {steps} are"
            if match["unmatched"]
            else f"none of {steps} is"
        )
        why = (
            ", as the loads vary with voltage" if name == "meters_kw" and match["unmatched"] else ""
        )
        means = f"{match['mean_measured']:,.1f} measured and {match['mean_simulated']:,.1f}"
        worst = f'{match["largest_gap"]:.2%}, at {match["time"]} on the day "{match["day"]}"'
        yield (
            f"{label}, {unit}",
            f"{means} simulated on average; {count} over {TOLERANCE:.0%} apart{why}; at most"
            f" {worst}",
        )
