"""Every literal digest here was computed by the release at commit e1040b3. Never change one."""

from dataclasses import make_dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import distct
from distct.batch.work import Inspector
from distct.calibration.physics.hardening import Linearisation
from distct.geometry.types import Block
from distct.identity import BLOCK, Form, digest
from distct.io.formats.raw import RawScan
from distct.io.row_reader import RowReader
from distct.io.store.scan import binned
from distct.pipeline.dataset_source import DatasetSource
from distct.pipeline.options import ReadOptions, VolumeOptions
from distct.preprocess.roll import RolledDetector
from distct.preprocess.steps import Steps
from tests.scenes import cone, fan, parallel


class Unread(SimpleNamespace):
    """Frames of which only the shape is asked for."""

    def __len__(self):
        return self.shape[0]


def reader(beam=None, steps=None, **stated):
    beam, frames = beam or cone(4), Unread(shape=(4, 48, 80))
    return RowReader(RawScan(frames, beam, "counts", **stated), Steps(**steps or {}), "files")


def readers():
    places = np.arange(12.0).reshape(4, 3) % 5
    vectors = {"sources": places - (0, 90, 0), "detector_centers": places - (0, -50, 0)}
    vectors |= {"column_steps": np.tile([1.0, 0, 0], (4, 1))}
    in_plane = {name: table[:, :2] for name, table in vectors.items()}
    upright = {"row_steps": np.tile([0, 0, 1.0], (4, 1)), "rows": 48}
    moves = {"shifts": [0, 0.5, 0, -1], "tilt_deg": 2, "roll_deg": -1, "lift_per_turn": 3}
    roll = RolledDetector((48, 80), (23.5, 39.5), 1.0, 0.7)
    precorrections = {"recoding": "offset", "lit_darks": (0,), "unlit_flats": (1, 2), "floor": 0.5}
    precorrections |= {"patches": ((1, 2, 3, 4),), "exposure": (0.1,), "spares_edges": True}
    return {
        "parallel": reader(parallel(4)),
        "fan": reader(fan(4, center=40.25, shifts=moves["shifts"]), row_pitch=0.3),
        "cone": reader(),
        "moving cone": reader(cone(4, row_pitch=0.9, center_row=20, **moves)),
        "cone at heights": reader(cone(4, heights=[0, 1, 2, 4])),
        "vectors": reader(distct.VectorBeam(columns=80, **in_plane)),
        "vector cone": reader(distct.VectorCone(columns=80, **vectors, **upright)),
        "steps": reader(steps={"stripes": False, "beam_hardening": "1,0.1", "align": False}),
        "flats' times": reader(views_before_flat=np.repeat([0, 2, 4], 20)),
        "levels": reader(fan(4), open_beam=6e4, row_pitch=np.float64(0.1)),
        "roll": reader().with_correction(roll),
        "two corrections": reader()
        .with_correction(replace(roll, is_cubic=True))
        .with_correction(Linearisation((1.0, 0.05))),
        "precorrections": reader().with_precorrections(**precorrections),
    }


def data_digest(scan):
    return DatasetSource(scan).data_digest()


def requests():
    reading = ReadOptions("::2", 9, "1:5", 2, 0.1, "auto", {"stripes": "false"})
    plain = {name: VolumeOptions(distct.methods.get(name)) for name in distct.methods.names()}
    return plain | {
        "every flag": VolumeOptions(distct.methods.get("tv", alpha=0.1), reading, 64, 0.5, 8)
    }


INPUTS = {
    "parallel": "588252cc7b312aff1a75dac0b23ca0a6",
    "fan": "05b609b7cbf956ed0bd88752329fa8d8",
    "cone": "cf4f49cdc98cf495169a655699d10463",
    "moving cone": "a556239defce33cb5a3ff172f5ab9137",
    "cone at heights": "95d624d77a86d67dc2a57149db7bb3ff",
    "vectors": "8d773265769d80b906483ecf1096d886",
    "vector cone": "bb16b48952d004efd192dc349466b9a1",
    "steps": "e0a2936d7fb969887a4389074ae3aedf",
    "flats' times": "4aa9013b75ffba81f99e038ed28328ce",
    "levels": "51f37754f6d9b5df7cfaef8664f1a63c",
    "roll": "5e9c75d4a31d5292d8ecdbf688b3de9e",
    "two corrections": "64e4188908b1aea3859c1984763a37c5",
    "precorrections": "d9a6fe1dfa8d79459448c1bffe42996e",
}
SETTINGS = {
    "auto": "62bea4e6ab1478fb58c340d7b63938b6",
    "fbp": "8c19f26900c06b569ea06c6c89acc04a",
    "fdk": "c0352405d93bfc7e9c1ff579b035425d",
    "direct": "e067f1e7200ddc96232cf186b826e536",
    "sbir": "5568efb75a7adfcfdbc61646e30a3fb9",
    "tv": "bd89a5836712d73554699bb2391f3fb4",
    "sirt": "01871943947f25e4a818da3da7775ec7",
    "sart": "2d57190f1b155db164d9b9927b78e6a1",
    "cgls": "266892421885dfb0b632caa5050c7734",
    "art": "181bd1fb420ff7ad6dfdf2e165a5b73c",
    "art-tv": "87e9daabec32723c5a1ea8a55b672af2",
    "piccs": "bfbf4c942fae9057083fa78bef4f613a",
    "irr": "0e7e84a3170ebbdb4b3efb066fa0d403",
    "irr-tv": "5bcf3dc8ab4cc660e40eac1c91d5b4fc",
    "airr": "2097cf4b4e7a8d6673ca0da3c606344b",
    "ray-scale": "3be9200d97ed8511a741da7d97ba6d53",
    "ray-pair": "67d201e00d3689eca56706cfd77f2c33",
    "every flag": "88fc7f5c58cb97a78b866ee2f60fb8ca",
}
ARRAYS = {
    1: "e838aff7aa5baca16bd6679365550065",
    99: "4471e495936100af6b95f9be469480be",
    720: "159a29086c27e2caf4bd2e679d14127a",
    100000: "e6dea6f528c570eaddecd7ae72c3d5e8",
}


@pytest.mark.parametrize("name", INPUTS)
def test_files_keep_their_released_digest(name):
    assert data_digest(readers()[name].scan()) == INPUTS[name]


def test_a_selection_keeps_its_released_digest():
    """Dask names these arrays, after the operations that made them."""
    scan = reader().scan()
    picked = scan.isel(view=slice(0, None, 2), row=slice(1, 9))
    assert data_digest(picked) == "bdbfac9f05f243720466ab3887455fa6"
    assert data_digest(binned(scan, 2)) == "836a522fb191f4c2ae6ca3e6afd4eb01"


@pytest.mark.parametrize("name", SETTINGS)
def test_a_batch_keeps_the_released_digest_of_its_settings(name):
    """A parameter that a method gains must be declared as `added`."""
    assert Inspector(requests()[name], None, False)._settings == SETTINGS[name]


def test_a_checkpoint_keeps_its_released_digest():
    block = Block(range(-2, 9), range(7))
    assert digest([1, 2], BLOCK.text(block)) == "040f4bbbc16010bd59ea0c0f727d52dc"


@pytest.mark.parametrize("highest", ARRAYS)
def test_arrays_are_written_as_numpy_printed_them_whatever_its_options(highest):
    arrays = [np.linspace(0, highest, count).astype(np.intp) for count in (*range(50), 1200)]
    with np.printoptions(legacy="1.13", linewidth=20, threshold=3, sign="+"):
        assert digest(arrays, np.float64(0.1), np.int64(3)) == ARRAYS[highest]


def test_other_names_and_one_more_field_change_nothing():
    span = make_dataclass("Span", ["views", "rows", "layers", ("extra", int, 0)])
    form = Form("Block", "slices rows views", slices="layers")
    same = span(range(3), range(2), range(1))
    assert form.text(same) == "Block(slices=range(0, 1), rows=range(0, 2), views=range(0, 3))"
    assert span(**form.arguments(form.stored(same))) == same
    assert form.stored(replace(same, extra=1))["extra"] == 1


def test_a_value_with_no_stored_form_is_refused():
    with pytest.raises(TypeError, match="A Block has no stored form"):
        digest(Block(range(1), range(1)))
