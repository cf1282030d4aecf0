import re
import shlex
import tomllib
from pathlib import Path

import matplotlib

import distct
from docs import tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *tables.PAGES]


def test_the_parameter_tables_are_current_and_complete():
    pages = {path.name: path.read_text(encoding="utf-8") for path in tables.PAGES}
    for page in pages.values():
        assert page == tables.updated(page), "run: python docs/tables.py"
    assert set(distct.methods.names()) <= set(re.findall(r"`([a-z-]+)`", pages["methods.md"]))


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]

    for page in [*PAGES, ROOT / "deploy/README.md"]:
        for name, anchor in re.findall(r"\]\(([^:#)]*)#?([^:)]*)\)", page.read_text("utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), (page, name)
            assert not anchor or anchor in anchors(target), (page, name, anchor)


def test_the_code_blocks_run(cli, scheduler, tmp_path, monkeypatch):
    """In one folder, since a page may use what an earlier one made."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", scheduler)
    matplotlib.use("agg")
    pattern = r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```"
    for page in PAGES:
        for file, language, code in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
            if language == "python":
                exec(compile(code, page.name, "exec"), {})
            elif language == "toml":
                assert tomllib.loads(code)
                Path(file or "scan.toml").write_text(code)
            else:
                for line in code.splitlines():
                    program, *arguments = shlex.split(line, comments=True)
                    ran = cli(*arguments)
                    assert (program, ran.status) == ("distct", 0), ran.err
    assert {"trial.html", "part.vgi", "study.html", "again.zarr"} <= {
        p.name for p in tmp_path.iterdir()
    }
