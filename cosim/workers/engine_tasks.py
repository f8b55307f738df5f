"""What a worker is asked to do in its engine, apart from scoring."""

from __future__ import annotations

from cosim.engine.session import session, version
from cosim.engine.survey.feeder import survey
from cosim.model.feeder import Feeder
from cosim.model.study import Model, Script
from cosim.workers.pool import Parcel, Pool


def start_engines(pool: Pool) -> None:
    pool.warm_up(_start_engine)


def survey_on(
    pool: Pool, script: Script, grid_element: str | None, controls: bool | None
) -> Feeder:
    """On a worker, so that a model which crashes OpenDSS gives a message."""
    return next(pool.map(_survey, Parcel(None), [(script, grid_element, controls)]))


def engine_version(pool: Pool) -> str:
    return next(pool.map(_start_engine, Parcel(None), [None]))


def unmodelled_by_batch(model: Model, pool: Pool) -> str:
    return next(pool.map(_unmodelled, Parcel(None), [model]))


def _unmodelled(_: None, model: Model) -> str:
    from cosim.engine.batch.reading import unmodelled  # numba is slow to import

    return unmodelled(model)


def _start_engine(_: None, __: None) -> str:
    session()
    return version()


def _survey(_: None, asked: tuple[Script, str | None, bool | None]) -> Feeder:
    return survey(*asked)
