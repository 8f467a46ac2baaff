"""[sublattices] in case files: which key holds where, how each sublattice starts, and what is refused or left out."""

import json
import random
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import case, cli, last

import llbloch
from llbloch.case.unused import TASKS, unused
from llbloch.physics.pair import Pair
from llbloch.problem.compiled.nodal.ode import NodalODE
from llbloch.problem.compiled.nodal.source import NodalSource
from llbloch.runs.record import check_continues, describe, has_finished
from llbloch.stages import Handover
from llbloch.support.errors import AccuracyWarning, InputError

TIME = {"relax": None, "time": {"scheme": "adaptive", "end": 1e-14}}
#: Layers with no cut between them. The cobalt is above 10 nm.
UNCUT = {"interfaces": None}
ONE_LAYER = UNCUT | {"regions": None, "mesh": {"shape": "interval", "size": [4e-8], "cells": [40]}}
TORQUE = {"current": 1e11, "axis": [1, 0, 0], "polarization": 0.5, "thickness": 1e-9}
MODEL = {"material": None, "model": {"lambda_r": 0.5, "gamma": 2, "kappa": 2, "mu": 1, "sublattice_coupling": -3}}
MODEL |= UNCUT | {"sublattices": {"a": {}, "b": {"gamma": 1}}, "regions": None, "relax": None}
MODEL |= {"mesh": {"shape": "interval", "size": [1], "cells": [4]}, "time": {"scheme": "adaptive", "end": 0.01}}


def capped(changes=None):
    """A ferrimagnet of FeCo and Gd, called film, under a plain layer called cobalt."""
    return case("capped_ferrimagnet").replace(changes or {})


def staged(*stages, **changes):
    return capped({"relax": None, "stages": [{"duration": 1e-14} | stage for stage in stages]} | changes)


def start(changes):
    """The x of each node, and the initial u of the two sublattices there."""
    simulation = capped(TIME | changes).simulation()
    return simulation.space.nodes[:, 0], *np.hsplit(simulation.initial.dat.data_ro, 2)


# Reading.


@pytest.mark.parametrize("seed", range(40))
def test_the_most_particular_table_wins_and_a_recorded_case_reads_the_same(seed):
    draw = random.Random(seed)
    names = draw.sample(["FeCo", "Gd", "up", "B-2"], 2)
    shared = {"Ms": 1e5, "A": 1e-11, "damping": 0.1, "K": 1e4, "chi": 1e-5}

    def some():
        return {key: value * draw.uniform(1, 2) for key, value in shared.items() if draw.random() < 0.4}

    own = {name: some() for name in names}
    regions = {name: some() for name in ("film", "cobalt")}
    within = {region: {name: some() for name in names if draw.random() < 0.7} for region in regions}
    is_plain = draw.random() < 0.3
    if draw.random() < 0.3:
        within["film"].setdefault(draw.choice(names), {})["Ms"] = 0
    relax = {key: value for key, value in some().items() if key != "Ms"}
    relax_own = {names[1]: {"K": 5e3}} if draw.random() < 0.5 else {}
    tables = {name: regions[name] | {"sublattices": within[name]} for name in regions}
    if is_plain:
        tables["cobalt"]["sublattices"] = False
    changes = {"material": shared, "sublattices": own, "regions": tables, "relax": relax | {"sublattices": relax_own}}
    drawn = capped(UNCUT | changes)

    for region in regions:
        if is_plain and region == "cobalt":
            expected = {names[0]: shared | regions[region]}
        else:
            expected = {name: shared | own[name] | regions[region] | within[region].get(name, {}) for name in names}
        expected = {name: keys for name, keys in expected.items() if keys["Ms"]}
        while_relaxing = {name: keys | relax | relax_own.get(name, {}) for name, keys in expected.items()}
        for variant, wanted in ((drawn, expected), (drawn.relaxing(), while_relaxing)):
            present = variant.compositions[region].present
            assert list(present) == list(wanted)
            assert {name: {key: getattr(present[name].table, key) for key in shared} for name in present} == wanted
    recorded = json.loads(json.dumps(drawn.resolved()))
    assert drawn.replace(recorded).resolved() == recorded


@pytest.mark.parametrize("seed", range(10))
def test_any_entry_in_the_new_tables_is_read_or_refused_in_our_words(seed):
    draw = random.Random(seed)
    places = ["sublattices", "regions.film.sublattices", "regions.cobalt.sublattices", "relax.sublattices"]
    places += ["stages.1.sublattices", "stages.1.regions.film.sublattices", "stages.1.regions.cobalt.sublattices"]
    keys = ["", ".Gd", ".Tb", ".Gd.Ms", ".FeCo.Ms", ".Gd.u", ".Gd.K", ".Gd.heat", ".Gd.Tc", ".Gd.sublattices"]
    values = [None, True, False, 0, -1, 2e5, "x", "random", "Gd", [], [0, 0, 1], {}, {"Gd": {}}, {"Gd": 1}, [{}]]
    base = staged({}, relax={})
    refused = 0
    for _ in range(60):
        try:
            variant = base.replace({draw.choice(places) + draw.choice(keys): draw.choice(values)})
        except InputError as error:
            assert "Input should" not in str(error)
            refused += 1
        else:
            json.dumps([variant.resolved(), variant.opening().relaxing().resolved(), *unused(variant, TASKS["run"])])
    assert 0 < refused < 60


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sublattices.Gd": None}, "there must be two tables [sublattices.NAME], but the case has 1: FeCo"),
        ({"sublattices.Tb.Ms": 1e5}, "but the case has 3: FeCo, Gd and Tb"),
        ({"sublattices": None, "material.Ms": 1e5}, "material.sublattice_coupling: couples two sublattices, but"),
        ({"regions.cobalt.exchange_relaxation": 0.1}, "regions.cobalt.exchange_relaxation: couples two"),
        ({"sublattices.Gd": None, "sublattices.film.Ms": 1e5}, "sublattices.film: is also the name of a layer"),
        ({"regions.Gd.where": "x < 1e-9"}, "sublattices.Gd: is also the name of a region"),
        ({"output.probes.Gd": [0]}, "sublattices.Gd: is also the name of a probe"),
        ({"sublattices.Gd": None, "sublattices.neel.Ms": 1e5}, "cannot be 'neel'"),
        *[
            ({f"{table}.Gd.{key}": 1}, f"{table}.Gd.{key}: belongs to both sublattices")
            for key in ("temperature", "equation", "demag", "sublattice_coupling", "exchange_relaxation", "pinned")
            for table in ("sublattices", "regions.film.sublattices")
        ],
        ({"sublattices.Gd.heat.capacity": 1e6}, "sublattices.Gd.heat: belongs to both"),
        ({"sublattices.Gd.capacity": 1e6}, "sublattices.Gd.capacity: unknown key; it belongs in [heat]"),
        ({"sublattices.Gd.Ms": None}, "sublattices.Gd.Ms: is missing"),
        ({"regions.cobalt.Ms": None}, "regions.cobalt.Ms: is missing"),
        ({"regions.film.K": "1 m", "regions.film.sublattices.Gd.A": 1e-12}, "regions.film.K: "),
        ({"sublattices.Gd.Ms": 0}, "sublattices.Gd: has Ms = 0 everywhere"),
        ({"regions.film.sublattices.Gdd.K": 1}, "regions.film.sublattices.Gdd: 'Gdd' is not one of the case's"),
        ({"sublattice.Gd.K": 1}, "did you mean 'sublattices'"),
        ({"interfaces.top.sublattice": "Tb"}, "interfaces.top.sublattice: 'Tb' is not one"),
        (
            {"regions.film.sublattices.FeCo.Ms": 0, "regions.cobalt": {"sublattices": {"FeCo": {"Ms": 0}}}}
            | {"regions.low": {"where": "x < 3e-9"}},
            "interfaces.top.sublattice: neither film nor cobalt has FeCo",
        ),
        ({"spin_torque": TORQUE | {"sublattice": "Tb"}}, "spin_torque.sublattice: 'Tb' is not one"),
        ({"relax.sublattices.Gd.Ms": 1e5}, "relax.sublattices.Gd.Ms: must be that of the run"),
        ({"initial": None}, "initial: u is missing"),
    ],
)
def test_bad_tables_are_refused_as_they_are_read(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        capped(changes)


@pytest.mark.parametrize(
    "stage, message",
    [
        ({"sublattices": {"Tb": {"K": 1}}}, "stages.1.sublattices.Tb: 'Tb' is not one"),
        ({"sublattices": {"Gd": {"u": [0, 0, 1]}}}, "sublattices.Gd.u: cannot be set in a stage"),
        ({"regions": {"film": {"sublattices": {"Gd": {"u": "random"}}}}}, "Gd.u: cannot be set in a stage"),
        ({"regions": {"film": {"sublattices": {"Gd": {"Ms": 0}}}}}, "regions.film.sublattices.Gd.Ms: sets the outline"),
        ({"regions": {"cobalt": {"sublattices": True}}}, "must be false in all stages or in none"),
        ({"sublattices": False}, "stages.1.sublattices: must be a table"),
    ],
)
def test_a_stage_keeps_the_sublattices(stage, message):
    with pytest.raises(InputError, match=re.escape(message)):
        staged(stage)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sublattices.Gd.damping": -1}, "sublattices.Gd.damping: is -1"),
        ({"regions.film.sublattices.Gd.A": "1e-12 - 1e-3*x"}, "regions.film.sublattices.Gd.A: is -9e-12"),
        ({"regions.film.exchange_relaxation": -1}, "regions.film.exchange_relaxation: is -1"),
        ({"sublattices.Gd.u": [0, 0, "y"]}, "sublattices.Gd.u: uses y"),
        ({"sublattices.Gd.Ms": "3e5*(x < 5e-9)"}, "sublattices.Gd.Ms: is 0 in cells that have the other sublattice"),
        ({"initial": None, "sublattices.FeCo.u": [0, 0, 1]}, "u is missing; FeCo in regions.cobalt needs it"),
    ],
)
def test_bad_values_are_refused_on_the_mesh_by_their_own_names(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        start(changes)


def test_a_number_in_another_unit_is_named():
    with pytest.warns(AccuracyWarning) as caught:
        start({"sublattices.Gd.Ms": 350, "material.sublattice_coupling": -50, "sublattices.Gd.gamma": 1.76e2})
    said = " ".join(str(warning.message) for warning in caught)
    assert all(name in said for name in ("sublattices.Gd.Ms", "material.sublattice_coupling", "sublattices.Gd.gamma"))


@pytest.mark.parametrize(
    "changes, names",
    [
        ({"sublattices.FeCo.K": 1e5}, []),
        ({"sublattices.FeCo.K": 1e5, "sublattices.Gd.K": 1e5}, ["material.K"]),
        ({"regions.film.K": 1e5, "regions.film.sublattices": {"Gd": {"K": 0}, "FeCo": {"K": 0}}}, ["regions.film.K"]),
        ({"regions.film.sublattices.Gd": {"Ms": 0, "K": 1e5}}, ["regions.film.sublattices.Gd.K"]),
        (
            {"regions.film.sublattices.Gd.Ms": 0, "regions.film.sublattice_coupling": 1e6},
            ["regions.film.sublattice_coupling"],
        ),
        ({"sublattices.FeCo.u": [1, 0, 0], "regions.cobalt.u": [1, 0, 0]}, ["initial.u"]),
        (
            {"sublattices.FeCo.B1": 1e6, "sublattices.Gd.strain": np.eye(3).tolist()},
            ["sublattices.FeCo.B1", "sublattices.Gd.strain"],
        ),
        ({"regions.cobalt.spin_torque": TORQUE | {"sublattice": "Gd"}}, ["regions.cobalt.spin_torque"]),
    ],
)
def test_a_key_that_nothing_uses_is_named(changes, names):
    assert [message.split()[0] for message in unused(capped(TIME | changes), TASKS["run"])] == names


@pytest.mark.parametrize(
    "changes, key",
    [
        ({"sublattices": {"Gd": {"Ms": 3.5e5}, "FeCo": {"Ms": 4.5e5}}}, "sublattices: was ['FeCo', 'Gd']"),
        ({"sublattices.Gd.damping": 0.2}, "sublattices.Gd.damping: was not set"),
        ({"regions.film.sublattices.Gd.u": [1, 0, 0]}, "regions.film.sublattices.Gd.u"),
        ({"material.exchange_relaxation": 0.1}, "material.exchange_relaxation"),
    ],
)
def test_resuming_notices_a_change(changes, key):
    before = capped(UNCUT)
    record = json.loads(json.dumps(describe(before))) | {"status": "finished"}
    assert has_finished(before, record) and not has_finished(before.replace(changes), record)
    with pytest.raises(InputError, match=re.escape(key)):
        check_continues(before.replace(changes), record)


# Initial data.


def test_the_second_starts_by_the_sign_of_the_coupling_and_is_zero_where_absent():
    parallel = {"regions.low": {"where": "x < 3e-9", "sublattice_coupling": 5e7}, "regions.cobalt.u": [1, 0, 0]}
    x, first, second = start(UNCUT | parallel)
    assert (first[x < 9.5e-9] == [0, 0, 1]).all() and (first[x > 9.5e-9] == [1, 0, 0]).all()
    assert (second[x < 2.5e-9] == [0, 0, 1]).all() and not second[x > 10.5e-9].any()
    assert (second == -first)[(x > 2.5e-9) & (x < 10.5e-9)].all()


def test_a_second_sublattice_that_is_alone_runs_on_with_no_wall():
    x, first, second = start(UNCUT | {"regions.cobalt": {"sublattices": {"FeCo": {"Ms": 0}}}})
    assert (second == [0, 0, -1]).all() and not first[x > 10.5e-9].any()
    x, _, second = start(UNCUT | {"regions.cobalt": {"sublattices": {"FeCo": {"Ms": 0}}, "u": [1, 0, 0]}})
    assert (second[x > 10.5e-9] == [1, 0, 0]).all()


def test_each_may_have_its_own_u_until_a_region_gives_one():
    own = {"sublattices.Gd.u": ["cos(x/1e-8)", "sin(x/1e-8)", 0], "regions.low": {"where": "x < 3e-9", "u": [0, 1, 0]}}
    x, first, second = start(UNCUT | own)
    middle = (x > 3.5e-9) & (x < 10.5e-9)
    assert (first[middle] == [0, 0, 1]).all() and np.allclose(second[middle, 1], np.sin(x[middle] / 1e-8))
    assert (first[x < 3.5e-9] == [0, 1, 0]).all() and (second[x < 3.5e-9] == [0, -1, 0]).all()


def test_two_random_sublattices_differ():
    _, first, second = start(ONE_LAYER | {"initial.u": "random", "sublattices.Gd.u": "random"})
    assert np.allclose(np.linalg.norm([first, second], axis=2), 1)
    assert not np.isin(second, [first, -first]).any()


def test_a_wall_has_the_width_of_both_sublattices_together():
    changes = {"material.K": None, "material.applied_field": None, "sublattices.Gd": {"Ms": 3e5, "K": 3e5, "A": 1e-12}}
    x, first, second = start(ONE_LAYER | changes | {"initial.u": "wall"})
    assert np.abs(first[:, 2]) == pytest.approx(np.abs(np.tanh((x - 2e-8) / np.sqrt(5e-12 / 3e5))), abs=1e-9)
    assert second == pytest.approx(-first)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(coarser|does not fit|stick)")
@pytest.mark.parametrize("initial", [{"u": "wall"}, {"u": [0, 3, 4], "normalise": True}])
def test_each_gets_its_own_equilibrium_length(initial):
    u = case("toggle_switch", initial=initial).simulation().initial.dat.data_ro
    assert np.linalg.norm(u.reshape(-1, 2, 3), axis=2) == pytest.approx(np.tile([0.8008, 0.6234], (3, 1)), abs=1e-4)


@pytest.mark.slow
def test_a_run_starts_from_the_frame_or_the_checkpoint_of_a_pair(tmp_path):
    own = ONE_LAYER | {"sublattices.Gd.u": ["cos(x/1e-8)", "sin(x/1e-8)", 0], "output.formats": ["ovf"]}
    final = np.hsplit(llbloch.run(capped(TIME | own), tmp_path / "pair").u.dat.data_ro, 2)
    from_folder = ONE_LAYER | {"initial": {"file": str(tmp_path / "pair")}}
    swapped = {"sublattices": {"Gd": {"Ms": 3.5e5}, "FeCo": {"Ms": 4.5e5}}}
    for _ in ("with the checkpoint", "with frames alone"):
        assert np.allclose(start(from_folder)[1:], final)
        assert np.allclose(start(from_folder | swapped)[1:], final[::-1])
        for meta in (tmp_path / "pair" / "checkpoints").glob("*/meta.json"):
            meta.unlink()
    with pytest.raises(InputError, match="has the sublattices FeCo and Gd"):
        start(from_folder | {"sublattices": None, "material.Ms": 1e5, "material.sublattice_coupling": None})


@pytest.mark.slow
def test_the_folder_of_one_sublattice_gives_the_first(tmp_path):
    single = ONE_LAYER | {"sublattices": None, "material.Ms": 4e5, "material.sublattice_coupling": None}
    u = llbloch.run(capped(TIME | single | {"initial.u": [0.6, 0, 0.8]}), tmp_path).u.dat.data_ro
    assert np.allclose(start(ONE_LAYER | {"initial": {"file": str(tmp_path)}})[1:], [u, -u])


# Running.


@pytest.mark.slow
def test_a_model_with_a_plain_region_is_the_pair_that_python_makes():
    plain = {"regions.right": {"where": "x > 0.5", "sublattices": False, "mu": 2}, "sublattices.a.gamma": 3}
    simulation = capped(MODEL | plain | {"initial.u": ["cos(x)", "sin(x)", 0]}).simulation()
    space = simulation.space
    (x,) = fd.SpatialCoordinate(space.mesh)
    is_left = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    shared = dict(lambda_r=0.5, kappa=2)
    models = {
        "a": llbloch.Model(gamma=2 + is_left, mu=2 - is_left, **shared),
        "b": llbloch.Model(gamma=1, mu=1, **shared),
    }
    pair = Pair(sublattices=models, sublattice_coupling=-3, presence={"b": is_left})
    u = simulation.initial.dat.data_ro * np.linspace(1, 2, 6)
    assert simulation.problem.rate(u) == pytest.approx(llbloch.Problem(pair, space).rate(u))


@pytest.mark.slow
def test_cobalt_drags_the_sublattice_that_it_is_coupled_to():
    simulation = capped().simulation()
    x = simulation.space.vertices.mean(axis=1)[:, 0]
    cells = simulation.space.cells[x.argsort()]
    first, second = np.hsplit(simulation.initial.dat.data_ro, 2)
    angles = np.arctan2(first[:, 0], first[:, 2])
    below, above = angles[cells[9]].max(), angles[cells[10]].min()
    assert 0 < angles[cells[0]].min() < below < above and not second[cells[10:]].any()
    # The interface's torque holds the cobalt against that of the field.
    of_field = 0.2 * 1.4e6 * 1e-9 * np.cos(angles[cells[10:]]).mean(axis=1).sum()
    assert 3e-3 * np.sin(above - below) == pytest.approx(of_field, rel=2e-3)


@pytest.mark.slow
def test_a_stage_that_changes_numbers_compiles_nothing():
    changes = {"sublattices": {"Gd": {"damping": 0.3, "Ms": 3e5}}}
    changes["material"] = {"exchange_relaxation": 0.1, "sublattice_coupling": 0}
    experiment = staged({}, changes, **ONE_LAYER).experiment()
    kernels, dampings = [], []
    for starts in ((0.0,), (0.0, 1e-14)):
        simulation = experiment.prepare(Handover(starts, experiment.initial)).simulation
        kernels.append(NodalSource(NodalODE(simulation.problem)).text)
        dampings.append([float(own.lambda_r) / float(own.gamma) for own in simulation.model.sublattices.values()])
    assert kernels[0] == kernels[1]
    assert np.allclose(dampings, [[0.1, 0.1], [0.1, 0.3]])


@pytest.mark.mpi
def test_two_ranks_start_a_mixed_sample_as_one_does(tmp_path):
    settings = TIME | {"sublattices.Gd.u": "random", "regions.cobalt.u": "random"}
    arguments = [
        "sublattices.Gd.u=random",
        "regions.cobalt.u=random",
        "relax=",
        "time.scheme=adaptive",
        "time.end=1e-14",
    ]
    done = cli("run", capped().path, "--out", tmp_path, *(f"--set={each}" for each in arguments), ranks=2)
    assert done.returncode == 0, done.stderr
    row = last(capped(settings).simulation()).row()
    columns = ["FeCo_ux", "Gd_ux", "Gd_uz"]
    assert llbloch.load(tmp_path).history.iloc[-1][columns].tolist() == pytest.approx(
        [row[c] for c in columns], abs=1e-4
    )


def test_the_second_runs_on_with_no_wall_if_only_the_pairs_region_has_a_coupling():
    alone = {"regions.cobalt": {"sublattices": {"FeCo": {"Ms": 0}}}}
    _, _, second = start(UNCUT | alone | {"material.sublattice_coupling": 0, "regions.film.sublattice_coupling": -7e7})
    assert (second == [0, 0, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("named, energy", [("FeCo", 0), ("Gd", 2e-3)])
def test_an_interface_couples_the_named_sublattice_to_a_plain_layer(named, energy):
    coupled = capped(TIME | {"interfaces.top.J": 1e-3, "interfaces.top.sublattice": named})
    first = next(iter(coupled.simulation()))
    assert first.integrals["energy_interfaces"] == pytest.approx(energy, abs=1e-9)


def test_a_region_that_nothing_orders_is_named():
    keys = {"sublattices.FeCo.Tc": 0, "sublattices.Gd.Tc": 0, "regions.r.where": "x > 1e-9"}
    for change, message in [
        ({"regions.r.sublattices.Gd.Ms": 0}, "regions.r: has only FeCo, whose Tc is 0"),
        ({"regions.r.sublattice_coupling": 0}, "regions.r: Tc is 0 for both"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            case("toggle_switch").replace(keys | change)
