"""The one place that picks a kernel for a trajectory."""

from dataclasses import replace

import psutil

from distct.geometry import Block, PanelBeam
from distct.operators.base import Operator
from distct.operators.cache import Cache
from distct.operators.cone import ConeOperator
from distct.operators.general import GeneralOperator
from distct.operators.joined_stack import JoinedStackOperator
from distct.operators.matrix import MatrixSpec
from distct.operators.partition import Partition
from distct.operators.setup import Setup
from distct.operators.stack import StackOperator


def operator_class(setup: Setup) -> type[Operator]:
    if isinstance(setup.geometry, PanelBeam):
        return ConeOperator if setup.geometry.is_plain_on(setup.grid) else GeneralOperator
    return JoinedStackOperator if setup.joins_slices else StackOperator


def make_operator(
    setup: Setup, block: Block, cache: Cache, partition: Partition | None = None
) -> Operator:
    return operator_class(setup)(setup, block, cache, partition)


def standalone_operator(setup: Setup, block: Block) -> Operator:
    """One with no cache, which stores a matrix if that leaves most memory free."""
    fits = MatrixSpec(setup).expected_bytes() < psutil.virtual_memory().available / 4
    return operator_class(setup)(replace(setup, stored=fits), block)
