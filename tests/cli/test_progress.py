import contextlib

from distct.cli import progress
from distct.runtime.events import Iterated, StageStarted, TaskEnded
from tests.runtime.farm import wait_until
from tests.scenes import counts_of, describe, parallel, stack_of, write_series


def test_a_log_gets_lines_while_one_step_lasts(monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    lines = []
    with contextlib.closing(progress.ProgressBar()) as bar:
        monkeypatch.setattr(progress, "say", lines.append)
        bar(StageStarted("Slices by auto", None, steps=296, tasks=1, tasks_before=0))
        wait_until(lambda: len(lines) >= 3)
        bar(TaskEnded(296, cause="", snapshot=None))
    assert lines[0] == "Slices by auto: 0 of 296"
    assert any(line.startswith("Slices by auto: 296 of 296") for line in lines)


def test_the_time_left_counts_down_until_a_stage_stands_still(monkeypatch):
    lines, now = [], 0.0
    monkeypatch.setattr(progress, "say", lines.append)
    with contextlib.closing(progress.ProgressBar()) as bar:
        bar.bar.get_time = lambda: now
        bar(StageStarted("Iterations of sirt", None, 8, tasks=0, tasks_before=0, seconds=505))
        for iteration in (1, 2, 3):
            now += 20
            bar(Iterated(iteration, 0.5, None, expects=9, seconds_left=130))
        for seconds in (30, 60):
            now += seconds
            bar._print_line()
    assert lines[0].endswith("0 of 8, about 8 min 25 s left")
    assert lines[1].endswith("3 of 9 after 1 min 30 s, residual 0.5, about 1 min 40 s left")
    assert lines[2].endswith("residual 0.5, no progress for 1 min 30 s")


def test_a_stage_with_nothing_to_do_is_not_shown(cli, scheduler, tmp_path):
    write_series(tmp_path, counts_of(stack_of(parallel(30), 40)))
    source = describe(tmp_path, parallel(30), data="img*.tif")
    command = ("reconstruct", source, tmp_path / "v.zarr", "--method", "fbp")
    first, again = (cli(*command, "--scheduler", scheduler).err for _ in range(2))
    assert "Slices by fbp: 40 of 40" in first
    assert " of 0" not in first + again
