"""Make the API reference from the docstrings. `python tools/make_reference.py` writes it.

Signatures and types are read from the source code, not printed from live objects, so the page is
the same under every version of Python, pydantic and numpy.
"""

import ast
import copy
import html
import inspect
import itertools
import pkgutil
import re
import runpy
from collections.abc import Iterator
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cosim
import cosim.testing

INTRODUCTION = """# Python API

This page lists every public name. Import each from `cosim`, as in `cosim.run`; `check_strategy` is
also in `cosim.testing`. The [how-to guides](../index.md#how-to-guides) have examples. A name or
member that is not on this page is private, and may change in any release.

Units stand in square brackets. Battery power is positive in discharge, and grid power is positive
in import. `Floats` and `Ints` are numpy arrays. To make a class that has a table of fields, pass
them in that order or by name. A class that derives from `Options` takes them by name only.

`python tools/make_reference.py` makes this page from the docstrings, so make any change there.
"""

GROUPS = {
    "Running a scenario": "run Simulation Result",
    "Studies and plans": "Study Day Plan Battery Generator Inverter Measure Dispatch Limits Assets",
    "Dispatchers": "Dispatcher DayAhead Feedback Options Forecast State Reading Setpoints Schedule"
    " check_strategy",
    "Planners": "Planner Evaluator Objective Candidate evolve Outcome Chart",
    "Solved days": "Solution DayRun Envelope Linearisation resample",
    "Linear programs": "optimise_schedule Hinge LinearProgram Expression BatteryBlock Value",
    "Money": "Economics present_value_factor capital_recovery_factor net_present_value"
    " payback_years lifetime_costs",
    "Ageing": "Technology count_cycles cycle_life life_used life_years faded_battery",
    "Errors": "CosimError InputError RunError Problem",
}
"""A public name that is in no group is listed under "Other names"."""

RECEIVED = {
    "cosim.simulation.strategy:Strategy": "",
    "cosim.model.feeder:Feeder": "buses points loads head_kva ratings load_kw depth_first bus"
    " points_at phase_shares",
    "cosim.model.feeder:Bus": "name phases kv parent distance_km",
    "cosim.economics.appraisal:Appraisal": "",
    "cosim.simulation.solution:Violation": "",
    "cosim.model.runs:BatteryRun": "requested_kw requested_kvar kw kvar soc soc_start",
    "cosim.model.runs:GeneratorRun": "",
    "cosim.model.linearisation:Sensitivity": "",
    "cosim.optimisation.linear_program:Optimum": "",
}
"""Classes that users meet but never import, with the members meant for them; empty means all."""

INTERNAL = runpy.run_path(str(Path(__file__).with_name("describe_interface.py")))["INTERNAL"]

_REACHED_AS = {"Appraisal": "Solution.economics"}
_HEADING = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?: .*\n)*)", re.MULTILINE)
_SIGNATURE_WIDTH = 96


class Row(NamedTuple):
    """A parameter, field, result or error."""

    name: str
    kind: str
    meaning: str
    default: str = ""


class Docstring:
    """A numpydoc docstring, split into its opening text and its sections."""

    def __init__(self, node: ast.FunctionDef | ast.ClassDef) -> None:
        text, *parts = _HEADING.split((ast.get_docstring(node) or "") + "\n")
        self.text, self.sections = text.strip(), dict(zip(parts[::2], parts[1::2], strict=True))

    def rows(self, section: str) -> list[Row]:
        entries = _ENTRY.findall(self.sections.get(section, ""))
        return [Row(*head.partition(" : ")[::2], body) for head, body in entries]

    def by_name(self, section: str) -> dict[str, Row]:
        return {name: row for row in self.rows(section) for name in row.name.split(", ")}


class Reference:
    """The text of the page, and `gaps`: each thing that the docstrings fail to say."""

    def __init__(self) -> None:
        self.blocks: list[str] = []
        self.gaps: list[str] = []

    def add(self, thing: type, only: str = "") -> None:
        node = _definition(thing)
        self.blocks.append(f"### {node.name}")
        if isinstance(node, ast.FunctionDef):
            self._function(f"cosim.{node.name}", node, Docstring(node))
        else:
            self._class(thing, node, only.split())

    def _function(self, name: str, node: ast.FunctionDef, doc: Docstring) -> None:
        parameters = _parameters(node)
        listed = ", ".join(parameters)
        if len(name + listed) > _SIGNATURE_WIDTH:
            listed = "".join(f"\n    {one}," for one in parameters) + "\n"
        self.blocks.append(f"```python\n{name}({listed})\n```")
        self._describe(name, doc)
        taken = {one.partition("=")[0] for one in parameters} - {"*", "/"}
        told = {key for key, row in doc.by_name("Parameters").items() if row.meaning}
        self.gaps += [f"{name}: describe the parameter {key}" for key in sorted(taken - told)]
        self.gaps += [f"{name}: there is no parameter {key}" for key in sorted(told - taken)]
        self._table("Parameter", doc.rows("Parameters"))
        results = doc.rows("Returns") + doc.rows("Yields")
        if not results and not (node.returns and ast.unparse(node.returns) == "None"):
            self.gaps.append(f"{name}: say what it returns")
        self._closing_sections(doc)

    def _class(self, thing: type, node: ast.ClassDef, only: list[str]) -> None:
        doc, name = Docstring(node), node.name
        bases = [base for base in thing.__bases__ if base.__module__.startswith("cosim.")]
        for base in filter(_is_unlisted, bases):
            node = copy.copy(node)
            node.body = [*_definition(base).body, *node.body]
        methods = {one.name: one for one in node.body if isinstance(one, ast.FunctionDef)}
        if own_bases := [base.__name__ for base in bases if not _is_unlisted(base)]:
            self.blocks.append("Derives from " + ", ".join(map(_link, own_bases)) + ".")
        if "__init__" in methods:
            self._function(name, methods["__init__"], doc)
        else:
            self._describe(name, doc)
            self._closing_sections(doc)

        def shown(member: str) -> bool:
            private = (
                member.startswith("_")
                or f"cosim.{_REACHED_AS.get(name, name)}.{member}" in INTERNAL
            )
            return member in only if only else not private

        fields = [row for row in _fields(thing, node, doc) if shown(row.name)]
        known = {row.name for row in fields}
        public = [one for one in methods.values() if shown(one.name)]
        attributes = [row for row in doc.rows("Attributes") if row.name not in known] + [
            Row(one.name, _source(one.returns), ast.get_docstring(one) or "")
            for one in public
            if _is_property(one)
        ]
        self._table("Field" if is_dataclass(thing) or _is_model(thing) else "Attribute", fields)
        self._table("Attribute", attributes)
        members = known | {one.name for one in public} | set(doc.by_name("Attributes"))
        unsaid = [row.name for row in fields + attributes if not row.meaning]
        unsaid += sorted(set(filter(shown, _set_on_self(node))) - members)
        self.gaps += [f"{name}.{member}: describe it" for member in unsaid]
        self.gaps += [f"{name}: there is no member {key}" for key in only if key not in members]
        for method in itertools.filterfalse(_is_property, public):
            self.blocks.append(f"#### {name}.{method.name}")
            self._function(f"{name}.{method.name}", method, Docstring(method))

    def _describe(self, name: str, doc: Docstring) -> None:
        self.blocks.append(doc.text)
        if not doc.text:
            self.gaps.append(f"{name}: describe it")

    def _closing_sections(self, doc: Docstring) -> None:
        for title, text in doc.sections.items():
            if title in ("Returns", "Yields", "Raises"):
                for row in doc.rows(title):
                    kind = f" ({row.kind})" if row.kind else ""
                    self.blocks.append(f"**{title}** `{row.name}`{kind}: {_line(row.meaning)}")
            elif title == "Examples":
                code = re.sub(r"^(>>>|\.\.\.) ?", "", text.strip(), flags=re.MULTILINE)
                self.blocks.append(f"```python\n{code}\n```")
            elif title not in ("Parameters", "Attributes"):
                self.blocks.append(f"**{title}**: {text.strip()}")

    def _table(self, title: str, rows: list[Row]) -> None:
        if not rows:
            return
        lines = [[title, "Type", "Default", "Meaning"], ["---"] * 4]
        for name, kind, meaning, default in rows:
            typed = kind if title == "Parameter" else _code(kind)
            lines.append([_code(name), typed, _code(default), _line(meaning)])
        columns = (0, 1, 2, 3) if any(row.default for row in rows) else (0, 1, 3)
        cells = ([line[column].replace("|", r"\|") for column in columns] for line in lines)
        self.blocks.append("\n".join(f"| {' | '.join(line)} |" for line in cells))


def build() -> tuple[str, list[str]]:
    """The page, and the gaps in the docstrings."""
    public = {name: getattr(cosim, name) for name in cosim.__all__} | {
        name: thing
        for name, thing in vars(cosim.testing).items()
        if getattr(thing, "__module__", "") == "cosim.testing" and not name.startswith("_")
    }
    groups = {
        title: [(public.pop(n), "") for n in names.split()] for title, names in GROUPS.items()
    }
    if public:
        groups["Other names"] = [(public[name], "") for name in sorted(public)]
    received = [(pkgutil.resolve_name(name), only) for name, only in RECEIVED.items()]
    groups["Classes that you meet but don't import"] = received
    reference, index = Reference(), ["| Topic | Names |", "|---|---|"]
    for title, things in groups.items():
        index.append(f"| {title} | {', '.join(_link(thing.__name__) for thing, _ in things)} |")
        reference.blocks.append(f"## {title}")
        for thing, only in things:
            reference.add(thing, only)
    blocks = [INTRODUCTION.strip(), "\n".join(index), *filter(None, reference.blocks)]
    return "\n\n".join(blocks) + "\n", reference.gaps


def _is_unlisted(base: type) -> bool:
    """A base class without an entry has its members shown under the class that inherits them."""
    return base.__name__ not in cosim.__all__ and base not in map(pkgutil.resolve_name, RECEIVED)


@cache
def _module(file: str) -> ast.Module:
    return ast.parse(Path(file).read_bytes())


def _definition(thing: type) -> ast.FunctionDef | ast.ClassDef:
    body = _module(inspect.getfile(inspect.unwrap(thing))).body
    return next(node for node in body if getattr(node, "name", "") == thing.__name__)


def _parameters(node: ast.FunctionDef) -> list[str]:
    """Each as the signature shows it, with its default but without its type."""
    given = node.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    listed = [
        one.arg + (f"={_source(default)}" if default else "")
        for one, default in zip(
            positional + given.kwonlyargs, defaults + given.kw_defaults, strict=True
        )
    ]
    if given.vararg or given.kwonlyargs:
        listed.insert(len(positional), f"*{given.vararg.arg if given.vararg else ''}")
    listed += [f"**{given.kwarg.arg}"] if given.kwarg else []
    return [one for one in listed if one not in ("self", "cls")]


def _fields(thing: type, node: ast.ClassDef, doc: Docstring) -> Iterator[Row]:
    """A field is described below itself, in its class's docstring, or to pydantic."""
    told = doc.by_name("Attributes") | doc.by_name("Parameters")
    for one, following in itertools.pairwise([*node.body, None]):
        if isinstance(one, ast.AnnAssign):
            name = one.target.id
            if isinstance(following, ast.Expr):
                meaning = following.value.value
            elif name in told:
                meaning = told[name].meaning
            else:
                meaning = _is_model(thing) and thing.model_fields[name].description
            yield Row(name, _source(one.annotation), meaning or "", _default(one.value))


def _default(value: ast.expr | None) -> str:
    if not (isinstance(value, ast.Call) and _source(value.func).lower() == "field"):
        return _source(value)
    keywords = {keyword.arg: keyword.value for keyword in value.keywords}
    if factory := keywords.get("default_factory"):
        return _source(factory.body) if isinstance(factory, ast.Lambda) else f"{_source(factory)}()"
    return _source(value.args[0] if value.args else keywords.get("default"))


def _set_on_self(node: ast.ClassDef) -> Iterator[str]:
    for one in ast.walk(node):
        stored = isinstance(one, ast.Attribute) and isinstance(one.ctx, ast.Store)
        if stored and _source(one.value) == "self":
            yield one.attr


def _is_model(thing: type) -> bool:
    return issubclass(thing, cosim.Options)


def _is_property(node: ast.FunctionDef) -> bool:
    return any(_source(one).endswith("property") for one in node.decorator_list)


def _source(node: ast.expr | None) -> str:
    return ast.unparse(node).replace("'", '"') if node else ""


def _line(text: str) -> str:
    return " ".join(text.split())


def _code(text: str) -> str:
    if "|" in text:  # In a table, MkDocs and GitHub disagree on how to escape it between backticks.
        return f"<code>{html.escape(text, quote=False).replace('|', '&#124;')}</code>"
    return f"`{text}`" if text else ""


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"
