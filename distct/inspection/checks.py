"""How a part stands against each limit: the table that a report shows beside its verdict."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from distct.inspection.rules import Rules


def sign_of(rule: str) -> int:
    """1 for an upper limit, and -1 for a lower one."""
    return -1 if rule.startswith("min_") else 1


@dataclass(frozen=True)
class Check:
    """One limit, in one zone or in the rest of the part.

    Attributes:
        zone: Its name, or "" for the rest.
        found: The worst value that it applies to, if there is any.
        is_sure: False if the volume is too coarse for it, or if nothing was measured.
        part: The number of the part that has that value.
    """

    rule: str
    zone: str
    limit: float
    found: float | None = None
    is_sure: bool = False
    part: int = 1

    @property
    def is_broken(self) -> bool:
        return self.found is not None and sign_of(self.rule) * (self.found - self.limit) > 0

    @property
    def excess(self) -> float:
        """How many times as bad as its limit the value is."""
        if self.found is None:
            return 0.0
        worse, better = (self.found, self.limit)[:: sign_of(self.rule)]
        return worse / better if better else math.inf if worse else 0.0


def unmade_checks(rules: Rules) -> Iterator[Check]:
    for zone, limits in [("", rules.limits), *((one.name, one.limits) for one in rules.zones)]:
        yield from (Check(rule, zone, limit) for rule, limit in limits.items())


def worst_of_parts(checks: Iterable[Check]) -> tuple[Check, ...]:
    """One for each limit. It is sure only if it is so in every part."""
    alike: dict[tuple[str, str, float], list[Check]] = {}
    for check in checks:
        alike.setdefault((check.rule, check.zone, check.limit), []).append(check)
    return tuple(
        replace(max(own, key=lambda one: one.excess), is_sure=all(one.is_sure for one in own))
        for own in alike.values()
    )
