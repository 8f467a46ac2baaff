"""Runs the published problems from their packaged cases, each on ever finer meshes."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import FIGURES, options, save
from nickel_reference import nickel_reference
from scipy import constants
from scipy.constants import mu_0
from scipy.linalg import eigh
from scipy.special import exprel

import llbloch
from llbloch.studies.hysteresis import Found, Loop

EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"
MEANS, MS = ["ux", "uy", "uz"], 8e5
LEX, KM = np.sqrt(2 * 13e-12 / (mu_0 * MS**2)), mu_0 * MS**2 / 2
#: A quantity, its published value, the mesh, and our value.
Rows = Iterator[tuple[str, float, str, float]]


def case(name: str, cells: list[int], **overrides: object) -> llbloch.Case:
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return llbloch.Case(EXAMPLES / f"{name}.toml", keys | {"mesh.cells": cells})


def rows(cells: list[int], published: dict[str, float], values: object) -> Rows:
    return ((*item, "×".join(map(str, cells)), value) for item, value in zip(published.items(), values, strict=True))


def first_zero(x: np.ndarray, y: np.ndarray) -> float:
    i = np.flatnonzero(np.diff(np.sign(y)))[0]
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])


def first_branch(run: llbloch.Case) -> Found:
    simulation, found = run.simulation(), Found()
    for _ in Loop(simulation, run.tables.loop.field, run.tables.loop.points).follow(
        simulation.initial.dat.data_ro, found
    ):
        if found.jumps:
            break
    return found


def standard_problem_2(out: Path) -> Rows:
    for d, values in ((10, [0.9989, 0, 0.0545]), (30, [0.9627, 0.0756, 0.0459])):
        published = dict(zip((f"d = {d} lex: {name}" for name in ("remanent ux", "remanent uy", "Hc/Ms")), values))
        for n in (10, 20, 40) if d == 10 else (20, 30, 45):
            size = dict(mesh__size=[5 * d, d], mesh__thickness=0.1 * d * LEX)
            found = first_branch(case("standard_problem_2", [5 * n, n], **size))
            remanent = found.table().query("field == 0").iloc[0]
            yield from rows([5 * n, n], published, [remanent.ux, remanent.uy, -found.zeros[0][0] / MS])


def standard_problem_3(out: Path) -> Rows:
    def energy(cells: list[int], L: float, **start: object) -> float:
        run = case("standard_problem_3", cells, mesh__size=[L] * 3, mesh__origin=[-L / 2] * 3, **start)
        return next(iter(run.simulation())).energy / (KM * (L * LEX) ** 3) + 0.1  # The problem's anisotropy is K sin².

    sides = np.array([8.3, 8.5])
    for cells in ([n] * 3 for n in (12, 16, 24)):
        flower, vortex = (np.array([energy(cells, L, **u) for L in sides]) for u in ({"initial__u": [0, 0, 1]}, {}))
        (L,) = np.roots(np.polyfit(sides, flower - vortex, 1))
        yield from rows(cells, {"L/lex": 8.47, "E/(Km L³)": 0.3027}, [L, np.polyval(np.polyfit(sides, flower, 1), L)])


def standard_problem_4(out: Path) -> Rows:
    curves, second = [], dict(material__applied_field=["-35.5 mT", "-6.3 mT", 0], time__end=2e-10)
    for cells in ([100, 25], [200, 50], [300, 75]):
        one, two = (case("standard_problem_4", cells, **keys).simulation().history() for keys in ({}, second))
        yield from rows(cells, {"S state: ux": 0.967, "S state: uy": 0.125}, one.loc[0, ["ux", "uy"]])
        times = [1e12 * first_zero(history.t, history.ux) for history in (one, two)]
        yield from rows(cells, {"field 1: ux = 0 at, in ps": 138.5, "field 2: ux = 0 at, in ps": 136.8}, times)
        published = dict(zip((f"field 2: {name} at 0.2 ns" for name in MEANS), [-0.477, 0.332, -0.004]))
        yield from rows(cells, published, two[MEANS].iloc[-1])
        t = np.linspace(0, 1e-9, 251)
        curves.append(
            pd.DataFrame({"cells": cells[0], "t": t} | {name: np.interp(t, one.t, one[name]) for name in MEANS})
        )
    save(pd.concat(curves), out, "standard_problem_4_curves", digits=5)


def standard_problem_5(out: Path) -> Rows:
    for cells in ([20, 20, 2], [32, 32, 4], [44, 44, 4]):
        means = case("standard_problem_5", cells).simulation().history()[MEANS].iloc[-1]
        yield from rows(cells, dict(zip((f"{name} at 1 ns" for name in MEANS), [-0.2348, -0.0945, 0.0230])), means)


def resonance(out: Path) -> Rows:
    for cells in ([n] * 2 for n in (24, 36, 48)):
        table = llbloch.spectrum(case("resonance", cells).simulation().history()[["t", *MEANS]])
        peaks = sorted(peak["frequency"] / 1e9 for peak in table.attrs["peaks"][:2])
        yield from rows(cells, {"first mode, in GHz": 8.25, "second mode, in GHz": 11.25}, peaks)
    save(table[table.frequency < 2e10], out, "resonance_spectrum", digits=5)


def dmi(out: Path) -> Rows:
    line = dict(mesh__shape="interval", mesh__size=[100e-9], initial__u=[0, 0, 1])
    for n in (32, 64, 128):
        edge = case("dmi_disk", [2 * n], **line).simulation().initial.dat.data_ro[:, 0].max()
        yield from rows([2 * n], {"tilt at the edge": 0.6578}, [edge])
        simulation = case("dmi_disk", [n]).simulation()
        (x, y), uz = simulation.space.nodes.T, simulation.initial.dat.data_ro[:, 2]
        ray = np.flatnonzero((np.abs(y) < 1e-15) & (x >= 0))
        ray = ray[x[ray].argsort()]
        yield from rows([n], {"skyrmion's radius, in nm": 22.03}, [1e9 * first_zero(x[ray], uz[ray])])


def pinning(out: Path) -> Rows:
    for n in (80, 160, 320):
        yield from rows(
            [n], {"depinning field, in T": 1.568}, [1.5 - mu_0 * first_branch(case("pinning", [n])).jumps[0][0]]
        )


def prisms(out: Path) -> Rows:
    for size, factors, meshes in (
        ([2, 1, 1], [0.198316, 0.400842], [[8, 4, 4], [16, 8, 8], [32, 16, 16]]),
        ([500, 125, 3], [0.009180, 0.038176, 0.952644], [[100, 25, 1], [200, 50, 2], [300, 75, 3]]),
    ):
        published = {f"{'×'.join(map(str, size))}: N{axis}": value for axis, value in zip("xyz", factors)}
        for cells in meshes:
            run = case("prism", cells, mesh__size=size).simulation()
            starts = np.eye(3)[: len(factors)]
            states = (next(iter(llbloch.Simulation(run.model, run.space, u, run.scheme, 0))) for u in starts)
            yield from rows(
                cells, published, [s.integrals["energy_demag"] / (KM * np.prod(size) * 8e-24) for s in states]
            )


def brown(out: Path) -> Rows:
    """The slowest rate of the Fokker-Planck equation, in Legendre's polynomials, stands for the published value."""
    z = np.polynomial.legendre.leggauss(100)
    kT, volume, damping = constants.k * 100, 1e-24, 1.0
    diffusion = 2.211e5 / 2 * damping * kT / (mu_0 * 1e6 * volume)
    for barrier in (2, 4, 6):
        odd = [np.polynomial.Legendre.basis(degree) for degree in range(1, 16, 2)]
        values, slopes = (np.array([p.deriv(order)(z[0]) for p in odd]) for order in (0, 1))
        weights = z[1] * np.exp(barrier * z[0] ** 2)
        time = 1 / (diffusion * eigh(slopes * weights * (1 - z[0] ** 2) @ slopes.T, values * weights @ values.T)[0][0])
        keys = dict(material__K=barrier * kT / volume, material__damping=damping, time__end=1.5 * time)
        history = case("noisy_spins", [20000], **keys).simulation().history().query(f"t > {0.3 * time}")
        found = -1e9 / np.polyfit(history.t, np.log(history.uz), 1)[0]
        yield from rows([20000], {f"KV/kT = {barrier}: time, in ns": round(1e9 * time, 1)}, [found])


def nickel(out: Path) -> Rows:
    curves, source = [], case("nickel", [40]).resolved()["heat"]["source"]
    for fluence in (4, 8, 12):
        t, uz = nickel_reference(fluence)
        published = {f"{fluence} J/m²: least uz": round(uz.min(), 4), f"{fluence} J/m²: uz at 6 ps": round(uz[-1], 4)}
        for n in (10, 20, 40):
            history = case("nickel", [n], heat__source=f"{fluence / 10}*{source}").simulation().history()
            yield from rows([n], published, [history.uz.min(), history.uz.iloc[-1]])
        curves.append(
            pd.DataFrame({"fluence": fluence, "t": t, "reference": uz, "uz": np.interp(t, history.t, history.uz)})
        )
    save(pd.concat(curves), out, "nickel_curves", digits=5)


def dispersion(out: Path) -> Rows:
    """The thin-film formula for the lowest mode, which DMI shifts in proportion to k."""
    k, curves = 2 * np.pi / 400e-9 * np.arange(-12, 13), []
    normal, stiffness = exprel(-np.abs(k) * 2e-9), 0.3 / mu_0 + MS * (LEX * k) ** 2
    for D in (0, 1.5e-3):
        omega = np.sqrt((stiffness + MS * normal) * (stiffness + MS * (1 - normal))) - 2 * D * k / (mu_0 * MS)
        exact, shown = 2.211e5 * omega / (2e9 * np.pi), [4, 12, 20]
        published = {f"D = {1e3 * D:g} mJ/m², k = {k[i] / 1e6:.0f}/µm: f, in GHz": exact[i].round(2) for i in shown}
        for n in (100, 200, 400):
            run = case("dispersion", [n, 3], material__D_interfacial=D, mesh__size=[400e-9, 1200e-9 / n]).simulation()
            states = run.states(stop=lambda t: 2e-12 * (np.floor(t / 2e-12 + 1e-6) + 1))
            uz = [s.u.dat.data_ro[:, 2] for s in states if abs(s.t / 2e-12 - round(s.t / 2e-12)) < 1e-6]
            # Each k has a wave in either direction, so its amplitude obeys a recurrence of order 2.
            amplitudes = np.exp(-1j * np.outer(k, run.space.nodes[:, 0])) @ np.transpose(uz)
            factors = [np.roots([1, *np.linalg.lstsq(np.c_[c[1:-1], c[:-2]], -c[2:])[0]]) for c in amplitudes]
            found = -np.angle(factors).min(axis=1) / (2e-3 * 2 * np.pi)
            yield from rows([n, 3], published, found[shown])
        curves.append(pd.DataFrame({"D": D, "k": k, "formula": exact, "frequency": found}))
    save(pd.concat(curves), out, "dispersion_curves", digits=5)


PROBLEMS = [
    dispersion,
    brown,
    nickel,
    standard_problem_2,
    standard_problem_3,
    standard_problem_4,
    standard_problem_5,
    resonance,
    dmi,
    pinning,
    prisms,
]

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*coarser", llbloch.AccuracyWarning)
    arguments = options(__doc__, out=FIGURES / "validation", problems=[problem.__name__ for problem in PROBLEMS])
    for problem in PROBLEMS:
        if problem.__name__ in arguments.problems:
            table = pd.DataFrame(problem(arguments.out), columns=["quantity", "published", "cells", "value"])
            save(table, arguments.out, problem.__name__)
