"""Hold one measured part against the rules, and say which it breaks and where."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distct.checks import counted
from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.listing import Columns
from distct.inspection.rules import Rules, Zone
from distct.inspection.search.filters import Mask
from distct.inspection.search.points import SurfacePoints
from distct.inspection.shape.alignment import moved
from distct.inspection.shape.deviations import Deviations
from distct.inspection.shape.walls import Walls
from distct.inspection.verdict import FlawLimit, Ruling, beyond, place_in_words

USUAL_TOLERANCE = 2.0  # voxels, where a reference comes with none
_FINEST_TOLERANCE, _THINNEST_WALL = 0.5, 2.0  # voxels: finer limits can't be checked
_MOST_UNSEEN = 0.01  # of the reference's surface


@dataclass(frozen=True)
class MeasuredPart:
    """All lengths are in mm, and places in the volume's coordinates.

    Attributes:
        flaws: The columns of its flaws.
        outlines: Points of those, and the flaw of each.
        inside: Points that are spread evenly through its material.
        volume: That of its material and its voids.
        pose: From the volume's coordinates to the reference's, if it has one that fits.
        walls: None if they were not measured.
        deviations: None without a pose.
    """

    flaws: Columns
    outlines: tuple[Floats, Indices]
    surface: SurfacePoints
    inside: Floats
    volume: float
    pose: Floats | None
    walls: Walls | None
    deviations: Deviations | None

    @property
    def void_volumes(self) -> Floats:
        return self.flaws["volume"] * (self.flaws["kind"] == "void")


@dataclass(frozen=True)
class Judge:
    """`voxel` is a voxel's longest side, and `smallest_flaw` the least that the volume shows."""

    part: MeasuredPart
    rules: Rules
    voxel: float
    smallest_flaw: float

    def ruling(self) -> Ruling:
        breaches = [
            *self._of_flaws("max_diameter", "diameter", "is {} mm across"),
            *self._of_flaws("max_length", "length", "is {} mm long"),
            *self._of_flaws("min_gap", "gap", "is {} mm from the next flaw"),
            *self._of_porosity(),
            *self._of_walls(),
            *self._of_shape(),
        ]
        return Ruling(tuple(breaches), tuple(self._doubts()), tuple(self._omissions()))

    @cached_property
    def deviation_peaks(self) -> Indices:
        """The furthest point of each patch that is out of tolerance."""
        if (found := self.part.deviations) is None:
            return np.empty(0, np.intp)
        return found.peaks(abs(found.distances) > self._tolerances[0], 2 * self.part.surface.gap)

    def _holds(self, zone: Zone, places: Floats) -> Mask:
        there = places if self.part.pose is None else moved(places, self.part.pose)
        is_inside = np.ones(len(places), bool)
        if zone.box is not None:
            is_inside &= ((there >= zone.box[0]) & (there <= zone.box[1])).all(axis=1)
        if zone.mesh is not None:
            is_inside[is_inside] = zone.mesh.contains(there[is_inside])
        if zone.depth is not None:
            reach = np.hypot(zone.depth, self.part.surface.gap / 2)
            apart = self.part.surface.tree.query(places[is_inside], distance_upper_bound=reach)[0]
            is_inside[is_inside] = np.isfinite(apart)
        return is_inside

    def _limits(
        self, name: str, places: Floats, otherwise: float = np.nan
    ) -> tuple[Floats, Indices]:
        """At each place, the limit and the strictest zone that sets it, or -1."""
        limits = np.full(len(places), self.rules.limits.get(name, otherwise))
        zones = np.full(len(places), -1)
        own = [(k, zone) for k, zone in enumerate(self.rules.zones) if name in zone.limits]
        for k, zone in sorted(own, key=lambda pair: -_sign(name) * pair[1].limits[name]):
            is_inside = self._holds(zone, places)
            limits[is_inside], zones[is_inside] = zone.limits[name], k
        return limits, zones

    def _flaw_limits(self, name: str) -> tuple[Floats, Indices]:
        """The same for each flaw: the strictest that any of it comes under."""
        places, owners = self.part.outlines
        limits, zones = self._limits(name, places)
        order = np.lexsort([_sign(name) * limits, owners])
        strictest = order[np.unique(owners[order], return_index=True)[1]]
        return limits[strictest], zones[strictest]

    def _rule(self, name: str, limit: float, zone: int) -> str:
        where = "" if zone < 0 else f" in the zone {self.rules.zones[zone].name}"
        return f"{'over' if _sign(name) > 0 else 'under'} the {name} of {limit:g} mm{where}"

    def _worst(
        self,
        name: str,
        values: Floats,
        limits: tuple[Floats, Indices],
        said: Callable[[int, str], str],
    ) -> Iterator[str]:
        """A sentence for the value that breaks its limit by most, in each zone where any does."""
        excess = _sign(name) * (values - limits[0])
        for zone in np.unique(limits[1][excess > 0]):
            k = int(np.where((limits[1] == zone) & (excess > 0), excess, 0).argmax())
            limit = limits[0][k]
            yield f"{said(k, beyond(values[k], limit))}, {self._rule(name, limit, zone)}."

    def _of_flaws(self, name: str, column: str, words: str) -> Iterator[str]:
        values, limits = self.part.flaws[column], self._flaw_limits(name)
        sentences = list(
            self._worst(
                name, values, limits, lambda k, size: f"{self._flaw(k)} {words.format(size)}"
            )
        )
        yield from sentences
        if more := int((_sign(name) * (values - limits[0]) > 0).sum()) - len(sentences):
            yield f"So {'is' if more == 1 else 'are'} {counted(more, 'other flaw')}."

    def _flaw(self, k: int) -> str:
        flaws = self.part.flaws
        kind = "void that is open to the surface" if flaws["is_open"][k] else "void"
        subject = f"A {kind}" if flaws["kind"][k] == "void" else "An inclusion"
        return f"{subject} at {place_in_words([flaws[axis][k] for axis in 'xyz'])}"

    def _of_porosity(self) -> Iterator[str]:
        """A zone with its own limit is judged alone, and the rest of the part without it."""
        name, (places, owners), inside = "max_porosity", self.part.outlines, self.part.inside
        voids = (self.part.void_volumes / np.bincount(owners).clip(1))[owners]
        is_rest, scopes = [np.ones(len(places), bool), np.ones(len(inside), bool)], []
        for zone in (one for one in self.rules.zones if name in one.limits):
            held = [self._holds(zone, places), self._holds(zone, inside)]
            scopes.append((zone.limits[name], f" in the zone {zone.name}", held))
            is_rest = [rest & ~own for rest, own in zip(is_rest, held, strict=True)]
        if name in self.rules.limits:
            scopes.insert(0, (self.rules.limits[name], "", is_rest))
        solid = self.part.volume - voids.sum()
        for limit, where, (has_void, has_material) in scopes:
            void = voids[has_void].sum()
            if void and (porosity := void / (void + solid * has_material.mean())) > limit:
                shown = beyond(100 * porosity, 100 * limit)
                yield f"The porosity{where} is {shown} %, over the {name} of {100 * limit:g} %."

    def _of_walls(self) -> Iterator[str]:
        if (walls := self.part.walls) is not None:
            yield from self._worst(
                "min_wall",
                walls.thickness,
                self._limits("min_wall", walls.places),
                lambda k, size: f"The wall at {place_in_words(walls.places[k])} is {size} mm thick",
            )

    @cached_property
    def _tolerances(self) -> tuple[Floats, Indices]:
        assert self.part.deviations is not None
        usual = float(f"{USUAL_TOLERANCE * self.voxel:.3g}")
        return self._limits("tolerance", self.part.deviations.places, usual)

    def _of_shape(self) -> Iterator[str]:
        if (found := self.part.deviations) is None:
            return

        def said(k: int, size: str) -> str:
            fault = "is in excess" if found.distances[k] > 0 else "is missing"
            place = place_in_words(found.places[k])
            return f"Material {fault} at {place}: a deviation of {size} mm from the reference"

        yield from self._worst("tolerance", abs(found.distances), self._tolerances, said)

    def _doubts(self) -> Iterator[str]:
        """What keeps the part from passing, though no rule is seen to be broken."""
        rules, flaws, found = self.rules, self.part.flaws, self.part.deviations
        if sizes := rules.values("max_diameter") + rules.values("max_length"):
            limit = FlawLimit(min(sizes), 0, self.voxel, "mm", self.smallest_flaw)
            yield from map(str, limit.diagnostics())
        widest, longest = (self._flaw_limits(name)[0] for name in ("max_diameter", "max_length"))
        for k in np.flatnonzero(np.isnan(longest) & FlawLimit.is_long(flaws["length"], widest))[:1]:
            length = flaws["length"][k]
            yield f"{self._flaw(k)} is {length:.3g} mm long, and no max_length was given."
        if len(flaws["kind"]) and not rules:
            yield f"It has {counted(len(flaws['kind']), 'flaw')}, and no rule to judge flaws by."
        for name, least in {"tolerance": _FINEST_TOLERANCE, "min_wall": _THINNEST_WALL}.items():
            if (finest := min(rules.values(name), default=np.inf)) < least * self.voxel:
                yield f"Voxels of {self.voxel:.3g} mm are too coarse for a {name} of {finest:g} mm."
        if rules.values("tolerance") and found is None:
            yield "A tolerance was given, but no reference."
        if found is not None and found.unseen > _MOST_UNSEEN:
            yield f"{found.unseen:.0%} of the reference's surface lies outside the volume."
        everywhere = np.vstack([self.part.inside, self.part.surface.places])
        for zone in (one for one in rules.zones if not self._holds(one, everywhere).any()):
            yield f"The zone {zone.name} does not meet the part."

    def _omissions(self) -> Iterator[str]:
        if self.part.deviations is None:
            yield "The shape was not examined, since there is no reference."
            if any(zone.box is not None or zone.mesh for zone in self.rules.zones):
                yield "The zones were taken to be in the volume's coordinates."
        elif "tolerance" not in self.rules.limits:
            yield f"No tolerance was given, so it is {USUAL_TOLERANCE:g} voxels."
        on_flaws = ("max_diameter", "max_length", "max_porosity")
        if self.rules and not any(map(self.rules.values, on_flaws)):
            yield "No rule limits the size of a flaw."


def _sign(name: str) -> int:
    """1 for an upper limit, and -1 for a lower one."""
    return -1 if name.startswith("min_") else 1
