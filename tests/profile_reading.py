"""Reading one profile as a scenario would, without a feeder."""

from cosim.errors import Problems
from cosim.scenario.plausibility import unit_warning
from cosim.scenario.profiles import ProfileReader


def read_as(name, file, key="file", **keys):
    """The series and all the warnings in one text."""
    problems = Problems("scenario.toml")
    reader = ProfileReader(file.parent, problems)
    series = reader.read({name: {key: file.name, **keys}}, name, name)
    problems.raise_any()
    too_large = unit_warning(series, name) if name in ("load", "pv") else None
    return series, "\n".join(filter(None, [*reader.warnings, too_large]))
