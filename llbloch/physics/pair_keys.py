"""The keys that couple two sublattices. Nothing here imports Firedrake, so that a case is checked at once."""

import re
from dataclasses import dataclass

from ..support.errors import InputError
from ..support.keys import Coefficient, key
from ..support.ranges import NON_NEGATIVE

#: The columns of the Néel vector begin with this name, which no sublattice may have.
NEEL = "neel"


def check_name(name: object) -> None:
    """Raises an InputError unless a sublattice can have this name."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]{,60}", name) or name == NEEL:
        raise InputError(
            f"sublattices: {name!r} names columns, so it may hold only letters, digits, - and _, and cannot be {NEEL!r}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PairKeys:
    """The keys of [model] and [material] that belong to a pair of sublattices."""

    sublattice_coupling: Coefficient = key(
        "With `[sublattices]`: the J of the energy −J u_a·u_b, which is negative for an antiparallel pair.",
        0.0,
        unit="J/m³",
        usual=(1e2, 1e11),
    )
    exchange_relaxation: Coefficient = key(
        "With `[sublattices]`: the damping that passes angular momentum between the two.",
        0.0,
        usual=(0, 100),
        range=NON_NEGATIVE,
    )
