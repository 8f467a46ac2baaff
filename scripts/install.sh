#!/bin/bash
# Makes .venv, which holds llbloch and sees a Firedrake: that of $PYTHON if it has one, or else a cached build.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
export OMP_NUM_THREADS=1

if ! "$python" -c "import sys; sys.exit(sys.version_info < (3, 11))"; then
  echo "llbloch needs Python 3.11 or later, and $python is older or missing. On Ubuntu 22.04, run:" \
    "sudo apt-get install python3.11 && make install PYTHON=python3.11" >&2
  exit 1
fi
if "$python" -c "import importlib.util as u, sys; sys.exit(not u.find_spec('firedrake'))" 2>/dev/null; then
  echo "Using the Firedrake of $(command -v "$python")"
else
  root=${LLBLOCH_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/llbloch}
  mkdir -p "$root"
  PYTHON=$python bash scripts/system_packages.sh "$root/apt.log"
  # PETSc is compiled for this processor or for $LLBLOCH_MARCH, and home folders are often shared between machines.
  processor=$(grep -m1 -E '^(flags|Features)' /proc/cpuinfo 2>/dev/null | cksum | cut -d' ' -f1 || true)
  [[ ${LLBLOCH_MARCH:-native} == native ]] || processor=$LLBLOCH_MARCH
  version=$(sed -n 's/^firedrake=//p' scripts/build_firedrake.sh)
  abi=$("$python" -c "import sys; print(sys.implementation.cache_tag)")
  cache=$root/firedrake-$version-$abi-$processor
  PYTHON=$python bash scripts/build_firedrake.sh "$cache"
  python=$cache/bin/python
fi

echo "Installing llbloch into .venv (under a minute). Log: .venv/install.log"
if [[ $("$python" -c "import sys; print(sys.prefix)") != "$PWD/.venv" ]]; then
  "$python" -m venv .venv
  # A virtual environment cannot extend another, so a .pth file adds the other's packages.
  "$python" -c "import os, site, sys
for folder in filter(os.path.isdir, sys.path[1:]):
    if folder.endswith('-packages'): print(f'import site; site.addsitedir({folder!r})')" \
    >"$(.venv/bin/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")/firedrake.pth"
fi
if ! .venv/bin/python -m pip install -e ".[dev]" >.venv/install.log 2>&1; then
  tail -n 20 .venv/install.log >&2
  exit 1
fi
echo "Ready: .venv/bin/llbloch and .venv/bin/python"
