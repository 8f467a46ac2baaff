"""What a user's own Term or Operator must give, the terms that keys declare, and the two variants."""

import dataclasses
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, cli, last, means, unit_space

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


@pytest.mark.parametrize(
    "apply, fault",
    [(lambda u: u**3, "linear"), (lambda u: u + 1, "linear"), (lambda u: np.cross(u, [0, 0, 1]), "symmetric")],
)
def test_an_operator_with_no_energy_gets_a_warning(apply, fault):
    operator = own(llbloch.Operator, name="mine", __call__=lambda self, u: apply(u))
    with pytest.warns(llbloch.AccuracyWarning, match=f"'mine' is not {fault}"):
        llbloch.Problem(dataclasses.replace(MODEL, operators=[operator]), unit_space(1, 4))


def test_an_operator_that_writes_to_u_is_refused():
    operator = own(llbloch.Operator, name="mine", __call__=lambda self, u: u.__imul__(2))
    with pytest.raises(llbloch.InputError, match="must not write to u"):
        llbloch.Problem(dataclasses.replace(MODEL, operators=[operator]), unit_space(1, 4))


class Pulsed(llbloch.Operator):
    """A uniaxial anisotropy along x."""

    name = "pulsed"

    def __init__(self, space, strength):
        self.volumes = space.node_volumes()
        self.strength = strength

    def __call__(self, u):
        return float(self.strength) * self.volumes[:, None] * u * [1, 0, 0]


@pytest.mark.slow
def test_the_adaptive_scheme_finds_a_pulse_in_an_operator_or_says_that_it_cannot():
    space = llbloch.Space(fd.UnitIntervalMesh(2), quadrature="nodal", area=1e-3)
    pulse = 1e3 * fd.exp(-(((MODEL.time - 0.4321) / 5e-4) ** 2))
    at_rest = dataclasses.replace(MODEL, beta=0)

    def run(**changes):
        return llbloch.Simulation(dataclasses.replace(at_rest, **changes), space, [0.6, 0.8, 0], llbloch.Adaptive(), 1)

    as_operator, as_term = last(run(operators=[Pulsed(space, pulse)])), last(run(beta=pulse, axis=[1, 0, 0]))
    assert abs(as_term.integrals["uz"]) > 0.1
    assert means(as_operator) == pytest.approx(means(as_term), abs=1e-4)
    with pytest.warns(llbloch.AccuracyWarning, match="An operator reads the time"):
        run(operators=[Pulsed(space, MODEL.time)])


RECIPE = """

@dataclass(eq=False)
class Stress(Term):
    strength: Expr
    stress_axis: Expr
    axis: Expr

    def density(self, u, grad_u):
        return -self.strength * (dot(self.stress_axis, u) ** 2 + 2 * dot(self.axis, u) ** 2)
"""
CASE = """
mesh = { shape = "interval", size = [4e-9], cells = [2], area = 1e-16 }
material = { Ms = 8e5, A = 1e-11, damping = 0.1, chi = 1e-5, K_stress = 1e4, stress_axis = [2, 0, 0], axis = [0, 1, 0] }
initial = { u = [0.6, 0.8, 0] }
time = { scheme = "adaptive", end = 1e-14 }
"""


@pytest.mark.slow
def test_the_recipe_for_a_built_in_term_works_from_a_case_file(tmp_path):
    package = Path(shutil.copytree(Path(llbloch.__file__).parent, tmp_path / "llbloch"))
    with open(package / "physics" / "terms.py", "a", encoding="utf-8") as terms:
        terms.write(RECIPE)
    direction = '    stress_axis: Coefficient = key("", Z_AXIS, shapes=VECTOR, range=DIRECTION)\n'
    of_model = '    beta_stress: Coefficient = key("", 0.0, term="terms.Stress")\n'
    of_material = '    K_stress: Coefficient = key("", 0.0, **ANISOTROPY, sets="beta_stress")\n'
    declarations = package / "physics" / "keys.py"
    before, between, after = declarations.read_text("utf-8").split("    cubic_axes:")
    parts = [before + direction + of_model, between + direction + of_material, after]
    declarations.write_text("    cubic_axes:".join(parts), "utf-8")
    (tmp_path / "case.toml").write_text(CASE)

    finished = cli("run", "case.toml", "--out", "run", cwd=tmp_path)
    assert finished.returncode == 0 and "no effect" not in finished.stderr, finished.stderr
    energy = llbloch.load(tmp_path / "run").history.energy_stress[0]
    assert energy == pytest.approx(-1e4 * (0.6**2 + 2 * 0.8**2) * 4e-25, rel=1e-9, abs=0)
