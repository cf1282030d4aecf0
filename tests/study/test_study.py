import re
import threading
import time

import numba
import numpy as np
import pytest
import xarray as xr
from numba.core import event
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import distct
from distct.study.work import AlphaGroup
from tests.scenes import distance, parallel, stack_of, write_array, write_exchange

STUDY = """
[[inputs]]
phantom = "shepp-logan"
size = 48

[geometry]
beam = "parallel"
columns = 72
views = [12, 30]

[noise]
rnl = 0.005

[[methods]]
name = "fbp"

[[methods]]
name = "tv"
alpha = [0.5, 5]
"""


@pytest.fixture
def run(tmp_path):
    def run_text(text, encoding="utf-8", **options):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return distct.run_study(tmp_path / "study.toml", tmp_path / "s.zarr", **options)

    return run_text


def test_each_configuration_is_what_its_coordinates_say(run, client, tmp_path):
    run(f"history = true\n{STUDY}".replace("\n", "\r\n"), "utf-16", client=client)
    study = xr.open_zarr(tmp_path / "s.zarr", consolidated=False).load()
    assert study["mu"].shape == (6, 1, 48, 48)
    assert study["method"].values.tolist() == ["fbp", "tv", "tv"] * 2
    for _, one in study.groupby("config"):
        one = one.isel(config=0)
        geometry = parallel(int(one["views"]), columns=72, pitch=1)
        scan = distct.simulate_scan(
            one["input"].item(), geometry, distct.Grid(48), rnl=one["rnl"], seed=one["seed"]
        )
        method = distct.methods.TV(alpha=one["alpha"]) if one["method"] == "tv" else "fbp"
        assert distance(distct.reconstruct(scan, method)["mu"], one["mu"]) < 1e-5
        truth, image = scan["truth"].values[0], one["mu"].values[0]
        assert one["psnr"] == pytest.approx(peak_signal_noise_ratio(truth, image, data_range=1))
        assert one["ssim"] == pytest.approx(structural_similarity(truth, image, data_range=1))
        assert 0 < one["unseen_error"] < 0.5
        if one["method"] == "tv":
            assert one["psnr_history"].dropna("checkpoint")[-1] == pytest.approx(
                one["psnr"], abs=0.5
            )


def test_a_second_run_computes_only_what_is_new(run, monkeypatch):
    groups, work = [], AlphaGroup.run
    monkeypatch.setattr(
        AlphaGroup, "run", lambda b, f: groups.append([*b.configurations]) or work(b, f)
    )
    before = run(STUDY).load()
    assert sorted(groups) == [[0], [1, 2], [3], [4, 5]]
    groups.clear()
    after = run(STUDY.replace("0.5, 5", "0.5, 2, 5") + '[[methods]]\nname = "cgls"\n')
    assert sorted(groups) == [[6], [7], [8], [9]]
    np.testing.assert_array_equal(after["mu"][:6], before["mu"])
    assert after["psnr"].notnull().all()
    assert after["method"].values[6:].tolist() == ["tv", "cgls"] * 2
    with pytest.raises(distct.DistctError, match="'shepp-logan' has changed"):
        run(STUDY.replace("size = 48", "size = 48\nattenuation = 2"))


def test_a_failure_is_recorded_and_the_rest_finish(run):
    with pytest.warns(distct.DistctWarning, match="1 of 3 configurations failed"):
        study = run(STUDY.replace('"parallel"', '"source-row"').replace("[12, 30]", "44"))
    assert "fbp needs a parallel or fan beam" in study["error"].values[0]
    assert study["psnr"].notnull().values.tolist() == [False, True, True]


def test_a_real_scan_is_judged_by_its_unseen_views(run, tmp_path):
    geometry = parallel(60, center=39.5)
    lines = stack_of(geometry, 4)
    write_array(tmp_path, lines, geometry, "line-integrals")
    study = run(
        '[[inputs]]\nscan = "scan.toml"\nrows = "1:3"\n[geometry]\nviews = [15, 60]\n'
        '[[methods]]\nname = ["auto", "fbp"]'
    ).load()
    alone = distct.reconstruct(
        distct.open_scan(tmp_path / "scan.toml").isel(view=slice(0, 60, 4), row=[1, 2])
    )
    assert distance(study["mu"][0], alone["mu"]) < 1e-5
    assert study["alpha_used"][0] == alone.attrs["method"]["alpha"]
    unseen = np.arange(60) % 4 > 0
    predicted = distct.Projector(geometry[unseen]).forward(alone["mu"])
    assert study["unseen_error"][0] == pytest.approx(
        distance(predicted, lines[unseen, 1:3]), rel=1e-3
    )
    assert study["rmse"][3] == 0


def test_a_real_scan_takes_a_pitch(run, tmp_path):
    write_exchange(tmp_path / "scan.h5", stack_of(parallel(), 1), parallel().angles_deg)
    text = '[[methods]]\nname = "fbp"\n[[inputs]]\nscan = "scan.h5"\n'
    plain = run(text).load()
    scaled = run(f"{text}pitch = 0.25", overwrite=True)
    assert scaled.attrs["grid"]["pixel_size"] == 0.25
    assert distance(scaled["mu"], 4 * plain["mu"]) < 1e-5
    with pytest.raises(distct.DistctError, match=r"Move it to the scan's \[\[inputs"):
        run(f"{text}[geometry]\npitch = 0.25")


def test_a_dry_run_says_what_is_left_and_what_it_takes(run, cli, tmp_path):
    command = ("study", tmp_path / "study.toml", tmp_path / "s.zarr", "--dry-run")
    (tmp_path / "study.toml").write_text(STUDY)
    assert re.fullmatch(
        r"6 configurations\nLeft: +6 configurations\nMemory: +\d+ MB .*\nDisk: .*\nTime: .* s\n",
        cli(*command).out,
    )
    assert not (tmp_path / "s.zarr").exists()
    run(STUDY)
    assert re.search("Left: +0 configurations", cli(*command).out)
    (tmp_path / "study.toml").write_text(STUDY.replace("0.5, 5", "0.5, 2, 5"))
    assert re.search("Left: +2 configurations", cli(*command).out)


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
@pytest.mark.parametrize(("views", "cause"), [(1_000_000, "is too large"), (60, "does not fit")])
def test_a_huge_study_is_refused(views, cause, flags, cli, tmp_path):
    (path := tmp_path / "study.toml").write_text(
        f'[[inputs]]\nphantom = "weld"\nsize = 11000\n[geometry]\nviews = {views}\n'
        '[[methods]]\nname = "fbp"'
    )
    ran = cli("study", path, tmp_path / "s.zarr", "--memory-limit", "8GB", *flags)
    assert (ran.status, cause in ran.err) == (2, True)
    assert list(tmp_path.iterdir()) == [path]


def test_seconds_leave_out_compiling(run, monkeypatch):
    """On a clock that the test moves, a solve takes 3 s and compiling takes much longer."""
    spent, solve = threading.local(), distct.methods.FBP.solve

    def spend(seconds):
        spent.seconds = getattr(spent, "seconds", 0) + seconds
        return spent.seconds

    class SlowCompiler(event.Listener):
        def on_start(self, _):
            spend(100)

        on_end = on_start

    def compile_and_solve(method, problem):
        with event.install_listener("numba:compile", SlowCompiler()):
            numba.njit(lambda: 0)()
        spend(3)
        return solve(method, problem)

    monkeypatch.setattr(time, "thread_time", lambda: spend(0))
    monkeypatch.setattr(distct.methods.FBP, "solve", compile_and_solve)
    study = run(STUDY.replace("[12, 30]", "12").partition('[[methods]]\nname = "tv"')[0])
    assert study["seconds"].values.tolist() == [3]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rnl", "rln", "Did you mean 'rnl'"),
        ("0.5, 5", "0.5, -5", "alpha of tv"),
        ("shepp-logan", "shep", "Did you mean 'shepp-logan'"),
        ("shepp-logan", "", "phantom is empty"),
        ("size = 48", "size = [48, 64]", "must share a grid"),
        ("[12, 30]", "[]", "empty list"),
        ("rnl = 0.005", f"seed = {list(range(2000))}", "12,000 configurations"),
        ('name = "fbp"', "", "needs a name"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_before_any_work(old, new, cause, run, tmp_path):
    with pytest.raises(distct.DistctError, match=cause):
        run(STUDY.replace(old, new))
    assert not (tmp_path / "s.zarr").exists()
