"""From a volume to the list of its voids and inclusions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from distct import checks
from distct.compat.diagnostics import stored_diagnostics
from distct.constants import STRICT_SIGMAS
from distct.diagnostics import Diagnostic, to_attrs
from distct.errors import InputError
from distct.inspection.comparing import Comparison
from distct.inspection.listing import FlawTable
from distct.inspection.reference import Reference, ReferenceLike
from distct.inspection.rules import Rules
from distct.inspection.search.examination import TOO_NOISY, Examination, Examiner
from distct.inspection.search.filters import SMOOTHING_VARIANCE
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.sensitivity import EMPTY, FLOORS, SIGNIFICANT
from distct.inspection.voxels import Voxels
from distct.io.store.flaws import flaw_list, with_voxel_indices
from distct.runtime.choosing import runner_for
from distct.runtime.runner import Runner

# Within so many deviations, a tenth of the voxels are as dark as a void. They then join up across
# the part (site percolation with 26 neighbours), and every void seems open to the air.
_LOST_IN_NOISE = 1.3
# These are the codes of the diagnostics that a list of flaws may have.
SEARCH_CODES = ("no_material", "noisy_volume", "bores", "inserts", "reference")


def find_flaws(
    volume: xr.Dataset,
    contrast: float | None = None,
    min_diameter: float | None = None,
    reference: ReferenceLike | None = None,
    *,
    client: Any = None,
) -> xr.Dataset:
    """The voids and inclusions in the material, along `flaw`, with the largest first.

    Voids are pores, cracks, blowholes and spongy zones. The attribute `porosity` is their share of
    the parts' volume. A warning is given if the list can't be trusted.

    Args:
        volume: From `reconstruct` or `open_volume`, a store opened with xarray, or a box of those.
        contrast: By default a flaw is whatever stands out of the noise. With a number, it must
            differ from the material by that share of its level, and be closed to the air.
        min_diameter: Leave out smaller flaws. It is in the volume's unit of length.
        reference: A mesh in mm, or a good part's volume, or the path of either. What it has is no
            flaw.
        client: A Dask client. By default the current one, else threads in this process.
    """
    search = FlawSearch(volume, contrast, min_diameter, Reference.of(reference))
    with runner_for(client).holding() as runner:
        flaws = search.run(runner)
    for diagnostic in stored_diagnostics(flaws.attrs):
        diagnostic.report()
    return flaws


@dataclass(frozen=True)
class Findings:
    """A search's list, and what lies behind it. The rest is None if there is no material."""

    flaws: xr.Dataset
    examination: Examination | None = None
    table: FlawTable | None = None
    comparison: Comparison | None = None


class FlawSearch:
    """Making one checks the arguments, which are those of `find_flaws`."""

    def __init__(
        self,
        volume: xr.Dataset | xr.DataArray,
        contrast: float | None = None,
        min_diameter: float | None = None,
        reference: Reference | None = None,
    ) -> None:
        self.contrast, self.reference = checked_contrast(contrast), reference
        self.min_diameter = checks.finite("min_diameter", min_diameter or 0)
        if self.min_diameter < 0:
            raise InputError(f"min_diameter must be at least 0, not {min_diameter}.")
        self.voxels = Voxels(volume)

    def run(self, runner: Runner, *, is_trial: bool = False) -> xr.Dataset:
        """The list. Its diagnostics stand in its attributes, and are not reported.

        Noise that hides every void is refused, unless this is a trial of how many are found.
        """
        return self.findings(runner, Rules(), is_trial=is_trial).flaws

    def findings(self, runner: Runner, rules: Rules, *, is_trial: bool = False) -> Findings:
        """The `rules` say how far a part may be from its reference, and still be that part."""
        if (greys := GreyScale.of(self.voxels, runner)) is None:
            message = "The volume shows no material, so it has no flaws to find."
            return Findings(self._listed({}, {}, [Diagnostic("no_material", "untrusted", message)]))
        said = self._of_noise(greys, is_trial=is_trial)
        examiner = Examiner(self.voxels, greys, runner, self.contrast)
        examination = examiner.examine(keeps_shades=self.reference is not None)
        comparison, designed = None, 0.0
        if self.reference is not None:
            comparison = Comparison.of(examination, self.reference, rules, runner)
            examination, designed = comparison.without_design(), comparison.hollow_voxels.sum()
            said += comparison.diagnostics
        table = FlawTable.of(examination, self.min_diameter)
        part_voxels = examination.part_voxels.sum() - designed
        listed, unlisted = (
            float(own["voxels"][own["kind"] == "void"].sum() / max(part_voxels, 1))
            for own in (table.columns, table.smaller)
        )
        attrs = {
            "porosity": listed,
            "part_volume": float(part_voxels * self.voxels.spacing.prod()),
            "material_level": greys.air + greys.main.level,
            "contrast": float(f"{min(_least_contrast(greys), EMPTY):.2g}"),
            "smallest_flaw": float(f"{self._smallest_flaw(greys):.3g}"),
        }
        if self.min_diameter:
            attrs |= {"left_out": len(table.smaller["kind"]), "whole_porosity": listed + unlisted}
        flaws = self._listed(
            table.columns, attrs, [*said, *examination.diagnostics, *table.diagnostics]
        )
        return Findings(flaws, examination, table, comparison)

    def _of_noise(self, greys: GreyScale, *, is_trial: bool) -> list[Diagnostic]:
        contrast, noise = self.contrast or EMPTY, greys.main.noise
        variation = f"The material's grey level varies by {noise:.0%}"
        if self.contrast:
            variation += f", and a flaw need only differ by {contrast:.0%}"
        if contrast < _LOST_IN_NOISE * noise and not is_trial:
            raise InputError(f"{variation}, so the volume can't show a void. {TOO_NOISY}")
        if contrast >= STRICT_SIGMAS * noise:
            return []
        remedy = "Use more views or the method auto, or else a higher contrast."
        if self.contrast or _least_contrast(greys) >= EMPTY:
            message = f"{variation}, so noise or streaks may be listed as flaws and hide others."
            return [Diagnostic("noisy_volume", "untrusted", message, remedy)]
        message = f"{variation}, so noise or streaks may hide cracks and small flaws."
        return [
            Diagnostic("noisy_volume", "incomplete", message, "Use more views or the method auto.")
        ]

    def _smallest_flaw(self, greys: GreyScale) -> float:
        """The diameter of the ball whose blurred centre just passes the threshold."""
        contrast = self.contrast or min(_least_contrast(greys), EMPTY)
        variance = greys.blur**2 + SMOOTHING_VARIANCE * (self.contrast is None)
        return float(
            2 * np.sqrt(variance * scipy.special.chdtri(3, 1 - contrast)) * self.voxels.size
        )

    def _listed(self, columns: Any, attrs: dict[str, Any], said: list[Diagnostic]) -> xr.Dataset:
        attrs = {"porosity": 0.0, "part_volume": 0.0, "material_level": 0.0} | attrs
        attrs |= {"length_unit": self.voxels.unit, "min_diameter": self.min_diameter}
        attrs["threshold"] = "noise" if self.contrast is None else "contrast"
        attrs["contrast"] = self.contrast or attrs.get("contrast", EMPTY)
        if self.reference is not None:
            attrs["reference"] = self.reference.name
        return with_voxel_indices(flaw_list(columns, attrs | to_attrs(said)), self.voxels.centres)


def checked_contrast(contrast: float | None) -> float | None:
    if contrast is not None and not 0 < checks.finite("contrast", contrast) < 1:
        raise InputError(f"contrast must be a share between 0 and 1, not {contrast}.")
    return None if contrast is None else float(contrast)


def _least_contrast(greys: GreyScale) -> float:
    """What a void must differ by after smoothing, at a usual place in the main material."""
    layer = next(one for one in greys.layers if one.material == greys.main)
    return max(SIGNIFICANT * float(layer.noise[1].values.min()), FLOORS["void"][1])
