"""What a user's own Term or Operator must give, the terms that keys declare, and the two variants."""

import dataclasses

import firedrake as fd
import pytest
from helpers import MODEL, unit_space

import llbloch
from llbloch.physics.keys import MaterialKeys, ModelKeys
from llbloch.physics.variants import BARYAKHTAR, GARANIN
from llbloch.support.keys import keys


def own(base, **members):
    """An instance of a subclass with these members."""
    return type("Mine", (base,), members)()


def well(self, u, grad_u):
    return u[0] ** 2


@pytest.mark.parametrize(
    "members, message",
    [
        ({}, r"must define density\(self, u, grad_u\)"),
        (dict(density=lambda self, u: u[0]), r"must define density\(self, u, grad_u\)"),
        (dict(density=lambda self, u, grad_u: None), "returns nothing, but it must return a scalar"),
        (dict(density=lambda self, u, grad_u: 2 * u), r"shape \(3,\), but it must return a scalar"),
        (dict(density=well, degree=2.5), "degree = 2.5"),
        (dict(density=well, name=None), "name = None"),
        (dict(density=well, stabilisation=lambda self, change: change), "other arguments"),
        (dict(density=well, stabilisation=lambda self, change, inertia: inertia), "a vector like u"),
    ],
)
def test_a_wrong_term_is_refused(members, message):
    with pytest.raises(llbloch.InputError, match=f"terms: Mine .*{message}"):
        dataclasses.replace(MODEL, terms=[own(llbloch.Term, **members)])


@pytest.mark.parametrize(
    "members, message",
    [
        (dict(name="mine"), "must define __call__"),
        (dict(name="mine", __call__=lambda self, u, t: u), "must define __call__"),
        (dict(__call__=lambda self, u: u), "must have a name"),
    ],
)
def test_a_wrong_operator_is_refused(members, message):
    with pytest.raises(llbloch.InputError, match=f"operators: Mine {message}"):
        dataclasses.replace(MODEL, operators=[own(llbloch.Operator, **members)])


def test_a_part_in_the_wrong_place_is_refused():
    term = own(llbloch.Term, density=well)
    for arguments, message in [
        (dict(terms=term), "terms: must be a list"),
        (dict(terms=[type(term)]), r"write Mine\(...\)"),
        (dict(terms=[well]), "subclass of llbloch.Term"),
        (dict(operators=[term]), "belongs in `terms`"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            dataclasses.replace(MODEL, **arguments)


@pytest.mark.parametrize(
    "density",
    [
        lambda self, u, grad_u: grad_u[0, 2] ** 2,
        lambda self, u, grad_u: u[1].dx(0) ** 2,
        lambda self, u, grad_u: (grad_u * fd.as_vector([1, 2]))[0],
    ],
)
def test_a_local_term_with_the_gradient_of_u_gets_a_warning(density):
    with pytest.warns(llbloch.AccuracyWarning, match="set local = False"):
        dataclasses.replace(MODEL, terms=[type("Mine", (llbloch.Term,), {"density": density})()])


@pytest.mark.filterwarnings("error::llbloch.AccuracyWarning")
def test_a_local_term_may_have_the_gradient_of_a_coefficient():
    potential = fd.Function(unit_space(2, 2).scalar)
    term = own(llbloch.Term, density=lambda self, u, grad_u: fd.grad(potential)[0] * u[0])
    assert dataclasses.replace(MODEL, terms=[term]).energy_terms()[-1] is term


def test_an_operator_need_not_be_a_subclass():
    def spring(u):
        return 0.1 * u

    spring.name = "spring"
    assert dataclasses.replace(MODEL, operators=[spring]).operators == [spring]


@pytest.mark.parametrize("name", [name for name, key in keys(ModelKeys).items() if key.term])
def test_a_key_brings_the_term_that_it_declares(name):
    key = keys(ModelKeys)[name]
    strength = [1.0] * key.shapes[0][0] if key.shapes[0] else 1.0
    *others, term = dataclasses.replace(MODEL, **{name: strength}).energy_terms()
    assert key.term.endswith(f".{type(term).__name__}")
    assert len(others) == len(MODEL.energy_terms())


def test_a_key_of_a_material_sets_one_of_the_model():
    assert {key.sets for key in keys(MaterialKeys).values() if key.sets} <= set(keys(ModelKeys))


def test_the_variants_have_the_same_columns_but_other_anisotropies():
    stiff = dataclasses.replace(MODEL, beta2=-1, beta_cubic=-1)
    hot = dataclasses.replace(stiff, garanin=True)
    assert (stiff.variant, hot.variant) == (BARYAKHTAR, GARANIN)
    pairs = list(zip(stiff.energy_terms(), hot.energy_terms()))
    assert all(first.name == second.name for first, second in pairs)
    differing = [first.name for first, second in pairs if type(first) is not type(second)]
    assert differing == ["anisotropy", "anisotropy2", "anisotropy_cubic"]
