"""Puts the results of validation.py into docs/validation.md, and draws its curves."""

import numpy as np
import pandas as pd
from drawing import FIGURES, fill, markdown, read, write

from llbloch.runs.pictures import grid_of_axes

#: OOMMF's means in field 1 of standard problem 4, in thousandths, every 50 ps from 50 ps, as distributed with Fidimag.
OOMMF = {
    "ux": [878, 521, -189, -816, -684, -743, -771, -777, -894, -919, -850, -913, -901, -946, -942, -961, -966, -929,
           -969, -985],
    "uy": [325, 665, 666, -62, -414, -9, 289, 409, -30, -224, 337, 310, -148, 200, 271, -164, 188, 335, -55, 127],
    "uz": [-54, -85, -148, -153, 20, 69, 50, -30, -77, 48, 59, -68, -7, 55, -46, -13, 64, -36, -23, 43],
}  # fmt: skip


def table(name: str) -> None:
    lines = []
    for (quantity, published), rows in read(f"validation/{name}").groupby(["quantity", "published"], sort=False):
        digits = max(len(f"{published:.6f}".rstrip("0").partition(".")[2]), 3 if abs(published) < 20 else 1)
        ours = " → ".join(f"{value:.{digits}f}" for value in rows.value)
        lines.append([quantity, f"{published:g}", ours, ", ".join(map(str, rows.cells))])
    fill(
        "validation.md",
        name,
        markdown(pd.DataFrame(lines, columns=["", "reference", "llbloch", "cells"])).replace("-0", "−0"),
    )


def switching() -> None:
    figure, ((axes,),) = grid_of_axes(1, 1, 6.5, 4)
    curves = read("validation/standard_problem_4_curves").query("cells == 200")
    for i, (name, values) in enumerate(OOMMF.items()):
        axes.plot(1e9 * curves.t, curves[name], c=f"C{i}", label=f"$u_{name[1]}$")
        axes.plot(0.05 * np.arange(1, 21), np.divide(values, 1000), "o", c=f"C{i}", mfc="none")
    axes.plot([], "ko", mfc="none", label="OOMMF")
    axes.set(xlabel="$t$ (ns)", ylabel="volume mean")
    axes.legend(ncols=4)
    write(figure, "validation/standard_problem_4")


def resonance() -> None:
    figure, ((axes,),) = grid_of_axes(1, 1, 6.5, 3.4)
    spectrum = read("validation/resonance_spectrum")
    axes.semilogy(spectrum.frequency / 1e9, spectrum.uy, label="llbloch")
    published = read("validation/resonance").published.unique()
    axes.vlines(published, 0, 1, "0.35", "dashed", label="published", transform=axes.get_xaxis_transform(), lw=1)
    axes.set(
        xlabel="frequency (GHz)",
        ylabel="power of the mean of $u_y$",
        xlim=(2, 20),
        ylim=(1e-7 * spectrum.uy.max(), None),
    )
    axes.legend()
    write(figure, "validation/resonance")


def nickel() -> None:
    figure, ((axes,),) = grid_of_axes(1, 1, 6.5, 3.6)
    for i, (fluence, rows) in enumerate(read("validation/nickel_curves").groupby("fluence")):
        axes.plot(1e12 * rows.t, rows.uz, c=f"C{i}", label=f"{fluence} J/m²")
        axes.plot(1e12 * rows.t[::20], rows.reference[::20], "o", c=f"C{i}", mfc="none")
    axes.plot([], "ko", mfc="none", label="SciPy")
    axes.set(xlabel="$t$ (ps)", ylabel="mean of $u_z$")
    figure.legend(loc="outside upper center", ncols=4)
    write(figure, "validation/nickel")


def dispersion() -> None:
    figure, ((axes,),) = grid_of_axes(1, 1, 6.5, 3.8)
    for i, (D, rows) in enumerate(read("validation/dispersion_curves").groupby("D")):
        axes.plot(rows.k / 1e6, rows.formula, c=f"C{i}", lw=1)
        axes.plot(rows.k / 1e6, rows.frequency, "o", c=f"C{i}", ms=4, label=f"llbloch, $D$ = {1e3 * D:g} mJ/m²")
    axes.plot([], "k", lw=1, label="thin-film formula")
    axes.set(xlabel="$k$ (rad/µm)", ylabel="frequency (GHz)")
    axes.legend()
    write(figure, "validation/dispersion")


if __name__ == "__main__":
    for path in (FIGURES / "validation").glob("*.csv"):
        if "published" in path.read_text("utf-8").partition("\n")[0]:
            table(path.stem)
    switching()
    resonance()
    nickel()
    dispersion()
