import os
import sys

# Importing Firedrake hands the command line to PETSc, and reads the number of threads.
del sys.argv[1:]
os.environ.setdefault("OMP_NUM_THREADS", "1")
