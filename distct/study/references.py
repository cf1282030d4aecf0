"""What each input of a study is compared with, and the voids that are planted in it."""

import numpy as np

from distct.analysis.planting import Planting, Voids
from distct.io.store import study
from distct.io.store.shards import DAMAGE
from distct.io.zarr_files import ZarrFiles
from distct.operators.cache import Cache
from distct.study.subjects import Subject


def has_reference(output: str, index: int, planting: Planting | None) -> bool:
    names = ["reference", "planted"] if planting else ["reference"]
    try:
        return all(np.isfinite(study.read_for_subject(output, name, index)).all() for name in names)
    except DAMAGE:
        return False


def make_reference(
    files: ZarrFiles, index: int, subject: Subject, planting: Planting | None, cache: Cache
) -> None:
    reference = subject.reference(cache)
    if planting:
        voids = Voids.placed(planting, volume := subject.as_volume(reference))
        study.write_for_subject(files, "planted", index, voids.table)
        reference = voids.carved_from(volume)
    study.write_for_subject(files, "reference", index, reference)
