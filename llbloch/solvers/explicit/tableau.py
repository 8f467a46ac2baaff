"""The additive Runge-Kutta method ARK4(3)6L[2]SA (Kennedy and Carpenter, Appl. Numer. Math. 44, 139, 2003).

It steps y' = F + G, with F explicit and G implicit. It has order 4, and its error estimate has order 3.
"""

from typing import NamedTuple

import numpy as np

#: The time of each stage, as a fraction of the step.
TIMES = [0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1]

# fmt: off
EXPLICIT = [
    [],
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [-451086348788 / 2902428689909, -2682348792572 / 7519795681897, 12662868775082 / 11960479115383,
     3355817975965 / 11060851509271],
    [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
     3354512671639 / 8306763924573, 4040 / 17871],
]
IMPLICIT = [
    [],
    [1 / 4, 1 / 4],
    [8611 / 62500, -1743 / 31250, 1 / 4],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 1 / 4],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
]
#: The weights of the method of order 3.
EMBEDDED = [
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920,
]
# fmt: on

#: Both methods have the last row of the implicit one as their weights.
WEIGHTS = IMPLICIT[-1]


class Tableau(NamedTuple):
    """The method as rows [of F or of G, stage], each of which combines the rates at the stages."""

    #: A row for each stage, which leads to it from the start of the step.
    stages: np.ndarray
    #: The row that leads from the last stage to the end of the step.
    remainder: np.ndarray
    #: The row that gives the error estimate.
    error: np.ndarray


def _tableau() -> Tableau:
    stages = np.zeros((len(TIMES), 2, len(TIMES)))
    for row, of_F, of_G in zip(stages, EXPLICIT, IMPLICIT):
        row[0, : len(of_F)] = of_F
        row[1, : len(of_G)] = of_G
    error = np.subtract(WEIGHTS, EMBEDDED)
    return Tableau(stages, remainder=WEIGHTS - stages[-1], error=np.array([error, error]))


TABLEAU = _tableau()


def amplification(z: np.ndarray) -> np.ndarray:
    """Returns the factor by which a step of the explicit method multiplies a mode whose rate times the step is z."""
    stages: list[np.ndarray] = []
    for row in EXPLICIT:
        stages.append(1 + z * sum(weight * stage for weight, stage in zip(row, stages)))
    return 1 + z * sum(weight * stage for weight, stage in zip(WEIGHTS, stages))
