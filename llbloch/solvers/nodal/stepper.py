"""Steps a NodalODE with error control: explicitly, but for the length of u.

PETSc's `arkimex` 4 is the same method. With callbacks that do nothing, its step takes 0.3 ms on 2,600 nodes. That is
about as long as the whole of this one, so it would halve the speed.
"""

import math

import numpy as np

from ...physics.equation import Equation
from ...support.errors import RunError
from ..control import Control, Method, Sizes, Step, same
from ..diagnostics import tabulate
from ..drive import Window
from .kernel import Kernel
from .ode import NodalODE

# Kennedy and Carpenter's ARK4(3)6L[2]SA. The implicit method's last row is also the weights of both.
EXPLICIT = [
    [],
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [-451086348788 / 2902428689909, -2682348792572 / 7519795681897, 12662868775082 / 11960479115383,
     3355817975965 / 11060851509271],
    [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
     3354512671639 / 8306763924573, 4040 / 17871],
]  # fmt: skip
IMPLICIT = [
    [],
    [1 / 4, 1 / 4],
    [8611 / 62500, -1743 / 31250, 1 / 4],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 1 / 4],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
]
EMBEDDED = [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932,
            61727 / 225920]  # fmt: skip
TIMES, WEIGHTS = [0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1], IMPLICIT[-1]
MAX_RETRIES = 60


def _tableau() -> np.ndarray:
    """For both methods: the stages, the step less the last stage, and the error."""
    tableau = np.zeros((2, 8, 6))
    for rows, method in zip(tableau, (EXPLICIT, IMPLICIT)):
        for row, entries in zip(rows, method):
            row[: len(entries)] = entries
        rows[6], rows[7] = WEIGHTS - rows[5], np.subtract(WEIGHTS, EMBEDDED)
    return tableau


class NodalStepper:
    """It is also the run's Diagnostics, which then need no form to be compiled."""

    def __init__(self, equation: Equation, tolerance: float) -> None:
        ode = NodalODE(equation)
        self.space, self.comm, self.kernel = equation.space, equation.space.comm, Kernel(equation, ode, _tableau())
        self.equation, self.means = equation, list(ode.means)
        self.control = Control(self.space, tolerance, Method(order=3, faint=1e-9, rounding=0.5))
        #: The next step to try, and the last one's error over its bound.
        self.proposal, self.error = 0.0, 1.0
        self._t, self._u = math.nan, np.empty(0)

    def integrals(self, t: float, u: np.ndarray) -> dict[str, float]:
        self.catch_up()
        self._begin(t, u)
        return tabulate(self.equation, self.means, self._sum(self._integrals).tolist())

    def field(self, t: float, u: np.ndarray) -> np.ndarray:
        self.catch_up()
        self._begin(t, u)
        return self._H

    def load(self, t: float, u: np.ndarray) -> np.ndarray:
        return self.mass(self.field(t, u))

    def dissipation(self, t: float, u: np.ndarray, H: np.ndarray) -> float:
        self.catch_up()
        self._begin(t, u)
        return float(self._sum(np.array(self._dissipation)))

    def rate(self, t: float, u: np.ndarray, stiff: bool = True) -> np.ndarray:
        self.catch_up()
        self._t = math.nan
        return self.kernel.rate(t, u, stiff)

    def mass(self, v: np.ndarray) -> np.ndarray:
        return self.kernel.mass[: len(v), None] * v

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        self.catch_up()
        if math.isnan(self.kernel.t):
            self.kernel.set_time(0.0)
        return load / self.kernel.mass[: len(load), None]

    def step(self, t: float, u: np.ndarray, H: np.ndarray, window: Window) -> Step:
        self.catch_up()
        for retries in range(MAX_RETRIES):
            k, lands = window.fit(t, self.proposal)
            # Late in a very long run a step may be shorter than t can resolve. The clock then runs a little fast.
            after = window.stop if lands else max(t + k, math.nextafter(t, math.inf))
            k = after - t if after - t < 2 * k else k
            new, sizes, dissipation = self.attempt(t, after, k, u, window)
            error, dissipation = self._judge(k, u, new, sizes, dissipation)
            if error <= 1:
                # The last error in the controller keeps it steady where stability limits the step.
                proposal = k * min(1.0 if retries else 5.0, 0.9 * error**-0.175 * self.error**0.1)
                if k > 0.99 * self.proposal or proposal > self.proposal:
                    self.proposal, self.error = proposal, max(error, 1e-4)
                self._begin(after, new)
                return Step(after, new, self._H, dissipation, retries=retries)
            self.proposal = k * (max(0.1, 0.9 * error**-0.3) if error < math.inf else 0.1)
        raise RunError(f"No step from t = {t:g} met the tolerance, however short. Check that the coefficients are "
                       "finite there, or try a larger time.tolerance.")  # fmt: skip

    def attempt(
        self, t: float, after: float, k: float, u: np.ndarray, window: Window
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The new u, and this rank's sizes of the step and share of the dissipation."""
        self._begin(window.clamp(t), u)
        dissipation = WEIGHTS[0] * self._dissipation
        for stage in range(1, 6):
            time = window.clamp(after if stage == 5 else t + TIMES[stage] * k)
            dissipation += WEIGHTS[stage] * self.kernel.stage(stage, time, k)
        return *self.kernel.finish(k, 1e-3 * self.control.tolerance), dissipation

    def _judge(
        self, k: float, old: np.ndarray, new: np.ndarray, sizes: np.ndarray, dissipation: float
    ) -> tuple[float, float]:
        """The error over its bound, and the dissipation of all ranks. Held nodes get their old u back."""
        if self.comm.size > 1:
            ranks = self.gather(np.append(sizes, dissipation))
            sizes, dissipation = ranks[:, :-1].max(axis=0), float(ranks[:, -1].sum())
        *found, largest, across, relative, check = sizes.tolist()
        if not math.isfinite(check):
            return math.inf, dissipation
        if self.control.is_faint(step := Sizes(*found)):
            bounds, held = self.control.bounds(k, old, new, step)
            if held is not None:
                new[held] = old[held]
            error = self.gather(np.array([np.max(self.kernel.errors[: len(new)] / bounds, initial=0)])).max()
        else:
            per_length, absolute, turning = self.control.limits(k, step)
            error = max(relative / per_length, largest / absolute, across / turning)
        return max(float(error), 1e-10), dissipation

    def catch_up(self) -> None:
        if self.kernel.catch_up():
            self._t = math.nan

    def _begin(self, t: float, u: np.ndarray) -> None:
        """The end of one step is the first stage of the next, and of its retries."""
        if t != self._t or not (u is self._u or same(u, self._u, self.comm)):
            self._t = math.nan
            self._H, self._dissipation, self._integrals = self.kernel.begin(t, u)
            self._t = t
        self._u = u

    def gather(self, values: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return values[None]
        ranks = np.empty((self.comm.size, *values.shape))
        self.comm.Allgather(values, ranks)
        return ranks

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return values if self.comm.size == 1 else self.gather(values).sum(axis=0)
