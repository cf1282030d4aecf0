"""Project your own image, keep a sixth of the views, and compare two methods."""

import numpy as np

import distct

grid = distct.Grid(size=128, pixel_size=0.2)
radius = np.hypot(grid.x, grid.y[:, None])
pipe = 0.05 * ((radius > 7) & (radius < 11))

geometry = distct.FanBeam(
    angles_deg=np.arange(0, 360, 2),
    columns=192,
    pitch=0.3,
    source_to_axis=100,
    source_to_detector=200,
)
scan = distct.make_scan(distct.Projector(geometry, grid).forward(pipe), geometry)
few = scan.isel(view=slice(None, None, 6))

for method in ("fbp", "auto"):
    image = distct.reconstruct(few, method, grid=grid)["mu"][0]
    print(f"{method}: {np.linalg.norm(image - pipe) / np.linalg.norm(pipe):.1%} from the truth")
