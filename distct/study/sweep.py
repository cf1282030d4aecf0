"""Read a study file, in which every list is an axis, and spell out its configurations."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distct import checks
from distct.errors import InputError
from distct.inspection.planting import Planting
from distct.io.formats.text import read_toml, with_known_keys
from distct.methods import Method, registry
from distct.operators.setup import MODELS
from distct.simulate.physics import Physics
from distct.simulate.scanner import Scanner
from distct.simulate.scanning import Noise

MAX_CONFIGURATIONS = 10_000
_MOST_VOIDS = 10_000

Table = dict[str, Any]
_KEYS = ("inputs", "geometry", "physics", "noise", "methods", "model", "seed", "history", "voids")
_INPUT_KEYS = ("name", "size", "pixel_size")
_OWN_KEYS = {
    "phantom": ("slices", "data", "attenuation"),
    "image": ("slices", "data", "attenuation"),
    "scan": ("rows", "bin", "center", "pitch", "preprocess"),
}


@dataclass(frozen=True)
class Configuration:
    """One reconstruction of a study: one value from each of its axes."""

    input: str
    scanner: Scanner
    noise: Noise | None  # None for a real scan, of whose scanner only `views` counts
    model: str
    method: Method
    physics: Physics

    @property
    def acquisition(self) -> tuple[str, Scanner, str]:
        """The settings that decide its sinogram before noise."""
        return self.input, self.scanner, self.model

    def coordinates(self) -> Table:
        """All of its settings in one flat table."""
        parameters = self.method.settings()
        if "seed" in parameters:
            parameters["method_seed"] = parameters.pop("seed")
        scanning: Table = {"views": self.scanner.views}
        if self.noise is not None:
            scanning = self.scanner.settings() | self.physics.settings() | self.noise.settings()
        common = {"input": self.input, "method": self.method.name, "model": self.model}
        return common | scanning | parameters

    @property
    def key(self) -> str:
        """The text by which a study's store knows it."""
        return json.dumps(self.coordinates(), sort_keys=True)


@dataclass(frozen=True)
class Sweep:
    """The axes of a study, each with all of its values."""

    inputs: dict[str, Table]  # by name
    scanners: list[Scanner]
    physics: list[Physics]
    noises: list[Noise]
    models: list[str]
    methods: list[Method]
    history: bool
    planting: Planting | None

    def configurations(self, views: Mapping[str, int]) -> list[Configuration]:
        """Every combination, with those that share a matrix next to each other.

        `views` gives each input's number of views, for scanners that state none.
        """
        found = {}
        axes = (self.scanners, self.models, self.inputs, self.physics, self.noises, self.methods)
        for scanner, model, name, physics, noise, method in itertools.product(*axes):
            real = "scan" in self.inputs[name]
            used = replace(Scanner() if real else scanner, views=scanner.views or views[name])
            one = Configuration(name, used, None if real else noise, model, method, physics)
            one = replace(one, physics=Physics()) if real else one
            found[one.key] = one
        return list(found.values())


def read_sweep(path: Path) -> Sweep:
    """Read and check a study file. docs/studies.md lists its keys."""
    study = with_known_keys(read_toml(path), _KEYS, str(path))
    inputs, method_tables = (_toml_tables(study, key, path) for key in ("inputs", "methods"))
    geometry, physics, noise = (_toml_table(study, key) for key in ("geometry", "physics", "noise"))
    models = {"model": study.get("model", geometry.pop("model", "line"))}
    if "rows" in geometry:  # A detector has a row for each slice.
        rows = {"slices": geometry.pop("rows")}
        inputs = [table if "scan" in table else rows | table for table in inputs]
    if "seed" in study:
        noise.setdefault("seed", study["seed"])
    if not isinstance(study.get("history", False), bool):
        raise InputError(f"history must be true or false, not {study['history']!r}.")

    count = math.prod(map(_combination_count, (geometry, physics, noise, models)))
    count *= sum(map(_combination_count, inputs)) * sum(map(_combination_count, method_tables))
    if count > MAX_CONFIGURATIONS:
        raise InputError(
            f"{path} expands to {count:,} configurations. The limit is {MAX_CONFIGURATIONS:,}: "
            "shorten its lists, or split it."
        )
    named = _named_inputs(inputs)
    only_scans = all("scan" in table for table in named.values())
    if only_scans and (unused := {*geometry, *physics, *noise} - {"views"}):
        key, remedy = min(unused), "Remove it"
        if key in _OWN_KEYS["scan"]:
            remedy = "Move it to the scan's [[inputs]] table"
        raise InputError(f"{key} is for phantoms here, and {path} has only real scans. {remedy}.")
    return Sweep(
        inputs=named,
        scanners=[Scanner(**Scanner.by_field_name(one)) for one in _expand(geometry)],
        physics=[Physics(**Physics.by_field_name(one)) for one in _expand(physics)],
        noises=[Noise(**Noise.by_field_name(one)) for one in _expand(noise)],
        models=[checks.choice("weight model", one["model"], MODELS) for one in _expand(models)],
        methods=[
            _parse_method(one, path.parent) for table in method_tables for one in _expand(table)
        ],
        history=study.get("history", False),
        planting=_parse_voids(_toml_table(study, "voids")) if "voids" in study else None,
    )


def _toml_table(study: Table, key: str) -> Table:
    if not isinstance(table := study.get(key, {}), dict):
        raise InputError(f"{key} must be a table, headed [{key}].")
    return {name.lower(): value for name, value in table.items()}


def _toml_tables(study: Table, key: str, path: Path) -> list[Table]:
    tables = study.get(key, [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(t, dict) for t in tables):
        raise InputError(f"{path} needs at least one table headed [[{key}]].")
    return [_toml_table({key: table}, key) for table in tables]


def _combination_count(table: Table) -> int:
    for key, value in table.items():
        if value == []:
            raise InputError(f"{key} is an empty list, which leaves nothing to run.")
    return math.prod(len(value) for value in table.values() if isinstance(value, list))


def _expand(table: Table) -> Iterator[Table]:
    """A table for each combination of the values in the table's lists."""
    axes = [value if isinstance(value, list) else [value] for value in table.values()]
    return (dict(zip(table, values, strict=True)) for values in itertools.product(*axes))


def _parse_method(table: Table, folder: Path) -> Method:
    if "name" not in table:
        raise InputError('Each [[methods]] table needs a name, as in name = "fbp".')
    if isinstance(table.get("prior"), str) and table["prior"].lower() != "none":
        table["prior"] = str(folder / table["prior"])
    return registry.get(table.pop("name"), **table)


def _parse_voids(given: Table) -> Planting:
    table = with_known_keys(given, ("diameters", "count", "seed"), "[voids]")
    sizes = table.get("diameters", [])
    sizes = sizes if isinstance(sizes, list) else [sizes]
    if not sizes:
        raise InputError("[voids] needs diameters in mm, as in diameters = [0.5, 1, 2].")
    diameters = sorted({checks.positive("Each of diameters", size) for size in sizes})
    count = checks.count("count", table.get("count", 10), _MOST_VOIDS // len(diameters))
    if (seed := checks.whole_number("seed", table.get("seed", 0))) < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    return Planting(diameters, count, seed)


def _named_inputs(tables: list[Table]) -> dict[str, Table]:
    named: dict[str, Table] = {}
    for given in tables:
        every_key = [*_OWN_KEYS, *_INPUT_KEYS, *itertools.chain(*_OWN_KEYS.values())]
        table = with_known_keys(given, dict.fromkeys(every_key), "[[inputs]]")
        if len(kinds := [kind for kind in _OWN_KEYS if kind in table]) != 1:
            raise InputError("Each [[inputs]] table needs one of phantom, image and scan.")
        kind = kinds[0]
        with_known_keys(table, (kind, *_INPUT_KEYS, *_OWN_KEYS[kind]), f"the input of a {kind}")
        swept = [key for key, value in table.items() if isinstance(value, list)]
        for one in _expand(table):
            if not isinstance(one[kind], str):
                raise InputError(f"{kind} must be text in quotes, not {one[kind]!r}.")
            if not one[kind].strip():
                raise InputError(f"{kind} is empty in an [[inputs]] table.")
            own = one[kind] if kind == "phantom" else _short_name(Path(one[kind]))
            details = [f"{key}={one[key]}" for key in swept if key != kind or "name" in one]
            name = " ".join([str(one.pop("name", own)), *details])
            if named.setdefault(name, one) != one:
                raise InputError(f"Two inputs are called {name!r}. Give each a name of its own.")
    return named


def _short_name(path: Path) -> str:
    return (path.parent.name or "scan") if path.name.lower() == "scan.toml" else path.stem
