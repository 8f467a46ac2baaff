#!/bin/bash
# Installs the Debian or Ubuntu packages that Firedrake's build needs, if any are missing. Logs to the file $1.
set -euo pipefail
packages=(build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev
  libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev libmetis-dev
  libhwloc-dev zlib1g-dev pkg-config ninja-build flex bison)
packages+=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1) # Gmsh's Python package links to these.
missing=()
sudo=()

if ! command -v dpkg-query >/dev/null; then
  echo "Firedrake is built only on Debian and Ubuntu. Elsewhere, install it as" \
    "https://www.firedrakeproject.org/install.html says, activate it and run this again." >&2
  exit 1
fi
# python3-dev and python3-venv serve only the default Python. One from pyenv or conda needs neither.
read -ra own < <("${PYTHON:-python3}" -c "import importlib.util as u, os, sys, sysconfig
has = {'dev': os.path.exists(sysconfig.get_path('include') + '/Python.h'), 'venv': u.find_spec('ensurepip')}
print(*('python%d.%d-%s' % (*sys.version_info[:2], part) for part in has if not has[part]))")
for package in "${own[@]}" "${packages[@]}"; do
  [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0
((EUID == 0)) || sudo=(sudo)
echo "Installing system packages${sudo:+ with sudo} (about a minute): ${missing[*]}"
# An interrupted apt-get leaves packages half configured, and then refuses to run.
if ! { "${sudo[@]}" dpkg --configure -a && "${sudo[@]}" apt-get update -qq &&
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"; } >>"$1" 2>&1; then
  echo "That failed (see $1). Ask an administrator to run: apt-get install ${missing[*]}" >&2
  exit 1
fi
