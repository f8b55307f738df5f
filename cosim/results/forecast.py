"""How well a forecast from the past did, for the summary."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.past import Past
from cosim.model.plan import Plan
from cosim.model.study import Study, totals_kw
from cosim.results.summary_types import ForecastEntry, ForecastError
from cosim.simulation.generation import all_generators

_ROUNDING_KW = 1e-9


def describe_forecast(study: Study, past: Past, plan: Plan) -> ForecastEntry:
    """The powers are the profiles times the ratings that follow them, before any power flow."""
    load_kw, generation_kw = totals_kw(
        study.feeder, study.model.drives, all_generators(study, plan)
    )
    totals = {"load": load_kw, "generation": generation_kw}
    errors = {name: _error(study, past, kw) for name, kw in totals.items() if any(kw.values())}
    first = [day.name for day in study.days if day.date and day.date == past.first_date]
    return {"method": "past", "days": len(study.days), "without_past": first, "errors": errors}


def _error(study: Study, past: Past, kw_by_profile: Mapping[str, float]) -> ForecastError:
    def total(profiles: Mapping[str, Floats]) -> Floats:
        parts = (kw * profiles[name] for name, kw in kw_by_profile.items() if name in profiles)
        return np.atleast_2d(sum(parts, np.zeros(study.steps)))

    actual_kw = np.vstack([total(day.profiles) for day in study.days])
    forecast_kw = np.vstack([total(day.forecast) for day in study.days])
    error_kw, weights = actual_kw - forecast_kw, np.array([day.weight for day in study.days])
    spreads_kw = [total(past.deviations(day.date)) for day in study.days]
    low_kw, high_kw = np.array([(own.min(axis=0), own.max(axis=0)) for own in spreads_kw]).swapaxes(
        0, 1
    )
    inside = (low_kw - _ROUNDING_KW <= error_kw) & (error_kw <= high_kw + _ROUNDING_KW)
    peak_error_kw = actual_kw.max(axis=1) - forecast_kw.max(axis=1)
    return {
        "mean_kw": float(weights @ np.abs(actual_kw).mean(axis=1)),
        "mean_error_kw": float(weights @ np.abs(error_kw).mean(axis=1)),
        "bias_kw": float(weights @ -error_kw.mean(axis=1)),
        "peak_error_kw": float(weights @ np.abs(peak_error_kw)),
        "within_spread": float(weights @ inside.mean(axis=1)),
    }
