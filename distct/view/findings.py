"""The list of flaws that the pages show."""

import xarray as xr

from distct.inspection.flaws import FlawSearch
from distct.io.store import access
from distct.io.store.flaws import kept_flaws
from distct.runtime.choosing import runner_for


def load_or_find_flaws(path: str) -> xr.Dataset:
    """The list that is kept in a volume's store, or else that of a search with the defaults."""
    if (kept := kept_flaws(path)) is not None:
        return kept
    with runner_for(None).holding() as runner:
        return FlawSearch(access.open_store(path, "volume")).run(runner)
