"""A config file as plain, checked settings."""

import dataclasses
import inspect
import math
from pathlib import Path

from .._common.text import limits
from .._common.text.expression import Expression
from .._common.text.section import Section, read_toml
from .._methods.expansion.methods import MAX_ORDER
from .._methods.registry import METHODS
from .._tables.settings import DataConfig, read_data_config
from .model import (
    Coordinates,
    ModelConfig,
    Parameter,
    names_read,
    read_coordinates,
    read_model,
    read_parameters,
    sensors_that_read,
)

MAX_SEED = 2**32 - 1
_TABLES = "model", "parameters", "data", "method", "fit", "simulate", "compare"


@dataclasses.dataclass(frozen=True)
class MethodConfig:
    """The [method] table. `coordinates` is None where the method uses the model's."""

    name: str = "tracking"
    label: str | None = None
    coordinates: Coordinates | None = None
    substeps: int | None = None
    order: int = 3
    rtol: float | None = None
    count: int = 5000
    seed: int = 0
    bounds: tuple[tuple[float, ...], ...] = ()
    points: tuple[int, ...] = ()
    backend: str = "auto"
    components: int = 12


@dataclasses.dataclass(frozen=True)
class SimulateConfig:
    start: float
    end: float
    steps: int
    paths: int
    seed: int
    substeps: int | None
    inputs: dict[str, Expression]


@dataclasses.dataclass(frozen=True)
class CompareConfig:
    paths: int
    methods: tuple[MethodConfig, ...]
    reference: MethodConfig | None


@dataclasses.dataclass(frozen=True)
class FitConfig:
    correlated: tuple[tuple[str, ...], ...] = ()
    log_prior: Expression | None = None


@dataclasses.dataclass(frozen=True)
class Config:
    path: Path
    model: ModelConfig
    parameters: dict[str, Parameter]
    data: DataConfig
    method: MethodConfig
    simulate: SimulateConfig | None
    compare: CompareConfig
    fit: FitConfig = FitConfig()

    @property
    def values(self) -> dict[str, float]:
        """Each parameter's fixed or starting value."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def inputs(self) -> set[str]:
        return {*self.data.inputs, *(self.data.doses or ())}


def read_config(path: Path) -> Config:
    top = read_toml(path).allow(_TABLES)
    top.require("model", "[model]")
    parameters = read_parameters(top.table("parameters"))
    data = read_data_config(top.table("data"))
    numbers = ["", *range(1, limits.STATES + 1)] if data.format else []
    doses = {f"{name}{k}" for name in ("AMT", "RATE") for k in numbers} - parameters.keys()
    model = read_model(top.table("model"), parameters, [*data.inputs, *sorted(doses)])
    data = dataclasses.replace(data, observed=data.observed or ("y",))
    if model.python is None:
        data = dataclasses.replace(data, read_by=sensors_that_read(model, data.inputs))
        if data.format:
            data = dataclasses.replace(data, doses=tuple(sorted(doses & names_read(model))))
        sensors = len(model.equations["observation"].entries)
        if "observed" not in top.table("data") and sensors > 1:
            data = dataclasses.replace(data, observed=tuple(f"y{i + 1}" for i in range(sensors)))
        if len(data.observed) != sensors:
            top.table("data").fail(
                "observed",
                f"has {len(data.observed)} entries, but model.observation has {sensors}. Give one "
                "column per sensor.",
            )
    method = _read_method(top.table("method"), model)
    simulate = _read_simulate(top.table("simulate"), data) if "simulate" in top else None
    compare = _read_compare(top.table("compare"), model, method)
    fit = _read_fit(top.table("fit"), parameters)
    return Config(path, model, parameters, data, method, simulate, compare, fit)


def _read_fit(section: Section, parameters: dict[str, Parameter]) -> FitConfig:
    groups = section.allow(("correlated", "log_prior")).entries("correlated")
    if not all(isinstance(each, list) for each in groups.values.values()):
        section.fail("correlated", 'must hold groups of names, as in [["cl", "v"]].')
    log_prior = section.expression("log_prior") if "log_prior" in section else None
    if log_prior is not None:
        log_prior.check_names(tuple(parameters), "A prior depends on the parameters only.")
    return FitConfig(tuple(map(groups.texts, groups.values)), log_prior)


def method_arguments(name: str) -> list[str]:
    """The arguments of a registered method that a config can give. `seed` stands for `key`."""
    keys = {field.name for field in dataclasses.fields(MethodConfig)} | {"key"}
    return [key for key in inspect.signature(METHODS[name].__init__).parameters if key in keys]


def _method_keys(name: str) -> list[str]:
    """A method that has `substeps` of its own takes no `rtol`."""
    keys = ["seed" if key == "key" else key for key in method_arguments(name)]
    return [key for key in keys if key != "substeps"] + ["rtol"] * ("substeps" not in keys)


def _read_method(section: Section, model: ModelConfig) -> MethodConfig:
    name = section.choice("name", tuple(METHODS), "tracking")
    section.allow(("name", "label", "coordinates", "substeps", "backend", *_method_keys(name)))
    bounds, points = _read_grid(section) if name == "grid" else ((), ())
    return MethodConfig(
        name=name,
        label=section.text("label"),
        coordinates=read_coordinates(section, model.states),
        substeps=section.count("substeps", limits.SUBSTEPS),
        order=section.count("order", MAX_ORDER, MethodConfig.order),
        rtol=section.positive("rtol"),
        count=section.count("count", limits.PARTICLES, MethodConfig.count),
        seed=section.count("seed", MAX_SEED, 0, least=0),
        bounds=bounds,
        points=points,
        components=section.count("components", limits.COMPONENTS, MethodConfig.components),
        backend=section.choice("backend", ("auto", "kernel", "xla"), "auto"),
    )


def _read_grid(section: Section) -> tuple[tuple[tuple[float, ...], ...], tuple[int, ...]]:
    section.require("bounds", "bounds = [[-5.0, 5.0]]")
    section.require("points", "points = 200")
    rows = section.entries("bounds")
    nested = any(isinstance(row, list) for row in rows.values.values())
    pairs = [rows.entries(key) for key in rows.values] if nested else [rows]
    bounds = tuple(tuple(pair.number(key) for key in pair.values) for pair in pairs)
    if any(len(pair) != 2 or pair[0] >= pair[1] for pair in bounds):
        section.fail("bounds", "must hold a pair [low, high] for each state, with low below high.")
    counts = section.entries("points")
    points = tuple(counts.count(key, limits.GRID_POINTS, least=2) for key in counts.values)
    if len(points) == 1:
        points *= len(bounds)
    if len(points) != len(bounds):
        section.fail("points", "must be one number, or one for each pair of `bounds`.")
    limits.check(math.prod(points), limits.GRID_POINTS, section.place("points"), "Use fewer.")
    return bounds, points


def _read_simulate(section: Section, data: DataConfig) -> SimulateConfig:
    section.allow(("start", "end", "step", "paths", "seed", "substeps", "inputs"))
    section.require("end", "end = 10.0")
    section.require("step", "step = 0.01")
    start, end, step = section.number("start", 0.0), section.number("end"), section.positive("step")
    if end <= start:
        section.fail("end", f"is {end:g}. Give a time after the start, {start:g}.")
    steps = (end - start) / step
    limits.check(steps, limits.ROWS, f"{section.place('step')} makes steps", "Take longer ones.")
    if not math.isclose(steps, round(steps), rel_tol=1e-6):
        section.fail(
            "step", f"makes {steps:.7g} steps from start to end. Make that a whole number."
        )
    table = section.table("inputs").allow(data.inputs)
    if data.format:
        section.fail(
            "end", "makes even rows, not NONMEM's records. Remove [simulate], or `format`."
        )
    inputs = {name: table.expression(name) for name in table.values}
    for expression in inputs.values():
        expression.check_names(("t",), "A simulated input depends on the time only.")
    return SimulateConfig(
        start=start,
        end=end,
        steps=round(steps),
        paths=section.count("paths", limits.PATHS, 1),
        seed=section.count("seed", MAX_SEED, 0, least=0),
        substeps=section.count("substeps", limits.SUBSTEPS),
        inputs=inputs,
    )


def _read_compare(section: Section, model: ModelConfig, method: MethodConfig) -> CompareConfig:
    section.allow(("paths", "methods", "reference"))
    methods = tuple(_read_method(table, model) for table in section.tables("methods"))
    reference = _read_method(section.table("reference"), model) if "reference" in section else None
    return CompareConfig(section.count("paths", limits.PATHS, 100), methods or (method,), reference)
