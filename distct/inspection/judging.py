"""Hold one measured part against the rules, and say which it breaks and where."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distct.checks import counted
from distct.geometry import Floats
from distct.inspection.checks import Check, sign_of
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
_FINEST = {"tolerance": 0.5, "min_wall": 2.0}  # voxels: finer limits can't be checked
_MOST_UNSEEN = 0.01  # of the reference's surface
_FLAW_COLUMNS = {"max_diameter": "diameter", "max_length": "length", "min_gap": "gap"}

Limits = tuple[Floats, Indices]  # For each value: its limit, and the zone that sets it or -1.


def usual_tolerance(voxel: float) -> float:
    return float(f"{USUAL_TOLERANCE * voxel:.3g}")


@dataclass(frozen=True)
class MeasuredPart:
    """All lengths are in mm, and places in the volume's coordinates.

    Attributes:
        flaws: The columns of its flaws.
        outlines: Points of those, and the flaw of each.
        inside: Points that are spread evenly through its material.
        volume: That of its material and its voids.
        pose: From the volume's coordinates to the reference's, if it has one that fits.
        deviations: None without a pose.
    """

    flaws: Columns
    outlines: tuple[Floats, Indices]
    surface: SurfacePoints
    inside: Floats
    volume: float
    pose: Floats | None
    walls: Walls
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
            *self._of_flaws("max_diameter", "is {} mm across"),
            *self._of_flaws("max_length", "is {} mm long"),
            *self._of_flaws("min_gap", "is {} mm from the next flaw"),
            *self._of_porosity(),
            *self._of_walls(),
            *self._of_shape(),
        ]
        return Ruling(tuple(breaches), tuple(self._doubts()), tuple(self._omissions()))

    def checks(self) -> Iterator[Check]:
        """One for each limit that is set, with the worst value that comes under it."""
        least = {name: voxels * self.voxel for name, voxels in _FINEST.items()}
        least |= dict.fromkeys(("max_diameter", "max_length"), self.smallest_flaw)
        whole = dict(self.rules.limits)
        if self.part.deviations is not None:
            whole.setdefault("tolerance", usual_tolerance(self.voxel))
        scopes = [("", whole), *((zone.name, zone.limits) for zone in self.rules.zones)]
        for zone, (title, limits) in enumerate(scopes, -1):
            for name, limit in limits.items():
                values, (_, zones) = self._measures[name]
                own = sign_of(name) * values[(zones == zone) & np.isfinite(values)]
                found = float(sign_of(name) * own.max()) if len(own) else None
                is_measured = name in _FLAW_COLUMNS or found is not None
                is_whole = zone not in self._stray_zones and (
                    name != "tolerance" or self._is_all_seen
                )
                is_sure = is_measured and is_whole and limit >= least.get(name, 0)
                yield Check(name, title, limit, found, is_sure)

    @property
    def broken_by_flaw(self) -> list[str]:
        """For each flaw, the names of the rules that it breaks."""
        marks = []
        for name in _FLAW_COLUMNS:
            values, (limits, _) = self._measures[name]
            marks.append(np.where(sign_of(name) * (values - limits) > 0, name, ""))
        return [", ".join(filter(None, own)) for own in zip(*marks, strict=True)]

    @cached_property
    def _measures(self) -> dict[str, tuple[Floats, Limits]]:
        """By rule: the values that it is about."""
        flaws, walls, found = self.part.flaws, self.part.walls, self.part.deviations
        nothing = np.empty(0), (np.empty(0), np.empty(0, np.intp))
        return {
            **{name: (flaws[of], self._flaw_limits(name)) for name, of in _FLAW_COLUMNS.items()},
            "max_porosity": self._porosities(),
            "min_wall": (walls.thickness, self._limits("min_wall", walls.places)),
            "tolerance": nothing if found is None else (abs(found.distances), self._tolerances),
        }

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

    def _limits(self, name: str, places: Floats, otherwise: float = np.nan) -> Limits:
        """At each place. Of several zones, the strictest counts."""
        limits = np.full(len(places), self.rules.limits.get(name, otherwise))
        zones = np.full(len(places), -1)
        own = [(k, zone) for k, zone in enumerate(self.rules.zones) if name in zone.limits]
        for k, zone in sorted(own, key=lambda pair: -sign_of(name) * pair[1].limits[name]):
            is_inside = self._holds(zone, places)
            limits[is_inside], zones[is_inside] = zone.limits[name], k
        return limits, zones

    def _flaw_limits(self, name: str) -> Limits:
        """The same for each flaw: the strictest that any of it comes under."""
        places, owners = self.part.outlines
        limits, zones = self._limits(name, places)
        order = np.lexsort([sign_of(name) * limits, owners])
        strictest = order[np.unique(owners[order], return_index=True)[1]]
        return limits[strictest], zones[strictest]

    def _where(self, zone: int) -> str:
        return "" if zone < 0 else f" in the zone {self.rules.zones[zone].name}"

    def _rule(self, name: str, limit: float, zone: int) -> str:
        side = "over" if sign_of(name) > 0 else "under"
        return f"{side} the {name} of {limit:.10g} mm{self._where(zone)}"

    def _worst(self, name: str, said: Callable[[int, str], str]) -> Iterator[str]:
        """A sentence for the value that breaks its limit by most, in each zone where any does."""
        values, limits = self._measures[name]
        excess = sign_of(name) * (values - limits[0])
        for zone in np.unique(limits[1][excess > 0]):
            k = int(np.where((limits[1] == zone) & (excess > 0), excess, 0).argmax())
            limit = limits[0][k]
            yield f"{said(k, beyond(values[k], limit))}, {self._rule(name, limit, zone)}."

    def _of_flaws(self, name: str, words: str) -> Iterator[str]:
        values, limits = self._measures[name]
        sentences = list(self._worst(name, lambda k, size: f"{self._flaw(k)} {words.format(size)}"))
        yield from sentences
        if more := int((sign_of(name) * (values - limits[0]) > 0).sum()) - len(sentences):
            yield f"So {'is' if more == 1 else 'are'} {counted(more, 'other flaw')}."

    def _flaw(self, k: int) -> str:
        flaws = self.part.flaws
        kind = "void that is open to the surface" if flaws["is_open"][k] else "void"
        subject = f"A {kind}" if flaws["kind"][k] == "void" else "An inclusion"
        return f"{subject} at {place_in_words([flaws[axis][k] for axis in 'xyz'])}"

    def _porosities(self) -> tuple[Floats, Limits]:
        """A zone with its own limit is judged alone, and the rest of the part without it."""
        name, (places, owners), inside = "max_porosity", self.part.outlines, self.part.inside
        voids = (self.part.void_volumes / np.bincount(owners).clip(1))[owners]
        is_rest, scopes = [np.ones(len(places), bool), np.ones(len(inside), bool)], []
        for k, zone in enumerate(self.rules.zones):
            if name in zone.limits:
                held = [self._holds(zone, places), self._holds(zone, inside)]
                scopes.append((zone.limits[name], k, held))
                is_rest = [rest & ~own for rest, own in zip(is_rest, held, strict=True)]
        scopes.insert(0, (self.rules.limits.get(name, np.nan), -1, is_rest))
        limits, zones, masks = zip(*scopes, strict=True)
        void = np.array([voids[has_void].sum() for has_void, _ in masks])
        solid = (self.part.volume - voids.sum()) * np.array([own.mean() for _, own in masks])
        return void / (void + solid).clip(1e-300), (np.array(limits), np.array(zones))

    def _of_porosity(self) -> Iterator[str]:
        porosities, limits = self._measures[name := "max_porosity"]
        for porosity, limit, zone in zip(porosities, *limits, strict=True):
            if porosity > limit:
                shown, most = beyond(100 * porosity, 100 * limit), f"{100 * limit:.10g}"
                yield f"The porosity{self._where(zone)} is {shown} %, over the {name} of {most} %."

    def _of_walls(self) -> Iterator[str]:
        places = self.part.walls.places
        return self._worst(
            "min_wall",
            lambda k, size: f"The wall at {place_in_words(places[k])} is {size} mm thick",
        )

    @cached_property
    def _tolerances(self) -> Limits:
        assert self.part.deviations is not None
        return self._limits("tolerance", self.part.deviations.places, usual_tolerance(self.voxel))

    def _of_shape(self) -> Iterator[str]:
        if (found := self.part.deviations) is None:
            return

        def said(k: int, size: str) -> str:
            fault = "is in excess" if found.distances[k] > 0 else "is missing"
            place = place_in_words(found.places[k])
            return f"Material {fault} at {place}: a deviation of {size} mm from the reference"

        yield from self._worst("tolerance", said)

    def _doubts(self) -> Iterator[str]:
        """What keeps the part from passing, though no rule is seen to be broken."""
        rules, flaws, found = self.rules, self.part.flaws, self.part.deviations
        if sizes := rules.values("max_diameter") + rules.values("max_length"):
            limit = FlawLimit(min(sizes), 0, self.voxel, "mm", self.smallest_flaw)
            yield from map(str, limit.diagnostics())
        widest, longest = (self._measures[name][1][0] for name in ("max_diameter", "max_length"))
        for k in np.flatnonzero(np.isnan(longest) & FlawLimit.is_long(flaws["length"], widest))[:1]:
            length = flaws["length"][k]
            yield f"{self._flaw(k)} is {length:.3g} mm long, and no max_length was given."
        if len(flaws["kind"]) and not rules:
            yield f"It has {counted(len(flaws['kind']), 'flaw')}, and no rule to judge flaws by."
        for name, least in _FINEST.items():
            if (finest := min(rules.values(name), default=np.inf)) < least * self.voxel:
                yield f"Voxels of {self.voxel:.3g} mm are too coarse for a {name} of {finest:g} mm."
        if rules.values("tolerance") and found is None:
            yield "A tolerance was given, but no reference."
        if found is not None and not self._is_all_seen:
            yield f"{found.unseen:.0%} of the reference's surface lies outside the volume."
        for k in self._stray_zones:
            yield f"The zone {rules.zones[k].name} does not meet the part."

    @property
    def _is_all_seen(self) -> bool:
        return self.part.deviations is not None and self.part.deviations.unseen <= _MOST_UNSEEN

    @cached_property
    def _stray_zones(self) -> list[int]:
        """Those that do not meet the part."""
        everywhere, zones = (
            np.vstack([self.part.inside, self.part.surface.places]),
            self.rules.zones,
        )
        return [k for k, zone in enumerate(zones) if not self._holds(zone, everywhere).any()]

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
