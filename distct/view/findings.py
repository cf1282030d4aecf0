"""The list of flaws that the pages show."""

import xarray as xr

from distct.inspection.flaws import FlawSearch
from distct.io.store.flaws import kept_flaws
from distct.io.volumes.opening import own_store_of
from distct.runtime.choosing import runner_for


def load_or_find_flaws(volume: xr.Dataset) -> xr.Dataset:
    """The list that an opened volume's store keeps, or else that of a search with the defaults."""
    if (store := own_store_of(volume)) and (kept := kept_flaws(store)) is not None:
        return kept
    with runner_for(None).holding() as runner:
        return FlawSearch(volume).run(runner)
