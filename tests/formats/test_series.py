"""Series of TIFF, PNG and DICOM images and of bare frames, as a scan.toml names them."""

import pickle

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

import distct
from distct.compat.formats import as_first_released
from distct.io.formats.registry import read_raw
from tests.scenes import GRID, LOPSIDED, counts_of, notes_of, parallel, warnings_of, write_series

COUNTS = counts_of(LOPSIDED.chords(parallel(12), GRID)[:, None] * [[1], [2], [3]], 4000)
FLAT = np.full((1, 3, 80), 4000, np.uint16)
RAW = 'raw = { rows = 3, columns = 80, dtype = ">u2", offset = 7 }'


def opened(folder, top):
    geometry = '[geometry]\nbeam = "parallel"\nangles_deg = { start = 0, stop = 180 }'
    (folder / "scan.toml").write_text(f"{top}\n{geometry}")
    return read_raw(folder)


def png(path, images):
    Image.fromarray(images[0]).save(path, "png")


def bare(path, images):
    path.write_bytes(b"7 bytes" + images.astype(">u2").tobytes())


def dicom(path, images, photometric="MONOCHROME2", syntax=None, **tags):
    file = pydicom.Dataset()
    file.set_pixel_data(images[0] if len(images) == 1 else images, photometric, 12)
    file.update({"SOPClassUID": pydicom.uid.SecondaryCaptureImageStorage, **tags})
    if syntax == pydicom.uid.RLELossless:
        file.compress(syntax)
    elif syntax:
        file.file_meta.TransferSyntaxUID = syntax
    file.save_as(path, enforce_file_format=True)


def negative_tiff(path, images):
    tifffile.imwrite(path, 65535 - 15 * images[0], photometric="miniswhite")


def write_each(folder, write, name, images=COUNTS, **options):
    for k, image in enumerate(images):
        write(folder / name.format(k), image[None], **options)


@pytest.mark.parametrize(
    ("write", "suffix", "more"),
    [(png, ".png", ""), (dicom, ".dcm", ""), (dicom, "", ""), (bare, ".raw", RAW)],
)
def test_projections_flats_and_darks_come_in_each_format(write, suffix, more, tmp_path):
    write_each(tmp_path, write, "p{}" + suffix)
    write_each(tmp_path, write, "flat{}" + suffix, [FLAT[0], FLAT[0]])
    write(tmp_path / f"dark{suffix}", FLAT // 40)
    (tmp_path / "protocol.txt").write_text("no image")
    raw = opened(tmp_path, f'data = "p*"\nflats = "flat*"\ndarks = "dark{suffix}"\n{more}')
    raw = pickle.loads(pickle.dumps(raw))
    np.testing.assert_array_equal(raw.frames.read(slice(1, 12, 5), slice(1, 3)), COUNTS[1::5, 1:])
    assert (raw.flats.shape, raw.darks.read().tolist()) == ((2, 3, 80), (FLAT // 40).tolist())
    assert (raw.frames.dtype, warnings_of(raw)) == (np.uint16, [])


@pytest.mark.parametrize(
    ("write", "options", "more"),
    [
        (bare, {}, RAW),
        (dicom, {}, ""),
        (dicom, {"syntax": pydicom.uid.RLELossless}, ""),
        (dicom, {"syntax": pydicom.uid.DeflatedExplicitVRLittleEndian}, ""),
    ],
)
def test_one_file_may_hold_every_frame(write, options, more, tmp_path):
    write(tmp_path / "all", COUNTS, **options)
    tifffile.imwrite(tmp_path / "flat.tif", FLAT[0])
    raw = opened(tmp_path, f'data = "all"\nflats = "flat.tif"\n{more}')
    np.testing.assert_array_equal(raw.frames.read(slice(2, None)), COUNTS[2:])
    np.testing.assert_array_equal(raw.flats.read(), FLAT)


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
def test_dicom_is_ordered_rescaled_and_turned_back(photometric, tmp_path):
    stored = 4095 - COUNTS if photometric == "MONOCHROME1" else COUNTS
    for k in range(12):
        tags = {"InstanceNumber": k + 1, "RescaleSlope": 1 + k / 4, "RescaleIntercept": 10}
        dicom(tmp_path / f"1.2.{k * 7 % 13}.dcm", stored[k : k + 1], photometric, **tags)
    expected = COUNTS * (1 + np.arange(12) / 4)[:, None, None] + 10
    np.testing.assert_allclose(opened(tmp_path, 'data = "*.dcm"').frames.read(), expected)
    (tmp_path / "1.2.2.dcm").unlink()
    with pytest.raises(distct.DistctError, match="instance number 5 is missing"):
        opened(tmp_path, 'data = "*.dcm"')


@pytest.mark.parametrize("flats", ["", 'flats = "flat.tif"'])
def test_a_negative_is_turned_back_and_a_note_says_so(flats, tmp_path):
    write_each(tmp_path, negative_tiff, "p{}.tif")
    negative_tiff(tmp_path / "flat.tif", FLAT)
    raw = opened(tmp_path, top := f'data = "p*.tif"\n{flats}')
    np.testing.assert_array_equal(raw.frames.read(), 15 * COUNTS)
    assert not flats or (raw.flats.read() == 60000).all()
    assert ("min-is-white" in notes_of(raw)[0], warnings_of(raw)) == (True, [])
    old, told = as_first_released(opened(tmp_path, top)), f"{top}\ninverted = false"
    for stored in (old, opened(tmp_path, told)):
        np.testing.assert_array_equal(stored.frames.read(), 65535 - 15 * COUNTS)


def test_counts_that_are_only_shown_as_negatives_stay(tmp_path):
    write_each(tmp_path, dicom, "p{}.dcm", photometric="MONOCHROME1")
    raw = opened(tmp_path, 'data = "p*"')
    np.testing.assert_array_equal(raw.frames.read(), COUNTS)
    assert "read as stored" in warnings_of(raw)[0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("p_{:03}.tif", "p_low_{:03}.tif"),
        ("p1_{:03}.tif", "p2_{:03}.tif"),
        ("p_{:03}.tif", "p_{:04}.tif"),
        ("p_{}_1.tif", "p_{}_2.tif"),
    ],
)
def test_two_series_under_one_pattern_are_both_named(first, second, tmp_path):
    for name in (first, second):
        write_series(tmp_path, COUNTS, name)
    with pytest.raises(distct.DistctError, match="matches 2 series") as refusal:
        opened(tmp_path, 'data = "p*.tif"')
    assert all(f"12 files like {name.format(1)}" in str(refusal.value) for name in (first, second))


def test_parts_may_be_listed_and_a_stray_is_left_out(tmp_path):
    write_series(tmp_path, COUNTS[:6], "p_b{}.tif")
    write_series(tmp_path, COUNTS[6:], "p_a{}.tif")
    tifffile.imwrite(tmp_path / "p_a2 (copy).tif", COUNTS[7])
    raw = opened(tmp_path, 'data = ["p_b*", "p_a*"]')
    np.testing.assert_array_equal(raw.frames.read(), COUNTS)
    assert "p_a2 (copy).tif" in warnings_of(raw)[0]
    assert len(as_first_released(raw).frames) == 13


def test_previews_are_passed_over_and_other_images_named(tmp_path):
    write_series(tmp_path, COUNTS, "p{}.tif", first=0)
    write_each(tmp_path, png, "p{}.png")
    assert not warnings_of(opened(tmp_path, 'data = "p*"'))
    write_each(tmp_path, png, "p_low{}.png", COUNTS[:5])
    assert "5 images in another format" in warnings_of(opened(tmp_path, 'data = "p*"'))[0]


def test_names_that_hold_the_angle_are_one_series(tmp_path):
    for k, image in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"p_{k:03}_{7.5 * k - 30:g}.tif", image)
    np.testing.assert_array_equal(opened(tmp_path, 'data = "p*"').frames.read(), COUNTS)


@pytest.mark.parametrize(("write", "more"), [(png, ""), (dicom, ""), (bare, RAW)])
@pytest.mark.parametrize("kept", [0.1, 0.9])
def test_a_truncated_file_is_named(write, more, kept, tmp_path):
    write_each(tmp_path, write, name := "p{}." + write.__name__)
    content = (cut := tmp_path / name.format(5)).read_bytes()
    cut.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(distct.DistctError, match=cut.name):
        opened(tmp_path, f'data = "p*"\n{more}').frames.read()


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("", "For bare frames, add"),
        (RAW.replace("80", "40"), "has 487 bytes.*take 247"),
        (RAW.replace(">u2", "O"), "dtype of raw must be"),
        (RAW.replace("rows = 3, ", ""), "raw lacks rows"),
        (RAW.replace("7", "-7"), "offset of raw"),
    ],
)
def test_a_wrong_layout_is_refused(more, said, tmp_path):
    write_each(tmp_path, bare, "p{}.raw")
    with pytest.raises(distct.DistctError, match=said):
        opened(tmp_path, f'data = "p*"\n{more}')


def test_a_png_in_colour_is_refused(tmp_path):
    grey = np.repeat(COUNTS[..., None] // 16, 3, axis=3).astype(np.uint8)
    write_each(tmp_path, png, "p{}.png", grey)
    np.testing.assert_array_equal(opened(tmp_path, 'data = "p*"').frames.read(), COUNTS // 16)
    png(tmp_path / "p3.png", grey * np.uint8([1, 0, 1]))
    with pytest.raises(distct.DistctError, match=r"p3\.png is a colour image"):
        opened(tmp_path, 'data = "p*"').frames.read()
