import os
import sys

# Importing Firedrake hands the command line to PETSc, and reads the number of threads.
del sys.argv[1:]
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The meshes are tiny, so compiling takes longer than running.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
