"""A bored metal body with flaws, scanned exactly. Lengths are in voxels."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

import distct
from distct.geometry import Sampling
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import write_array

SIZE = 80
GRID, CUBE, HALF = distct.Grid(SIZE), distct.Grid(SIZE, slices=SIZE), SIZE / 2
BODY = (Ellipsoid(1, 0.8, 0.66, turn_deg=25, c=0.68), Ellipsoid(-1, 0.2, 0.14, 0.2, 0.1, c=0.4))
# Shares of the open beam, and each one's attenuation over the middle one's.
ONE_ENERGY, BROAD = ([1.0], [1.0]), ([0.3, 0.45, 0.25], [2.4, 1.0, 0.6])


def circle(views, **changes):
    arguments = {"columns": SIZE, "rows": SIZE, "pitch": 2, "source_to_axis": 3 * SIZE}
    arguments |= {"angles_deg": np.arange(views) * 360 / views, "source_to_detector": 6 * SIZE}
    return distct.ConeBeam(**arguments | changes)


def voxels(parts):
    """Each is the mean of 4 x 4 x 3 points."""
    heights = np.add.outer(GRID.x, [-1 / 3, 0, 1 / 3])
    return np.array([np.mean([Shapes(parts).draw(GRID, z) for z in own], 0) for own in heights])


@functools.cache
def depth():
    """How far each voxel lies inside the sound body."""
    return scipy.ndimage.distance_transform_edt(voxels(BODY) > 0.95)


@dataclass(frozen=True)
class Casting:
    flaws: tuple[Ellipsoid, ...] = ()

    @classmethod
    def with_flaws(cls, value, half_axes, seed=0):
        """One for each (a, b, c) of `half_axes`, at random and well apart."""
        rng, flaws, places = np.random.default_rng(seed), [], []
        for a, b, c in half_axes:
            room = np.argwhere(depth() > max(a, b, c) + 3)
            for place, reach in places:
                room = room[np.linalg.norm(room - place, axis=1) > reach + max(a, b, c) + 4]
            places.append((place := rng.choice(room), max(a, b, c)))
            z, y, x = (place + rng.uniform(-0.5, 0.5, 3) + 0.5) / HALF - 1
            turn = rng.uniform(0, 180)
            flaws.append(Ellipsoid(value, a / HALF, b / HALF, x, -y, turn, c / HALF, z))
        return cls(tuple(flaws))

    @functools.cached_property
    def truth(self):
        return voxels(BODY + self.flaws)

    def lengths(self, geometry):
        """Each is the mean of 2 x 2 rays."""
        views, rows, columns = geometry.views, geometry.rows, geometry.columns
        fine = geometry.with_columns(Sampling(-0.25, 0.5, 2 * columns))
        fine = fine.with_rows(Sampling(-0.25, 0.5, 2 * rows))
        lengths = Shapes(BODY + self.flaws).sinogram(fine, CUBE)
        return lengths.reshape(views, rows, 2, columns, 2).mean(axis=(2, 4))

    def counts(self, geometry, photons, spectrum=ONE_ENERGY, deepest=3.0):
        """The longest path dims the middle energy by exp(-deepest)."""
        lengths, (shares, mus) = self.lengths(geometry), spectrum
        light = np.exp(-np.multiply.outer(lengths * deepest / lengths.max(), mus)) @ shares
        return np.random.default_rng(1).poisson(photons * light)

    def scan(self, geometry, photons, **how):
        counts = self.counts(geometry, photons, **how).clip(0.5)
        return distct.make_scan(np.log(photons / counts), geometry)

    def write(self, folder, geometry, photons, **how):
        """As a scanner leaves it: counts, a flat and a scan.toml."""
        np.save(folder / "flat.npy", np.full((1, geometry.rows, geometry.columns), photons))
        counts = self.counts(geometry, photons, **how)
        return write_array(folder, counts, geometry, flats="flat.npy")

    @functools.cached_property
    def sound(self):
        return scipy.ndimage.binary_erosion(abs(self.truth - 1) < 0.01, iterations=2)

    def levelled(self, volume):
        mu = np.asarray(volume["mu"])
        return mu / np.median(mu[self.sound])

    def shown(self, volume):
        """How many flaws reach half of their contrast in the true voxels."""
        is_flawed = abs(self.truth - 1) * (depth() > 2) > 0.05
        flawed, count = scipy.ndimage.label(is_flawed, np.ones((3, 3, 3)))
        sign, every = np.sign(self.flaws[0].value), np.arange(count) + 1
        found, true = (
            scipy.ndimage.maximum(sign * (one - 1), flawed, every)
            for one in (self.levelled(volume), self.truth)
        )
        assert count == len(self.flaws)
        return int((found >= true / 2).sum())

    def false_calls(self, volume):
        """How many spots of sound metal are off by half of its level."""
        return scipy.ndimage.label((abs(self.levelled(volume) - 1) > 0.5) & self.sound)[1]

    def psnr(self, volume):
        return -10 * np.log10(np.mean(np.square(self.levelled(volume) - self.truth)))


def balls(low, high, count):
    return [(radius,) * 3 for radius in np.geomspace(high, low, count)]


@functools.cache
def porous():
    return Casting.with_flaws(-1, balls(0.9, 2.5, 24))
