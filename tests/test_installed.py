"""Every command, from the built wheel and in a fresh process, and the imports that threads share.

A hang shows here as a command that passes its time limit.
"""

import ast
import compileall
import os
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest

import distct
from distct.cli.main import app

SOURCE = Path(distct.__file__).parent
LIMIT_SECONDS = 600
STUDY = """
[[inputs]]
phantom = "shepp-logan"
size = 128

[geometry]
views = [20, 60]

[[methods]]
name = "fbp"

[[methods]]
name = "tv"
alpha = [0.1, 0.3, 1.0]
"""
COMMANDS = [
    "study ../study.toml study.zarr --threads 2",
    "methods",
    "simulate shepp-logan scan.zarr --size 48 --slices 3 --views 30",
    "import scan.zarr half.zarr --view-count 15",
    "info half.zarr",
    "reconstruct half.zarr volume.zarr --method tv --threads 2",
    "verify volume.zarr",
    "flaws volume.zarr flaws.csv",
    "inspect volume.zarr --max-flaw 1",
    "export volume.zarr volume.stl",
    "report volume.zarr report.html",
    "export volume.zarr volume.tif",
    "batch scan.zarr half.zarr lot --method tv --threads 2",
    "demo",
]
TWO_THREADS = """
import sys, threading, time
from distct import kernels

first = threading.Thread(target=getattr, args=(kernels, "weights"))
first.start()
while sys.argv[1] not in sys.modules:
    time.sleep(0.001)
kernels.clock
first.join()
assert "distct.kernels.weights" in sys.modules
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a process that has the wheel, with no kernel compiled yet."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=SOURCE.parent, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(site := folder / "site")
    compileall.compile_dir(site, quiet=1)
    return {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {"PYTHONPATH": site}


@pytest.mark.extra
def test_every_command_ends_from_the_wheel_cold_and_then_warm(installed, tmp_path):
    assert {line.split()[0] for line in COMMANDS} | {"view"} == {
        command.name for command in app.registered_commands
    }
    (tmp_path / "study.toml").write_text(STUDY)
    program = [sys.executable, "-m", "distct"]
    for state in ("cold", "warm"):
        (folder := tmp_path / state).mkdir()
        how = {"cwd": folder, "env": installed, "text": True, "stdout": subprocess.PIPE}
        said = ""
        for line in COMMANDS:
            ran = subprocess.run(
                [*program, *line.split()], stderr=subprocess.PIPE, timeout=LIMIT_SECONDS, **how
            )
            assert ran.returncode == 0, ran.stderr
            said += ran.stderr
        assert ("Compiling kernels" in said) == (state == "cold")
        with subprocess.Popen([*program, "view", "volume.zarr"], **how) as viewer:
            try:
                opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                with opener.open(viewer.stdout.readline().strip(), timeout=LIMIT_SECONDS) as page:
                    assert b"<canvas" in page.read()
            finally:
                viewer.kill()


@pytest.mark.parametrize("reached", ["numba", "numba.core.event", "numba.core.compiler_lock"])
def test_a_thread_may_ask_for_kernels_while_another_imports_numba(reached):
    subprocess.run([sys.executable, "-c", TWO_THREADS, reached], check=True, timeout=120)


def unlocked_imports(node, in_function=False):
    if isinstance(node, ast.With) and "IMPORT_LOCK" in ast.unparse(node.items[0]):
        return
    if in_function and isinstance(node, ast.Import | ast.ImportFrom):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from unlocked_imports(child, in_function or isinstance(node, ast.FunctionDef))


def unimported_submodules(tree):
    """SciPy and scikit-image would load these on first use, outside the lock."""
    imported = {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
    for node in ast.walk(tree):
        is_submodule = isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)
        if is_submodule and node.value.id in ("scipy", "skimage"):
            yield from {ast.unparse(node)} - imported


def test_whatever_a_thread_imports_late_is_imported_under_the_lock():
    """The command line is left out, as its late imports all run in the main thread."""
    found = {}
    for path in set(SOURCE.rglob("*.py")) - set(SOURCE.glob("cli/*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        if late := [*unlocked_imports(tree), *unimported_submodules(tree)]:
            found[path.name] = late
    assert not found
