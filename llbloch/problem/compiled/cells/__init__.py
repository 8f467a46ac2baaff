"""Assembles vectors and functionals on several cells at once, where Firedrake's kernels take one at a time."""
