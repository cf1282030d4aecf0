"""The rules of docs/architecture.md that import-linter can't hold, and its ways to extend."""

import ast
import graphlib
import inspect
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

import distct
from distct.calibration import registry
from distct.calibration.record import Finding
from distct.geometry import Floats, Trajectory
from distct.geometry.registry import TRAJECTORIES
from distct.geometry.types import Vectors
from distct.preprocess.correction import Correction
from tests.scenes import GRID, LOPSIDED, distance, fan, image_of, scan_of, stack_of, write_array
from tests.test_surface import MEMBERS

PACKAGE = Path(distct.__file__).parent


def files_with(pattern):
    texts = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    return {p.relative_to(PACKAGE).as_posix() for p, s in texts.items() if re.search(pattern, s)}


def test_nothing_else_asks_which_beam_or_method_it_has():
    allowed = ("geometry/", "operators/factory.py", "io/formats/")
    probes = r"is(instance|subclass)\(.*(Beam|Cone|Trajectory|PICCS|Auto|TV)\b"
    probes += r"|(has|get)attr\([\w.]*(method|geometry)|vars\(.*method"
    probes += r"|geometry\.beam (==|!=|in |not in )|type\([\w.]*geometry\) (is|==|in) "
    assert [name for name in files_with(probes) if not name.startswith(allowed)] == []


def test_no_geometry_is_cast_and_few_files_need_a_cone():
    assert files_with(r"\bcast\(\s*\W?\w*(Beam|Cone|Trajectory)\b") == set()
    needing = files_with(r"(Beam|Cone)\.required\(")
    assert len(needing) <= 4, needing
    assert {name.partition("/")[0] for name in needing} <= {"operators", "calibration", "simulate"}


def test_no_circle_of_imports_passes_through_a_package_itself():
    """import-linter compares only siblings, so it misses a circle through an `__init__.py`."""
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imports[name] |= {one.name for one in node.names}
            elif isinstance(node, ast.ImportFrom):
                dotted = (f"{node.module}.{one.name}" for one in node.names)
                imports[name] |= {one if one in files else node.module for one in dotted}
    assert "distct.geometry.grid" in imports["distct.geometry"]
    graphlib.TopologicalSorter(imports).prepare()


def test_every_public_name_explains_its_arguments():
    for name in distct.__all__:
        thing = getattr(distct, name)
        members = [getattr(thing, member) for member in MEMBERS.get(name, ())]
        assert all(map(inspect.getdoc, [thing, *members])), name
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
            for argument in inspect.signature(thing).parameters:
                assert f"{argument}: " in inspect.getdoc(thing), (name, argument)


@dataclass(frozen=True)
class Offset(Correction):
    identity: float = 0.0

    def apply(self, sinogram, rows):
        return sinogram - self.identity


class Pedestal(Finding[float]):
    key, default = "pedestal", 0.0

    def estimate(self, sample, calibration):
        return calibration.with_value(self, round(float(np.median(sample.sinograms[..., 0])), 2))

    def applied(self, reader, calibration):
        return reader.with_correction(Offset(calibration[self]))


def test_a_new_finding_is_estimated_applied_and_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "FINDINGS", (*registry.FINDINGS, Pedestal()))
    clean = stack_of(fan(40), 3)
    path = write_array(tmp_path, clean + 0.25, fan(40), "line-integrals")
    scan = distct.open_scan(path, preprocess={"exposure": False})
    np.testing.assert_allclose(scan["sinogram"], clean, atol=1e-6)
    volume = distct.reconstruct(scan, "fbp", output=tmp_path / "v.zarr")
    assert volume.attrs["findings"]["pedestal"] == 0.25


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Wobbling(Trajectory):
    """A fan whose source moves in and out."""

    beam: ClassVar[str] = "wobbling"
    per_view: ClassVar[tuple[str, ...]] = ("angles_deg",)
    angles_deg: Floats

    def __post_init__(self):
        self._set("angles_deg", np.asarray(self.angles_deg))

    def vectors(self):
        sources, *detector = replace(fan(), angles_deg=self.angles_deg).vectors()
        return Vectors(sources * (1 + np.sin(self.angles_deg)[:, None] / 5), *detector)

    with_pitch = with_columns = None


def test_a_new_trajectory_needs_only_its_vectors(monkeypatch):
    monkeypatch.setitem(TRAJECTORIES, Wobbling.beam, Wobbling)
    scan = scan_of(Wobbling(angles_deg=np.arange(0, 360, 6.0), columns=80))
    assert distance(image_of(scan, "auto"), LOPSIDED.draw(GRID)) < 0.1
