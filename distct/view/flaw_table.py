"""The list of flaws as text for a terminal, and as a CSV file."""

import xarray as xr

from distct.constants import MOST_LISTED
from distct.view.flaw_wording import list_in_words

# A terminal has room for these.
_SHOWN = ["kind", "x", "y", "z", "diameter", "length", "width", "depth", "gap", "is_open", "part"]


def flaws_as_text(flaws: xr.Dataset) -> str:
    """A line on the whole part, and a table of the largest flaws."""
    count, summary = flaws.sizes["flaw"], list_in_words(flaws)
    if not count:
        return summary
    largest = flaws[_SHOWN].isel(flaw=slice(MOST_LISTED)).to_dataframe().reset_index()
    lines = [
        f"{summary} Lengths are in {flaws.attrs['length_unit'].replace('pixel', 'pixels')}.",
        largest.to_string(index=False, float_format="{:.4g}".format, na_rep=""),
    ]
    return "\n".join(lines + [f"… and {count - len(largest):,} more."] * (count > len(largest)))


def flaws_as_csv(flaws: xr.Dataset) -> str:
    return flaws.to_dataframe().reset_index().to_csv(index=False, float_format="%.7g")
