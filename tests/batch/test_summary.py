"""No summary keeps a pass for a scan that has since been replaced, or leaves out a broken one."""

import contextlib
import csv
import io
import resource
import shutil

import pytest

import distct
from distct.errors import InputError
from tests.batch.lots import rows_in, write_header, write_part, write_views

pytestmark = pytest.mark.filterwarnings("ignore:.*could not be finished")


@pytest.fixture
def batch(tmp_path):
    """Run some inputs into tmp_path/out, where the part `a` has passed and was then replaced."""

    def run(name="a"):
        distct.run_batch(tmp_path / name, tmp_path / "out", "fdk", max_flaw=2)
        return {name: row["verdict"] for name, row in rows_in(tmp_path / "out").items()}

    write_part(tmp_path / "a")
    assert run() == {"a": "pass"}
    assert passes(tmp_path / "out") == {"summary.csv", "index.html"}
    write_part(tmp_path / "a", void=3.0)
    return run


def passes(folder):
    marks = {"summary.csv": b",pass,", "index.html": b">pass<"}
    return {f.name for f in folder.iterdir() if f.name in marks and marks[f.name] in f.read_bytes()}


@contextlib.contextmanager
def files_limited_to(size):
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


def test_a_table_that_a_spreadsheet_saved_is_set_aside(batch, tmp_path):
    table = tmp_path / "out/summary.csv"
    rows = list(csv.reader(table.read_text("utf-8-sig").splitlines()))
    for encoding, added, dialect in [
        ("utf-8", [], {"lineterminator": "\n"}),
        ("cp1252", [], {"delimiter": ";", "quoting": csv.QUOTE_ALL}),
        ("utf-16", [], {"delimiter": "\t"}),
        ("utf-8-sig", [["Signed on Monday"]], {}),
    ]:
        csv.writer(text := io.StringIO(), **dialect).writerows(rows + added)
        table.write_bytes(saved := text.getvalue().encode(encoding))
        with pytest.warns(distct.DistctWarning, match="saved by another program"):
            assert batch() == {"a": "unsure"}
        assert not passes(table.parent)
        assert saved in [one.read_bytes() for one in table.parent.glob("*.old")]


@pytest.mark.parametrize("name", ["summary.csv", "index.html"])
def test_a_foreign_file_does_not_keep_the_other_summary_as_it_was(name, batch, tmp_path):
    (tmp_path / "out" / name).write_text("mine")
    with pytest.raises(InputError, match="never replaced"):
        batch()
    assert (tmp_path / "out" / name).read_text() == "mine"
    assert not passes(tmp_path / "out")


@pytest.mark.filterwarnings("ignore:Can't write")
@pytest.mark.parametrize(("size", "left"), [(2048, ["summary.csv"]), (0, [])])
def test_a_summary_that_has_no_room_is_removed(size, left, batch, tmp_path):
    with pytest.raises(OSError, match="too large"), files_limited_to(size):
        batch()
    assert [
        name for name in ("summary.csv", "index.html") if (tmp_path / "out" / name).exists()
    ] == left
    assert not passes(tmp_path / "out")


def test_a_pass_does_not_come_back_when_its_replacement_is_taken_away(batch, tmp_path):
    write_part(tmp_path / "b")
    (tmp_path / "a/scan.toml").unlink()
    assert batch("b") == {"a": "unsure", "b": "pass"}
    shutil.rmtree(tmp_path / "a")
    assert batch("b") == {"a": "unsure", "b": "pass"}


def test_earlier_broken_scans_stay_until_they_are_mended_or_gone(tmp_path):
    def causes(*inputs):
        distct.run_batch([tmp_path / one for one in inputs], tmp_path / "out", "fdk")
        return {name: row["cause"] for name, row in rows_in(tmp_path / "out").items()}

    write_views(tmp_path / "lot/no header", slice(0, 48))
    (tmp_path / "lot/cut.h5").write_text("cut")
    first = causes("lot")
    assert len(set(first.values())) == 2
    write_part(tmp_path / "new")
    assert causes("new") == first | {"new": ""}
    write_header(tmp_path / "lot/no header")
    assert causes("lot/no header/scan.toml") == first | {"new": "", "no header": ""}
    (tmp_path / "lot/cut.h5").unlink()
    assert causes("new") == {"new": "", "no header": ""}
