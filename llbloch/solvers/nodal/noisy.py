"""Steps with thermal noise: half of the noise, a step of the explicit path, and the other half (docs/noise.md).

The step comes from the modes that must be sampled, and changes only rarely, since one that followed u would bias it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...physics.equation import Equation
from ...support.errors import InputError, RunError
from ..control import Step
from ..drive import Window
from ..pointwise.graph import NotPointwise
from .kicks import Kicks
from .stepper import EXPLICIT, MAX_RETRIES, WEIGHTS, NodalStepper

#: The variance of the fastest mode may be off by this fraction. All others are off by less.
BIAS = 0.02
#: That mode is measured again after this many steps, by this many rounds of the power method.
REMEASURE, ROUNDS = 128, 10


def amplification(z: np.ndarray) -> np.ndarray:
    """The explicit method's factor in a step, for a mode whose rate is z per step."""
    stages: list = []
    for row in EXPLICIT:
        stages.append(1 + z * sum(a * stage for a, stage in zip(row, stages)))
    return 1 + z * sum(b * stage for b, stage in zip(WEIGHTS, stages))


def longest_step(damping: float) -> float:
    """For a mode whose rate has the size 1, and decays at this part of it."""
    k = np.linspace(0.02, 2, 100)
    kept = np.abs(amplification(k * complex(-damping, math.sqrt(1 - damping**2)))) ** 2
    variance = damping * k * (1 + kept) / (1 - kept)
    return float(k[np.argmax(np.append(np.abs(variance[1:] - 1) > BIAS, True))])


def rounded(k: float) -> float:
    """Down to a quarter of an octave, so that rounding on other ranks does not change the steps."""
    return 2.0 ** (math.floor(4 * math.log2(k)) / 4) if 0 < k < math.inf else math.inf


class NoisyStepper:
    def __init__(self, equation: Equation, tolerance: float, seed: int) -> None:
        try:
            self.quiet = NodalStepper(equation, tolerance)
        except NotPointwise as reason:
            raise InputError(f"noise: only the explicit path samples it rightly, and this model {reason}") from None
        self.space, self.tolerance, self.kicks = equation.space, tolerance, Kicks(equation, self.quiet.kernel, seed)

    def start(self, memory: Mapping[str, Any]) -> None:
        #: The longest steps that the fastest mode, the local terms and the error allow, and the calm steps in a row.
        self.memory = {"mode": math.inf, "local": math.inf, "error": math.inf, "calm": 0}
        self.memory |= {name: memory[name] for name in self.memory if memory.get(name) is not None}

    def step(self, t: float, u: np.ndarray, window: Window, index: int) -> Step:
        memory, quiet = self.memory, self.quiet
        quiet.catch_up()
        if index % REMEASURE == 0 or index & (index - 1) == 0:
            memory["mode"] = self._mode_limit(window.clamp(t), u)
        for retries in range(MAX_RETRIES):
            k, lands = window.fit(t, min(memory["mode"], memory["local"], memory["error"]))
            after, start = window.stop if lands else t + k, u.copy()
            needed = self.kicks(window.clamp(t), k, start, 2 * index)
            new, finite, dissipation = quiet.attempt(t, after, k, start, window)
            # The error must be small beside the noise. A stiff length's estimate sees much of its last kick.
            along, across = self.kicks.sizes.T
            bounds = 2 * self.tolerance + np.maximum(0.5 * along, 0.05 * across), 2 * self.tolerance + 0.05 * across
            error = max((part / bound).max(initial=0) for part, bound in zip(quiet.kernel.errors[: len(u)].T, bounds))
            error = error if math.isfinite(finite[-1]) else math.inf
            needed = max(needed, self.kicks(window.clamp(after), k, new, 2 * index + 1))
            ranks = quiet.gather(np.array([needed, error, dissipation]))
            needed, error = ranks[:, :2].max(axis=0).tolist()
            memory["local"] = rounded(1 / needed if needed else math.inf)
            if error <= 1 and k * needed <= 1.5:
                memory["calm"] = memory["calm"] + 1 if error < 0.25 else 0
                if memory["calm"] >= 4 and memory["error"] < 4 * k:
                    memory["error"], memory["calm"] = memory["error"] * 2**0.25, 0
                return Step(after, new, quiet.field(after, new), float(ranks[:, 2].sum()), retries=retries)
            if not error <= 1:
                memory["error"], memory["calm"] = (
                    rounded(k * (max(0.1, 0.8 * error**-0.25) if error < math.inf else 0.1)),
                    0,
                )
        raise RunError(f"No noisy step from t = {t:g} met the tolerance. Check that the coefficients are finite there.")

    def _mode_limit(self, t: float, u: np.ndarray) -> float:
        """By the power method on the rate without its stiff pull, which the step takes implicitly."""
        quiet = self.quiet
        v, base = self.space.scatter(), quiet.rate(t, u, stiff=False)
        sizes, decays = [], []
        for _ in range(ROUNDS):
            h = 1e-7 / self.space.comm.allreduce(np.abs(v).max(initial=1e-300), op=max)
            w, v = quiet.rate(t, u + h * v, stiff=False) - base, h * v
            vv, vw, ww = quiet.gather(np.array([np.vdot(quiet.mass(a), b) for a, b in ((v, v), (v, w), (w, w))])).sum(
                axis=0
            )
            if not 0 < ww < math.inf:
                return math.inf
            sizes.append(math.sqrt(ww / vv))
            decays.append(-vw / math.sqrt(vv * ww))
            v = w
        # An elliptic precession swings between two sizes.
        return rounded(longest_step(float(np.clip(np.mean(decays[-4:]), 1e-3, 1))) / math.sqrt(sizes[-1] * sizes[-2]))
