"""The two equations, Baryakhtar's and Garanin's, each as a choice of terms, damping and noise.

Both have the form that `Model` states. All that tells them apart is in this file, so no solver knows which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import ufl
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_matrix, as_ufl, scaled
from ..support.errors import InputError
from .anisotropy import (
    Anisotropy,
    Anisotropy2,
    CubicAnisotropy,
    GaraninAnisotropy,
    GaraninAnisotropy2,
    GaraninCubicAnisotropy,
)
from .damping import AxialDamping, garanin_damping
from .lookups import Lookup
from .magnetoelastic import GaraninMagnetoelastic, Magnetoelastic
from .pair_thermal import pair_lookup
from .regions import ByRegion
from .terms import Term
from .thermal import longitudinal_lookup


class Relaxation(NamedTuple):
    """The dampings and the longitudinal term of a Material, as the arguments of a Model."""

    lambda_r: Coefficient
    lambda_e: Coefficient
    kappa: Coefficient
    mu: Coefficient
    #: What keeps them in step with the temperature.
    updates: list[Lookup]
    #: The square of the equilibrium length, if it is not μ.
    square: Coefficient = None


class Constants(Protocol):
    """What a Variant needs of a `Magnet`, which documents them."""

    materials: ByRegion
    Ms: Coefficient
    g: Coefficient
    a: Coefficient


class Variant(ABC):
    """The choices that make one of the equations.

    Attributes:
        anisotropy2: The class of the fourth-order anisotropy.
        cubic_anisotropy: The class of the cubic one.
        magnetoelastic: The class of the one that a strain gives.
        has_unit_torques: Whether the torques of a current have the direction û in the place of u.
        needs_temperature: Whether a Material has a temperature even without noise or heat.
    """

    anisotropy2: type[Anisotropy2]
    cubic_anisotropy: type[CubicAnisotropy]
    magnetoelastic: type[Magnetoelastic]
    has_unit_torques: bool
    needs_temperature: bool

    @abstractmethod
    def anisotropy(self, beta: Expr, axis: Expr, kappa_mu: Expr) -> Term:
        """Returns the uniaxial anisotropy, from the attributes of `Anisotropy`."""

    @abstractmethod
    def normal_square(self, mu: Coefficient) -> Coefficient:
        """Returns the |u|² of a normalised state, for a model with this μ. Where it is negative, u is zero."""

    @abstractmethod
    def damping_for_noise(self, damping: Callable[[Expr], Expr]) -> AxialDamping:
        """Returns a damping that is a function of u in the form that noise can balance, or refuses it."""

    @abstractmethod
    def relaxation(self, magnet: Constants, space: Space, T: Expr) -> Relaxation:
        """Returns the dampings and the longitudinal term of a sample in SI units.

        Args:
            magnet: Its Materials.
            space: The space that the model is for.
            T: The temperature that the spins see, in K. It may be None unless the variant `needs_temperature`.
        """

    def pair_relaxations(
        self, pairs: ByRegion, magnets: Sequence[Constants], space: Space, T: Expr
    ) -> list[Relaxation]:
        """Returns the same for two sublattices, which share their updates. `pairs` has each region's MaterialPair."""
        return [self.relaxation(magnet, space, T) for magnet in magnets]


class Baryakhtar(Variant):
    """The Landau–Lifshitz–Baryakhtar equation, `llbar`, in which a stiff longitudinal term holds |u| near 1.

    A Material has λr = g a, λe = g · exchange_damping, κ = Ms/(2 chi) and μ = 1.
    """

    anisotropy2 = Anisotropy2
    cubic_anisotropy = CubicAnisotropy
    magnetoelastic = Magnetoelastic
    has_unit_torques = False
    needs_temperature = False

    def anisotropy(self, beta: Expr, axis: Expr, kappa_mu: Expr) -> Term:
        return Anisotropy(beta, axis, kappa_mu)

    def normal_square(self, mu: Coefficient) -> Coefficient:
        return 1.0

    def damping_for_noise(self, damping: Callable[[Expr], Expr]) -> AxialDamping:
        raise InputError("noise: cannot balance this model, since it has a damping of your own that depends on u")

    def relaxation(self, magnet: Constants, space: Space, T: Expr) -> Relaxation:
        return Relaxation(
            lambda_r=as_ufl(magnet.g * magnet.a),
            lambda_e=scaled(magnet.materials("exchange_damping"), magnet.g),
            kappa=magnet.Ms / (2 * magnet.materials("chi")),
            mu=1.0,
            updates=[],
        )


class Garanin(Variant):
    """Garanin's Landau–Lifshitz–Bloch equation, `llb`, in which |u| follows the temperature through the Curie point.

    Its anisotropies leave the length along an easy axis alone. Its torques have û for u, so that a wall keeps its speed
    as |u| falls. A Material has the λr of `garanin_damping`, no λe, and the κ and μ of thermal.py. A
    MaterialPair has those of mean_field.py.
    """

    anisotropy2 = GaraninAnisotropy2
    cubic_anisotropy = GaraninCubicAnisotropy
    magnetoelastic = GaraninMagnetoelastic
    has_unit_torques = True
    needs_temperature = True

    def anisotropy(self, beta: Expr, axis: Expr, kappa_mu: Expr) -> Term:
        return GaraninAnisotropy(beta, axis)

    def normal_square(self, mu: Coefficient) -> Coefficient:
        return mu

    def damping_for_noise(self, damping: Callable[[Expr], Expr]) -> AxialDamping:
        # This equation's damping is symmetric about u, so its value at one u shows both of its parts.
        along_x = as_matrix(damping(ufl.as_vector([1, 0, 0])))
        return AxialDamping(along=along_x[0, 0], across=along_x[1, 1])

    def relaxation(self, magnet: Constants, space: Space, T: Expr) -> Relaxation:
        Tc = as_ufl(magnet.materials("Tc"))
        lookup = longitudinal_lookup(magnet.materials, space, T, Tc, magnet.Ms)
        kappa, mu = lookup.outputs
        return self._from_lookup(magnet, lookup, kappa, mu, theta=T / Tc)

    def pair_relaxations(
        self, pairs: ByRegion, magnets: Sequence[Constants], space: Space, T: Expr
    ) -> list[Relaxation]:
        lookup = pair_lookup(pairs, [magnet.materials for magnet in magnets], space, T)
        # The outputs belong to the two sublattices by turns.
        return [self._from_lookup(magnet, lookup, *lookup.outputs[place::2]) for place, magnet in enumerate(magnets)]

    def _from_lookup(
        self, magnet: Constants, lookup: Lookup, kappa: Expr, mu: Expr, theta: Expr, square: Expr | None = None
    ) -> Relaxation:
        return Relaxation(
            lambda_r=garanin_damping(as_ufl(magnet.g * magnet.a), theta),
            lambda_e=0.0,
            # A polynomial through positive values may dip below zero between the nodes.
            kappa=ufl.max_value(kappa, 0),
            mu=mu,
            updates=[lookup],
            square=square,
        )


BARYAKHTAR = Baryakhtar()
GARANIN = Garanin()
#: By the value of a Material's `equation`.
VARIANTS = {"llbar": BARYAKHTAR, "llb": GARANIN}
