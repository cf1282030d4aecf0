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
        bar(TaskEnded(296, failed=False, snapshot=None))
    assert lines[0] == "Slices by auto: 0 of 296"
    assert any(line.startswith("Slices by auto: 296 of 296") for line in lines)


def test_a_stage_that_stands_still_promises_no_time(monkeypatch):
    lines, now = [], 0.0
    monkeypatch.setattr(progress, "say", lines.append)
    with contextlib.closing(progress.ProgressBar()) as bar:
        bar.bar.get_time = lambda: now
        bar(StageStarted("Iterations of sirt", None, steps=8, tasks=0, tasks_before=0))
        for iteration in (1, 2, 3):
            now += 20
            bar(Iterated(iteration, 0.5, None))
        for seconds in (30, 60):
            now += seconds
            bar._print_line()
    assert lines[1].endswith("about 100.00 s left")
    assert lines[2].endswith("residual 0.5, no progress for 90.00 s")


def test_the_time_left_goes_by_the_usual_steps_and_not_by_the_coarse_start(monkeypatch):
    lines, now = [], 0.0
    monkeypatch.setattr(progress, "say", lines.append)
    with contextlib.closing(progress.ProgressBar()) as bar:
        bar.bar.get_time = lambda: now
        bar(StageStarted("Iterations of auto", None, steps=24, tasks=0, tasks_before=0))
        now += 500
        for iteration in range(26):
            now += 10
            bar(Iterated(iteration, 0.5, None, expects=(iteration + 8) * (iteration >= 24)))
            bar._print_line()
    assert lines[5].endswith("4 of 24 after 550.00 s, residual 0.5, about 200.00 s left")
    assert lines[-1].endswith("25 of 33 after 12m 40s, residual 0.5, about 80.00 s left")


def test_a_stage_with_nothing_to_do_is_not_shown(cli, scheduler, tmp_path):
    write_series(tmp_path, counts_of(stack_of(parallel(30), 40)))
    source = describe(tmp_path, parallel(30), data="img*.tif")
    command = ("reconstruct", source, tmp_path / "v.zarr", "--method", "fbp")
    first, again = (cli(*command, "--scheduler", scheduler).err for _ in range(2))
    assert "Slices by fbp: 40 of 40" in first
    assert " of 0" not in first + again
