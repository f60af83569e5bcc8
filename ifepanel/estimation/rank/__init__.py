"""Rules for the number of factors, and what each returns."""

from typing import NamedTuple

from ifepanel._typing import Array
from ifepanel.algebra.point import Point


class RankChoice(NamedTuple):
    """The rank, the evidence as columns with one row a candidate, and a start at that rank."""

    rank: int
    evidence: dict[str, Array]
    start: Point | None = None
    capped: bool = False
