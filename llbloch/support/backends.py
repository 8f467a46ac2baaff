"""The names of the backends that evaluate a Problem."""

from .errors import InputError

COMPILED = "compiled"
REFERENCE = "reference"
BACKENDS = COMPILED, REFERENCE
#: The name by which PETSc's options know the compiled backend's multigrid cycle.
FUSED_CYCLE = "llbloch.FusedCycle"


def require_backend(name: str) -> None:
    """Refuses a name that is no backend's."""
    if name not in BACKENDS:
        raise InputError(f"backend: {name!r} is unknown; choose from {', '.join(BACKENDS)}")
