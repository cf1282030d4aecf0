"""Folders as each maker's scanner writes them, with images traced in that scanner's own frame.

Each function takes a header's text, real or not, cuts its detector down to `COLUMNS` x `ROWS`
larger pixels and its views to `VIEWS`, and writes it with images of `BALLS`.
"""

import re

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

from tests.scenes import write_series

VIEWS, ROWS, COLUMNS = 60, 40, 48
# x, y, z and the radius in voxels, and the attenuation in each voxel. No turn mirrors them.
BALLS = [(1, -1, 0, 15, 0.03), (7, 4, 5, 4, 0.03), (-5, 3, -4, 5, -0.03), (2, -8, 5, 4, 0.03)]
TURN = np.arange(VIEWS) * 360 / VIEWS
UNEVEN = np.linspace(0.7, 1, ROWS)[:, None] * np.linspace(1, 0.8, COLUMNS)


def transmission(sources, middles, across, down, voxel):
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in (ROWS, COLUMNS))
    rays = (middles - sources)[:, None, None] + columns[:, None] * across[:, None, None]
    rays = rays + rows[:, None, None] * down[:, None, None]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    lines = 0
    for *centre, radius, mu in BALLS:
        away = (centre - sources / voxel)[:, None, None]
        missed = (np.cross(away, rays) ** 2).sum(axis=-1)
        lines += 2 * mu * np.sqrt((radius**2 - missed).clip(0))
    return np.exp(-lines)


def phantom(volume):
    """The balls on the volume's own grid, for each of its voxels' width."""
    voxel = volume.attrs["voxel_size"][-1]
    z, y, x = np.meshgrid(*(volume[axis].values / voxel for axis in "zyx"), indexing="ij")
    depths = (
        (r - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2), mu) for a, b, c, r, mu in BALLS
    )
    return sum(mu * (depth + 0.5).clip(0, 1) for depth, mu in depths) / voxel


def circle(to_axis, to_detector, pitch, anticlockwise=TURN, aside=0, rise=0):
    """Images from a table that turns by those angles as seen from above, with z up.

    The first pixel is at the top right as seen from the source. The panel's middle lies `aside`
    pixels to the right, and `rise` pixels up.
    """
    middle = [aside * pitch, to_detector - to_axis, rise * pitch]
    scanner = [0, -to_axis, 0], middle, [-pitch, 0, 0], [0, 0, -pitch]
    against_table = Rotation.from_euler("z", -anticlockwise[:, None], degrees=True)
    upside_down = Rotation.from_euler("y", 180, degrees=True)  # A volume's z grows with the row.
    parts = ((upside_down * against_table).apply(part) for part in scanner)
    return transmission(*parts, pitch * to_axis / to_detector)


def value(text, key):
    return float(re.search(rf'(?mi)^\s*{re.escape(key)}\s*=\s*"?([-\d.]+)', text)[1])


def replaced(text, values):
    """Every `key = value` or `<key>value` of these keys gets the new value."""
    for key, new in values.items():
        start = rf"(?mi)^(\s*(?:{re.escape(key)}\s*=|<{re.escape(key)}>))[^\r\n]+"
        text = re.sub(start, lambda match, new=new: f"{match[1]}{new}", text)
    return text


def counts(through, level):
    return np.rint(level * through).astype(np.uint16)


def nikon(folder, text):
    pitch = value(text, "DetectorPixelSizeX") * value(text, "DetectorPixelsX") / COLUMNS
    sizes = {"DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS, "Projections": VIEWS}
    sizes |= {"DetectorPixelSizeX": pitch, "DetectorPixelSizeY": pitch, "AngularStep": TURN[1]}
    (folder / "a.xtekct").write_text(replaced(text, sizes | {"Name": "a", "InputName": "a"}))
    clockwise, rise = value(text, "InitialAngle") + TURN, value(text, "DetectorOffsetY") / pitch
    distances = value(text, "SrcToObject"), value(text, "SrcToDetector")
    through = circle(*distances, pitch, -clockwise, rise=rise)
    write_series(folder, counts(through, value(text, "WhiteLevel")), "a_{:04}.tif")


def phoenix(folder, text):
    voxel = value(text, "VoxelSizeX") * value(text, "DimX") / COLUMNS
    sizes = {"DimX": COLUMNS, "DimY": ROWS, "NumberImages": VIEWS, "cx": 23.5, "cy": 19.5}
    sizes |= {"VoxelSizeX": voxel, "VoxelSizeY": voxel}
    (folder / "a.pca").write_text(replaced(text, sizes), encoding="latin-1")
    to_axis, to_detector = value(text, "FOD"), value(text, "FDD")
    through = circle(to_axis, to_detector, voxel * to_detector / to_axis, aside=0.7)
    write_series(folder, counts(through, value(text, "FreeRay")), "a{:05}.tif")


def skyscan(folder, text):
    voxel = value(text, "Image Pixel Size (um)") * value(text, "Number Of Columns") / COLUMNS
    sizes = {"Number Of Columns": COLUMNS, "Number Of Rows": ROWS, "Number Of Files": VIEWS}
    sizes |= {"Image Pixel Size (um)": voxel, "Rotation Step (deg)": TURN[1]}
    (folder / "a.log").write_text(replaced(text, sizes))
    to_axis, to_detector = (value(text, f"{one} to Source (mm)") for one in ("Object", "Camera"))
    angles = -TURN if "Rotation Direction=CW" in text else TURN
    through = circle(to_axis, to_detector, voxel / 1000 * to_detector / to_axis, angles)
    write_series(folder, counts(through, value(text, "Reference Intensity")), "a{:04}.tif", first=0)


def tescan(folder, text):
    pitch = value(text, "Pixel size") * value(text, "Columns") / COLUMNS
    sizes = {"Columns": COLUMNS, "Rows": ROWS, "Pixel size": pitch, "COR": 25, "VC": 22}
    sizes |= dict.fromkeys(("number projections", "projs_per_360"), VIEWS)
    (folder / "Acquisition settings XRE.txt").write_text(replaced(text, sizes))
    through = circle(value(text, "SOD"), value(text, "SDD"), pitch, aside=1, rise=2)
    write_series(folder, 900 + counts(UNEVEN * through, 9000), "scan_{:06}.tif", first=0)
    tifffile.imwrite(folder / "io000000.tif", 900 + counts(UNEVEN, 9000))
    tifffile.imwrite(folder / "di000000.tif", 900 + counts(UNEVEN, 0))


def north_star(folder, text, flat="gain0.tif"):
    """The header must turn its images by 270 degrees, and its table anticlockwise."""
    names = ("source", "reference", "axis")
    source, first, axis = (
        np.float64(re.search(f"<{n}>(.+ .+ .+)", text)[1].split()) for n in names
    )
    pitch = 2 * first[0] / COLUMNS
    first[:2] = pitch * np.array([COLUMNS / 2 + 0.4, ROWS / 2 - 2])
    sizes = {"width pixels": ROWS, "height pixels": COLUMNS, "pitch": f"{pitch} {pitch}"}
    sizes |= {"number": VIEWS, "angleStep": TURN[1], "reference": " ".join(map(str, first))}
    sizes |= {"file": r"Radiographs-a\a-radio*.tif", "pixel width microns": 1000 * pitch}
    (folder / "a.nsipro").write_text(replaced(text, sizes))

    across, down = pitch * np.diag([-1, -1, 0])[:2]
    middle = first + (COLUMNS - 1) / 2 * across + (ROWS - 1) / 2 * down
    turns = Rotation.from_rotvec(np.outer(TURN, axis), degrees=True)
    to_own = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    parts = (turns.apply(part) @ to_own.T for part in (source, middle, across, down))
    through = transmission(*parts, pitch * source[2] / (source[2] - first[2]))

    def stored(images):
        return np.rot90(0.04 + 0.6 * UNEVEN * images, -1, (-2, -1)).astype(np.float32)

    for name in ("Radiographs-a", "Corrections"):
        (folder / name).mkdir()
    write_series(folder / "Radiographs-a", stored(through), "a-radio{}.tif", first=0)
    for name in ("offset.tif", "gain0.tif", "gain1.tif"):
        level = {"offset.tif": 0, flat: 1}.get(name, 0.5)
        tifffile.imwrite(folder / "Corrections" / name, stored(level))


def rx_table(first_view, lifts=0, angles=TURN):
    """(view, 4, 3): the source and the panel's middle, top and right, turned about y."""
    turns = Rotation.from_euler("y", angles[:, None], degrees=True)
    points = np.stack([turns.apply(point) for point in first_view], axis=1)
    return points + np.multiply.outer(np.reshape(lifts, (-1, 1)), [0, 1, 0])


def rx_lines(points):
    heading = "name;;source;;;Imager Center;;;Imager Top;;;Imager Right;;;\n;" + "x;y;z;" * 4
    cells = (";".join(f"{number:g}" for number in view.ravel()) for view in points)
    return "\n".join([heading, *(rf"D:\a b\Proj\img_{k:05}.tif;{c};" for k, c in enumerate(cells))])


def rx_solutions(folder, xml, table, lifts=0, angles=TURN):
    first = np.float64(table.splitlines()[2].split(";")[1:13]).reshape(4, 3)
    up, right = first[2:] - first[1]
    first[2] = first[1] + up * np.linalg.norm(right) / np.linalg.norm(up) * ROWS / COLUMNS
    points = rx_table(first, lifts, angles)
    (folder / "geom.csv").write_text(rx_lines(points))
    (folder / "unireconstruction.xml").write_text(re.sub(r'images="\d+"', 'images="60"', xml))

    own = (points - [0, first[0, 1], 0])[..., [0, 2, 1]] * [1, -1, -1]
    sources, middles, tops, rights = own.swapaxes(0, 1)
    across, down = (rights - middles) / (COLUMNS / 2), (middles - tops) / (ROWS / 2)
    shrink = np.hypot(*sources[0, :2]) / np.linalg.norm(middles[0] - sources[0])
    through = transmission(sources, middles, across, down, np.linalg.norm(across[0]) * shrink)
    (folder / "Proj").mkdir()
    write_series(folder / "Proj", counts(through, 50000), "img_{:05}.tif", first=0)
