"""The names by which a case file chooses its scheme. It loads no Firedrake, so a case is checked at once."""

import inspect
import pkgutil
import re
from typing import TYPE_CHECKING, NamedTuple

from ..support.errors import InputError

if TYPE_CHECKING:
    from .level import AnyScheme

#: The orders of Galerkin's scheme, and the one that it has by default.
ORDERS = 2, 4, 6
DEFAULT_ORDER = 4
#: With no `max_step`, an adaptive run takes at least this many steps.
FEWEST_STEPS = 50


class Entry(NamedTuple):
    """A scheme's class, or the full name of that, and the keys of [time] that are among its arguments."""

    scheme: type | str
    keys: tuple[str, ...]

    def built(self, **arguments: object) -> "AnyScheme":
        """Returns the scheme with these arguments."""
        scheme = pkgutil.resolve_name(self.scheme) if isinstance(self.scheme, str) else self.scheme
        return scheme(**arguments)


SCHEMES = {
    "euler": Entry("llbloch.Euler", ("step",)),
    "crank-nicolson": Entry("llbloch.CrankNicolson", ("step",)),
    "adaptive": Entry("llbloch.Adaptive", ("tolerance", "max_step")),
    "galerkin": Entry("llbloch.Galerkin", ("step", "order")),
    "bdf2": Entry("llbloch.BDF2", ("step",)),
}
BUILT_IN = tuple(SCHEMES)


def register_scheme(name: str, scheme: type) -> None:
    """Lets the cases that this program reads name a scheme of its own, as `scheme = "NAME"` in `[time]`.

    Args:
        name: Words in lower case that are joined by hyphens, and not the name of a built-in scheme.
        scheme: A subclass of `Scheme`. It is given the case's `step`, and its `order` if it has such an argument.
    """
    from .fixed import Scheme

    if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", name):
        raise InputError(f"name: must be words in lower case that are joined by hyphens, but is {name!r}")
    if name in BUILT_IN:
        raise InputError(f"name: {name!r} is a built-in scheme; choose another")
    if not (isinstance(scheme, type) and issubclass(scheme, Scheme)):
        raise InputError(f"scheme: must be a subclass of llbloch.Scheme, but is {scheme!r}")
    takes_order = "order" in inspect.signature(scheme).parameters
    SCHEMES[name] = Entry(scheme, ("step", "order") if takes_order else ("step",))


def require_order(order: object) -> None:
    """Refuses an order that Galerkin's scheme does not have."""
    if not isinstance(order, int) or order not in ORDERS:
        raise InputError(f"order: must be 2, 4 or 6, but is {order!r}")
