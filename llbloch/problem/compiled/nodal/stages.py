"""Calls the stages of the explicit path in stages.c and finish.c."""

import ctypes
import weakref

import numpy as np

from .inputs import aligned_zeros
from .kernel import ARRAY, EQUATION, NodalKernel
from .source import STAGES

STEP = ctypes.c_void_p


class WeightsStruct(ctypes.Structure):
    """The struct Weights of stages.c."""

    _fields_ = [("of_F", ctypes.c_double * STAGES), ("of_G", ctypes.c_double * STAGES)]

    @classmethod
    def of(cls, row: np.ndarray) -> "WeightsStruct":
        of_F, of_G = row
        return cls(of_F=tuple(of_F), of_G=tuple(of_G))


EXTREMES = "longest", "minus_shortest", "motion", "turn", "error", "turning_error", "relative_error", "checksum"


class ExtremesStruct(ctypes.Structure):
    """The struct Extremes of finish.c."""

    _fields_ = [(name, ctypes.c_double) for name in EXTREMES]


class FusedStages:
    """The compiled form of `Stages`, which documents the methods and the attribute `errors`.

    Args:
        kernel: The equation.
        stages: The weights [stage, of F or of G, earlier stage] that lead to each stage.
        remainder: Those that lead from the last stage to the end of the step.
        error: Those of the error estimate.
    """

    def __init__(self, kernel: NodalKernel, stages: np.ndarray, remainder: np.ndarray, error: np.ndarray) -> None:
        self.kernel = kernel
        self._stages = [WeightsStruct.of(row) for row in stages]
        self._remainder = WeightsStruct.of(remainder)
        self._error = WeightsStruct.of(error)
        self._extremes = ExtremesStruct()
        self._equation = kernel.inputs.struct
        sublattices = kernel.ode.sublattices
        padded_errors = aligned_zeros(sublattices * kernel.patch.padded, 2)
        self.errors = padded_errors[: sublattices * kernel.patch.owned]
        self._errors_address = padded_errors.ctypes.data
        self._rate_address = kernel.rate.ctypes.data

        self._library = library = kernel.library
        weights = ctypes.POINTER(WeightsStruct)
        extremes = ctypes.POINTER(ExtremesStruct)
        real = ctypes.c_double
        library.new_step.argtypes = (ctypes.c_int64,)
        library.new_step.restype = STEP
        library.free_step.argtypes = (STEP,)
        library.begin_step.argtypes = EQUATION, STEP, ARRAY, ARRAY
        library.solve_stage.argtypes = EQUATION, STEP, weights, ctypes.c_int, real
        library.evaluate_stage.argtypes = EQUATION, STEP, ctypes.c_int
        library.evaluate_stage.restype = real
        library.finish_step.argtypes = EQUATION, STEP, weights, weights, real, real, real, ARRAY, ARRAY, extremes
        self._step = library.new_step(self._equation.blocks)
        weakref.finalize(self, library.free_step, self._step)

    def begin(self, u: np.ndarray, t: float) -> float:
        u = np.ascontiguousarray(u)
        self.kernel.evaluate(u, t)
        self._library.begin_step(self._equation, self._step, u.ctypes.data, self._rate_address)
        return self.kernel.dissipation

    def stage(self, number: int, t: float, k: float) -> float:
        self.kernel.inputs.set_time(t)
        self._library.solve_stage(self._equation, self._step, self._stages[number], number, k)
        self.kernel.prepare_stage()
        return self._library.evaluate_stage(self._equation, self._step, number)

    def finish(self, k: float, slack: float) -> tuple[np.ndarray, dict[str, float]]:
        u = np.empty_like(self.kernel.rate)
        h = k * self._stages[-1].of_G[-1]
        outputs = u.ctypes.data, self._errors_address, self._extremes
        self._library.finish_step(self._equation, self._step, self._remainder, self._error, k, h, slack, *outputs)
        return u, {name: getattr(self._extremes, name) for name in EXTREMES}
