"""Operators that the source has never heard of, composed with the projection."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

from distct.methods import TV
from distct.operators.composition import DetectorOperator
from distct.operators.partition import Partition
from tests.methods.tiny import BEAMS, assert_minimised, measured

# Neither is symmetric, so an adjoint that is left out would show. The first has a gain of 2.
ALONG_COLUMNS, ALONG_ROWS = np.array([0.1, 1.5, 0.4]), np.array([0.15, 0.8, 0.05])


def blurred(values, taps, axis):
    return scipy.ndimage.correlate1d(values, taps, axis, mode="constant")


class ColumnBlur(DetectorOperator):
    def forward(self, sinogram, places):
        return blurred(sinogram, ALONG_COLUMNS, -2)

    def adjoint(self, sinogram, places):
        return blurred(sinogram, ALONG_COLUMNS[::-1], -2)


class RowBlur(DetectorOperator):
    """A cone's rows are shared among workers, so it fetches the row on either side of its own."""

    def __init__(self, partition: Partition, rows: range):
        self.partition, self.rows = partition, rows

    def forward(self, sinogram, places, taps=ALONG_ROWS):
        views, groups, columns, lanes = sinogram.shape
        by_row = sinogram.transpose(1, 3, 0, 2).reshape(-1, views, columns)
        own = by_row[: len(self.rows)]
        ends = dict(zip(self.rows[:1], own[:1].copy(), strict=True))
        ends |= dict(zip(self.rows[-1:], own[-1:].copy(), strict=True))
        ends = {row: end for part in self.partition.gather(ends) for row, end in part.items()}
        beside = self.rows.start - 1, self.rows.stop
        below, above = (ends.get(row, np.zeros((views, columns))) for row in beside)
        result = np.zeros_like(by_row)
        result[: len(own)] = blurred(np.stack([below, *own, above]), taps, 0)[1:-1]
        return result.reshape(groups, lanes, views, columns).transpose(2, 0, 3, 1)

    def adjoint(self, sinogram, places):
        return self.forward(sinogram, places, ALONG_ROWS[::-1])


class DeblurringTV(TV):
    def solve(self, problem):
        operator, detector = problem.operator, (ColumnBlur(),)
        if problem.setup.joins_slices:
            detector += (RowBlur(operator.partition, operator.block.rows),)
        return super().solve(replace(problem, detector=detector))


@pytest.mark.parametrize("beam", BEAMS)
def test_the_solver_works_through_them(beam, client):
    def blur(values, order=1):
        values = blurred(values, ALONG_COLUMNS[::order], 2)
        return blurred(values, ALONG_ROWS[::order], 1) if beam == "cone" else values

    def loss(projected):
        residual = blur(projected) - y
        return np.vdot(residual, residual) / 2, blur(residual, -1)

    y = blur(measured(beam))
    assert_minimised(DeblurringTV, beam, y, loss, client)
