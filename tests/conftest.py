import os
import sys

# Importing Firedrake hands the command line to PETSc, and reads the number of threads.
del sys.argv[1:]
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The meshes are tiny, so compiling takes longer than running.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")

from hypothesis import Phase, settings  # noqa: E402

# Explaining a failure traces every line, which takes minutes inside Firedrake.
settings.register_profile("llbloch", phases=[Phase.explicit, Phase.generate, Phase.shrink])
settings.load_profile("llbloch")
