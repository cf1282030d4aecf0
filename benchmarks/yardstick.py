"""Predict unseen views of three real scans: `auto` beside hand-tuned `tv` and svmbir.

Usage: yardstick.py DATA_FOLDER, which holds htc2022/, walnut/ and tooth/.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr
from peers import svmbir_volume

import distct
from distct.io.store.scan import geometry_of


@dataclass(frozen=True)
class Case:
    name: str
    scan: xr.Dataset
    step: int
    grid: distct.Grid

    @property
    def used(self) -> xr.Dataset:
        return self.scan.isel(view=slice(0, None, self.step))

    def error(self, volume: np.ndarray) -> float:
        """In per cent, over the views half way between those used."""
        unseen = self.scan.isel(view=slice(self.step // 2, None, self.step))
        measured = unseen["sinogram"].values
        predicted = distct.Projector(geometry_of(unseen), self.grid).forward(volume)
        return float(100 * np.linalg.norm(predicted - measured) / np.linalg.norm(measured))


def cases(data: Path) -> Iterator[Case]:
    as_measured = dict.fromkeys(("glare", "scatter", "beam_hardening"), False)
    disc = distct.open_scan(data / "htc2022/htc2022_tb_full.mat", preprocess=as_measured)
    yield Case("disc tb", disc.isel(view=slice(720)), 24, distct.Grid(512, 0.148322))

    counts = scipy.io.loadmat(data / "walnut/FullSizeSinograms.mat")["sinogram1200"].T
    counts = counts.reshape(1200, 574, 4).mean(axis=-1)
    open_beam = np.hstack([counts[:, :20], counts[:, -20:]]).mean(axis=1, keepdims=True)
    fan = distct.FanBeam(
        angles_deg=np.arange(1200) * 0.3,
        columns=574,
        pitch=0.2,
        source_to_axis=110,
        source_to_detector=300,
        center=285.06,
    )
    yield Case("walnut", distct.make_scan(np.log(open_beam / counts), fan), 30, fan.default_grid())

    plain = as_measured | {"stripes": False, "zingers": False}
    tooth = distct.open_scan(data / "tooth", center=295.8, preprocess=plain).isel(row=[0])
    yield Case("tooth", tooth.load(), 6, distct.Grid(640))


def main() -> None:
    print("Case      auto  best tv  ratio  svmbir  best svmbir   auto s  svmbir s")
    for case in cases(Path(sys.argv[1])):
        start = time.perf_counter()
        volume = distct.reconstruct(case.used, grid=case.grid)
        seconds, auto = time.perf_counter() - start, case.error(volume["mu"].values)
        weights = volume.attrs["method"]["alpha"] * 2 ** np.arange(-1.5, 1.1, 0.5)
        tuned = (distct.methods.TV(alpha=alpha, iterations=400) for alpha in weights)
        tv = min(case.error(distct.reconstruct(case.used, m, grid=case.grid)["mu"]) for m in tuned)
        theirs = [case.error(svmbir_volume(case.used, case.grid, s)) for s in (1, 2, 3, 4)]
        start = time.perf_counter()
        default = case.error(svmbir_volume(case.used, case.grid))
        print(
            f"{case.name:8} {auto:5.2f} {tv:8.2f} {auto / tv:6.2f} {default:7.2f} "
            f"{min(theirs):12.2f} {seconds:8.1f} {time.perf_counter() - start:9.1f}"
        )


if __name__ == "__main__":
    main()
