"""Stages: against the same runs chained by hand, closed forms, and a run that was never broken."""

import subprocess
import time
import warnings

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT, MODEL, case, cli, command, smooth, unit_space
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import llbloch
from llbloch.case.conditions import Condition
from llbloch.case.unused import TASKS, unused
from llbloch.problem.compiled.nodal.ode import NodalODE
from llbloch.problem.compiled.nodal.source import NodalSource
from llbloch.stages import Handover

SAMPLE = """
[mesh]
shape = "interval"
size = ["20 nm"]
cells = [10]
area = 1e-16
[material]
Ms = 8e5
A = 13e-12
K = 2e4
damping = 0.5
chi = 1e-4
[initial]
u = ["0.6*cos(x/8e-9)", "0.6*sin(x/8e-9)", 0.8]
"""
STAGES = """
[[stages]]
relax = true
material.applied_field = [3e4, 0, 0]

[[stages]]
name = "pulse"
duration = "30 ps"
material.applied_field = [0, "2e5*sin(t/1e-11)", 0]
material.damping = 0.02
output.history_every = "0.02 ps"
output.checkpoint_every = "7 ps"

[[stages]]
duration = "0.33 ps"
time.scheme = "crank-nicolson"
time.step = "0.02 ps"
"""
MACROSPIN = dict(Ms=8e5, A=13e-12, damping=0.1, chi=1e-7)
COLUMNS = ["t", "energy", "ux", "uy", "uz"]


def staged(stages, u=(1, 0, 0), material=MACROSPIN, **overrides):
    mesh = dict(shape="interval", size=[4e-9], cells=[2], area=1e-17)
    return case("macrospin", mesh=mesh, material=material, initial__u=list(u), time=None, stages=stages, **overrides)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file = tmp_path_factory.mktemp("stages") / "case.toml"
    file.write_text(SAMPLE + STAGES)
    return file


@pytest.fixture(scope="module")
def unbroken(path):
    with warnings.catch_warnings(action="error", category=llbloch.AccuracyWarning):
        llbloch.run(llbloch.Case(path), path.with_name("unbroken"))
    return llbloch.load(path.with_name("unbroken"))


def assert_same(history, expected, columns=COLUMNS):
    pd.testing.assert_frame_equal(history[columns], expected[columns], rtol=1e-7, atol=1e-32)


@pytest.mark.slow
def test_a_staged_run_equals_the_same_runs_chained_by_hand(unbroken, tmp_path):
    (tmp_path / "plain.toml").write_text(SAMPLE)
    pulse = {"material.damping": 0.02, "output.history_every": 2e-14, "output.checkpoint_every": 7e-12}
    first = {"material.applied_field": [3e4, 0, 0], "relax": {}}
    second = pulse | {
        "material.applied_field": [0, "2e5*sin(t/1e-11)", 0],
        "time": dict(scheme="adaptive", end=30e-12),
        "initial": dict(file=str(tmp_path / "1")),
    }
    third = pulse | {
        "material.applied_field": [0, "2e5*sin((t + 30e-12)/1e-11)", 0],
        "time": dict(scheme="crank-nicolson", step=2e-14, end=0.33e-12),
        "initial": dict(file=str(tmp_path / "2")),
    }
    parts = []
    for number, (overrides, start) in enumerate([(first, 0), (second, 0), (third, 30e-12)], 1):
        llbloch.run(llbloch.Case(tmp_path / "plain.toml", overrides), tmp_path / str(number))
        history = llbloch.load(tmp_path / str(number)).history
        parts.append(history.assign(t=history.t + start, stage=number)[int(number > 1) :])
    by_hand = pd.concat(parts, ignore_index=True)
    assert_same(unbroken.history, by_hand)
    assert unbroken.history.stage.tolist() == by_hand.stage.tolist()
    assert unbroken.times == pytest.approx([0, 30e-12, 30.33e-12], abs=1e-20)
    assert unbroken.info["stage_starts"] == [0, 0, 30e-12]


@pytest.mark.slow
@pytest.mark.mpi
def test_killed_in_its_second_stage_it_resumes_on_two_ranks(path, unbroken, tmp_path):
    process = subprocess.Popen(command("run", path, "--out", tmp_path), env=ENVIRONMENT, stderr=subprocess.PIPE)
    history = tmp_path / "history.csv"
    while not history.exists() or history.read_text().count("\n") < 500:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert llbloch.load(tmp_path).history.stage.iloc[-1] == 2
    result = cli("run", path, "--out", tmp_path, "--resume", ranks=2)
    assert result.returncode == 0, result.stderr
    assert_same(llbloch.load(tmp_path).history, unbroken.history, [*COLUMNS, "stage"])
    assert llbloch.load(tmp_path).times == unbroken.times


@pytest.mark.slow
def test_a_resumed_run_may_change_only_what_is_still_to_come(path, unbroken, tmp_path):
    whole = llbloch.Case(path)
    llbloch.run(whole.replace({"stages": whole.tables.stages[:2], "stages.2.duration": 14e-12}), tmp_path)
    for overrides, message in [
        ({"stages.2.material.damping": 0.03}, "stages.2.material.damping: was 0.02"),
        ({"stages.1.material.K": 1e4}, "stages.1.material.K: was not set"),
        ({"stages.pulse.duration": 1e-12}, "stages.2.duration: .* is already at 1.4e-11"),
        ({"stages": whole.tables.stages[:1]}, "stages.2"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            llbloch.run(whole.replace(overrides), tmp_path, resume=True)
    llbloch.run(whole, tmp_path, resume=True)
    found = llbloch.load(tmp_path).history
    assert np.allclose(found[["ux", "uy", "uz"]], unbroken.history[["ux", "uy", "uz"]], atol=1e-6)


@pytest.mark.slow
def test_until_ends_a_stage_where_the_closed_form_crosses_and_t0_is_that_time():
    H = 1e5
    stages = [
        dict(duration=1e-8, until="uz > 0.5", material=dict(applied_field=[0, 0, H])),
        dict(duration=1e-9, until="t > t0 + 2e-12", material=dict(applied_field=[0, 0, "1e17*(t - t0)"])),
        dict(duration=1e-12),
    ]
    history = staged(stages).experiment().history()
    ends = history.groupby("stage").last()
    # uz = tanh(g a H t)
    crossing = np.arctanh(0.5) / (2.211e5 / 1.01 * 0.1 * H)
    assert ends.t[1] == pytest.approx(crossing, rel=1e-4)
    assert (history.uz[history.stage == 1] > 0.5).sum() == 1
    assert ends.t[2] - ends.t[1] == pytest.approx(2e-12, rel=1e-4)
    # The ramp goes on in the third stage, from the start of the stage that wrote it.
    assert ends.Hz[3] == pytest.approx(3e5, rel=1e-4)


@pytest.mark.slow
def test_a_condition_that_holds_at_once_leaves_one_row_and_a_warning():
    stages = [dict(duration=1e-13), dict(duration=1e-12, until="ux > 0"), dict(duration=1e-13)]
    with pytest.warns(llbloch.AccuracyWarning, match="Stage 2 takes no step"):
        history = staged(stages).experiment().history()
    assert (history.stage == 2).sum() == 1
    assert history.t.iloc[-1] == pytest.approx(2e-13, abs=1e-20)


@pytest.mark.slow
def test_other_numbers_in_later_stages_compile_nothing():
    stages = [
        dict(duration=1e-13),
        dict(duration=2e-13, material=dict(applied_field=[0, 1e5, 0], damping=0.3, K=1e5)),
        dict(duration=1e-13, material=dict(applied_field=[0, 0, 0], A=1e-11, Ms=7e5)),
    ]
    experiment = staged(stages).experiment()
    expressions = {}
    stage = experiment.prepare(Handover((0.0,), experiment.initial))
    last = None
    while stage:
        *_, (last, _) = stage.begin(last)
        problem = stage.simulation.problem
        v = fd.TestFunction(experiment.space.V)
        kernel = NodalSource(NodalODE(problem))
        expressions[stage.number] = problem.variation(last.u, v).signature(), kernel.text
        stage = experiment.after(stage, last)
    assert expressions[1] == expressions[2] == expressions[3]


@pytest.mark.slow
def test_noise_can_be_switched_and_never_repeats_its_draws(tmp_path):
    material = MACROSPIN | dict(chi=1e-3, temperature=300)
    stages = [
        dict(duration=2e-14),
        dict(duration=2e-14, noise=True),
        dict(duration=2e-14),
        dict(duration=2e-14, noise=False),
    ]
    llbloch.run(staged(stages, material=material), tmp_path)
    results = llbloch.load(tmp_path)
    ends = results.history.groupby("stage").last()[["uy", "uz"]].to_numpy()
    moves = np.diff(ends, axis=0)
    assert not ends[0].any()
    assert np.linalg.norm(moves[0] - moves[1]) > 0.05 * np.linalg.norm(moves[0]) > 0
    assert np.linalg.norm(moves[2]) < 0.05 * np.linalg.norm(moves[0])
    # The seed that was drawn is recorded, so the finished run is known again.
    assert "seed" in results.info["case"]["stages"][1]["noise"]
    llbloch.run(staged(stages, material=material), tmp_path, resume=True)
    assert len(llbloch.load(tmp_path).history) == len(results.history)


@pytest.mark.slow
def test_temperatures_pass_from_stage_to_stage_and_through_a_checkpoint(tmp_path):
    material = dict(equation="llb", Ms=5e5, A=1e-11, damping=0.1, Tc=630, atomic_moment=0.6, temperature=300)
    heat = dict(capacity=1e6, source=1e20)
    stages = [dict(duration=1e-12), dict(relax=True), dict(duration=2e-12, heat=dict(source=0, loss=1e18))]
    whole = staged(stages, (0.9, 0, 0), material, heat=heat)
    llbloch.run(whole.replace({"stages.3.duration": 0.7e-12}), tmp_path)
    llbloch.run(whole, tmp_path, resume=True)
    history = llbloch.load(tmp_path).history
    exact = 300 + 100 * np.where(history.stage == 1, history.t / 1e-12, np.exp(1 - history.t / 1e-12))
    assert np.allclose(history.temperature, exact, atol=0.02)
    # At 400 K, mean field has m = L(3 Tc m/T).
    (m,) = history.u_length[history.stage == 2]
    xi = 3 * 630 * m / 400
    assert m == pytest.approx(1 / np.tanh(xi) - 1 / xi, rel=1e-3)


@pytest.mark.slow
def test_a_table_against_time_and_a_late_formula_are_read_on_the_one_clock(tmp_path):
    (tmp_path / "field.csv").write_text("t,H\n1e-9,0\n1.002e-9,2e5\n")
    field = [0, str(tmp_path / "field.csv"), "1e5*exp(-(t - 1e-9)/1e-12)"]
    stages = [dict(duration=1e-9), dict(duration=1e-12, material=dict(applied_field=field))]
    end = staged(stages).experiment().history().iloc[-1]
    assert [end.Hy, end.Hz] == pytest.approx([1e5, 1e5 / np.e])
    with pytest.raises(llbloch.InputError, match="in stage 2: .* covers .* count from the start of the stage"):
        staged(stages).replace({"stages.2.duration": 3e-12}).experiment()


@pytest.mark.slow
def test_relax_knows_nothing_of_the_first_stage():
    stages = [dict(duration=1e-14, material=dict(applied_field=[0, 1e5, 0]))]
    first = next(iter(staged(stages, material=MACROSPIN | dict(applied_field=[0, 0, 1e5]), relax={}).experiment()))
    assert [first.integrals["uz"], first.integrals["Hy"]] == pytest.approx([1, 1e5], rel=1e-4)


@pytest.mark.slow
def test_a_sweep_varies_a_stage_by_its_name_or_number():
    stages = [dict(duration=1e-13), dict(name="on", duration=1e-13, material=dict(applied_field=[0, 0, 1e5]))]
    table = llbloch.sweep(
        staged(stages), {"stages.on.duration": [1e-12, 2e-12], "stages.2.material.damping": [0]}, workers=1
    )
    assert table.uy.tolist() == pytest.approx(np.sin(2.211e5 * 1e5 * np.array([1e-12, 2e-12])), rel=1e-4)


@pytest.mark.slow
def test_in_python_an_experiment_chains_simulations():
    space = unit_space(1)
    scheme = llbloch.CrankNicolson(0.01)
    stages = [
        llbloch.Stage(MODEL, 0.025, scheme),
        llbloch.Stage(lambda start: MODEL, 1.0, scheme, until=lambda row: row["t"] > 0.04),
    ]
    *_, found = llbloch.Experiment(stages, space, smooth(space))
    *_, first = llbloch.Simulation(MODEL, space, smooth(space), scheme, 0.025)
    *_, second = llbloch.Simulation(MODEL, space, first.u, scheme, 0.02)
    assert (found.t, found.stage, found.index) == (pytest.approx(0.045), 2, 5)
    assert np.allclose(found.u.dat.data_ro, second.u.dat.data_ro, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stage, message",
    [
        (dict(until="uzz < 0"), "in stage 2: until: the history has no column 'uzz'; did you mean"),
        (dict(material=dict(damping="0.1 - x/1e-9")), "in stage 2: material.damping"),
        (dict(output=dict(probes=dict(far=[1.0]))), "in stage 2: probes.far"),
    ],
)
def test_a_mistake_in_a_later_stage_is_found_before_anything_is_written(stage, message, tmp_path):
    with pytest.raises(llbloch.InputError, match=message):
        llbloch.run(staged([dict(duration=1e-12), dict(duration=1e-12) | stage]), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "stage, message",
    [
        (dict(duration=None), "stages.2: duration is missing"),
        (dict(relax=True), "duration does not go with relax"),
        (dict(until="uz"), "must compare a column"),
        (dict(until="__import__('os') > 0"), "stages.2.until: .* unknown function"),
        (dict(damping=0.1), "stages.2.damping: unknown key; write material.damping"),
        (dict(durration=1), "did you mean"),
        (dict(mesh=dict(cells=[4])), "stages.2.mesh: .* share one mesh"),
        (dict(initial=dict(u=[0, 0, 1])), "starts from the state"),
        (dict(time=dict(end=1e-9)), "its `duration` instead"),
        (dict(material=dict(equation="llb")), "one equation"),
        (dict(material=dict(Ms=0)), "outline of the magnet"),
        (dict(material=dict(dampng=0)), "in stage 2: material.dampng: unknown key"),
        (dict(material=3), "must be a table"),
        (dict(model=dict(gamma=1)), "the case has no .model."),
        (dict(heat=dict(capacity=1e6)), "the case has no .heat."),
        (dict(regions=dict(new=dict(K=1e5))), "regions"),
        (dict(time=dict(scheme="euler")), "in stage 2: time: step is missing"),
        (dict(name="first"), "an earlier stage is called"),
    ],
)
def test_a_bad_stage_is_refused_by_name(stage, message):
    second = {key: value for key, value in (dict(duration=1e-12) | stage).items() if value is not None}
    with pytest.raises(llbloch.InputError, match=message):
        staged([dict(name="first", duration=1e-12), second])


def test_what_does_not_go_with_stages_is_refused():
    whole = staged([dict(duration=1e-12)])
    for overrides, message in [
        ({"time.end": 1e-9}, "time.end does not go with"),
        ({"stages": dict(duration=1e-12)}, "double brackets"),
        ({"stages.0.duration": 1e-12}, "from 1 to 1"),
        ({"stages.duration": 1e-12}, "from 1 to 1"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            whole.replace(overrides)
    with pytest.raises(llbloch.InputError, match="use experiment"):
        whole.simulation()


def test_only_what_no_stage_uses_is_named():
    def named(stages, task="run", **overrides):
        return list(unused(staged(stages, **overrides), TASKS[task]))

    fixed = dict(duration=1e-12, time=dict(scheme="euler", step=1e-14))
    later = dict(duration=1e-12, time=dict(scheme="adaptive"), material=dict(K=1e5))
    assert named([fixed, later], material=MACROSPIN | dict(axis=[1, 0, 0])) == []
    (message,) = named([dict(duration=1e-12, time=dict(step=1e-14)), later])
    assert message.startswith("time.step has no effect")
    (message,) = named([later, dict(relax=True, material=dict(damping=1, K=2e5))])
    assert message.startswith("Stage 2 leaves out material.damping.")
    assert "leaves out [[stages]]" in named([later], "loop", loop=dict(field=[1e5, 0, 0]))[0]
    with pytest.raises(llbloch.InputError, match="takes one stage"):
        named([later], "converge")


WORDS = "uz a-b t 1e-3 2 < >= == and or not abs ( ) * - . [ ] ' , pi T x é"


@seed(0)
@settings(max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=8))
def test_any_condition_is_refused_or_gives_true_or_false(words):
    try:
        condition = Condition(" ".join(words))
    except llbloch.InputError:
        return
    assert condition(dict.fromkeys(condition.names, 0.5)) in (True, False)


@pytest.mark.slow
def test_a_laser_fires_in_its_own_stage_and_its_energy_is_counted_once():
    material = dict(equation="llb", Ms=5e5, A=1e-11, damping=0.1, Tc=630, atomic_moment=0.6, temperature=300)
    laser = dict(wavelength=8e-7, fluence=1.0, duration=5e-14, time="t0 + 2e-13")
    stages = [
        dict(duration=1e-9),
        dict(duration=1e-12, laser=laser),
        dict(duration=1e-12),
        dict(duration=1e-12, laser=False),
    ]
    whole = staged(stages, (0.8, 0, 0), material, heat=dict(capacity=1e6, refractive_index=[2.5, 4.8]))
    with warnings.catch_warnings(action="error", category=llbloch.AccuracyWarning):
        ends = whole.experiment().history().groupby("stage").last()
    n = 2.5 + 4.8j
    share = (1 - abs((1 - n) / (1 + n)) ** 2) * (1 - np.exp(-4 * np.pi * n.imag * 4e-9 / 8e-7))
    assert ends.absorbed[[2, 3, 4]].tolist() == pytest.approx([share * 1e-17] * 3, rel=1e-4, abs=0)
    assert ends.temperature[4] - 300 == pytest.approx(share / 4e-9 / 1e6, rel=1e-3)
    with pytest.warns(llbloch.AccuracyWarning, match="Stage 2 sets the laser, but its last pulse begins before"):
        whole.replace({"stages.2.laser.time": 2e-13}).experiment()


@pytest.mark.slow
@pytest.mark.parametrize("until, angle", [("ux < -0.9995", np.arccos(-0.9995)), ("abs(ux) < 1e-3", np.arccos(1e-3))])
def test_a_condition_that_holds_only_within_a_step_is_found(until, angle):
    material = MACROSPIN | dict(damping=0, applied_field=[0, 0, 8e5])
    history = staged([dict(duration=1e-9, until=until)], material=material).experiment().history()
    assert history.t.iloc[-1] == pytest.approx(angle / (2.211e5 * 8e5), rel=1e-3, abs=0)


@pytest.mark.slow
def test_the_run_says_how_a_stage_ended_and_its_history_has_a_spectrum(tmp_path):
    material = MACROSPIN | dict(damping=0.01, applied_field=[0, 0, 8e5])
    stages = [dict(duration=3e-10, until="uz > 2"), dict(relax=True), dict(duration=1e-12, until="t > t0 + 1e-13")]
    said = []
    llbloch.run(staged(stages, material=material), tmp_path, report=said.append)
    assert said == [
        "Stage 1 ended at t = 3e-10, and its `until` never held.",
        "Stage 3 ended at t = 3.001e-10, where its `until` holds.",
    ]
    peak, *_ = llbloch.spectrum(llbloch.load(tmp_path).history).attrs["peaks"]
    assert peak["frequency"] == pytest.approx(2.211e5 * 8e5 / (2 * np.pi), rel=0.01)


@pytest.mark.slow
def test_what_a_stage_sets_in_vain_is_named(tmp_path):
    material = dict(equation="llb", Ms=5e5, A=1e-11, damping=0.1, Tc=630, atomic_moment=0.6, temperature=300)
    laser = dict(wavelength=8e-7, fluence=0, duration=5e-14, time=2e-13)
    regions = dict(all=dict(where="x > 0", K=1e4))
    later = dict(laser=dict(fluence=1), material=dict(K=1e5), regions=dict(all=dict(temperature=100)))
    stages = [dict(duration=1e-12), dict(duration=1e-14) | later]
    heat = dict(capacity=1e6, refractive_index=[2.5, 4.8])
    whole = staged(stages, (0.8, 0, 0), material, heat=heat, laser=laser, regions=regions)
    with pytest.warns(llbloch.AccuracyWarning) as caught:
        llbloch.run(whole, tmp_path / "first")
    for part in ("last pulse begins before", "every region has its own K", "regions.all.temperature has no effect"):
        assert any(part in str(warning.message) for warning in caught)

    cut_short = [dict(duration=1e-12, until="t > 1e-14")]
    with pytest.warns(llbloch.AccuracyWarning) as caught:
        overrides = {"stages": cut_short, "laser.fluence": 1, "initial": dict(file=str(tmp_path / "first"))}
        llbloch.run(whole.replace(overrides), tmp_path / "second")
    for part in ("the run ends before that", "takes only u"):
        assert any(part in str(warning.message) for warning in caught)


def test_noise_in_a_later_stage_lumps_the_mass_of_a_model():
    stages = [dict(duration=0.1), dict(duration=0.1, noise=dict(kT=1e-3))]
    assert case("llbar_2d", time=None, stages=stages, mesh__degree=1).tables.mesh.quadrature == "nodal"
