#!/bin/bash
# Installs the Debian or Ubuntu packages that Firedrake's build needs, if any are missing. Logs to the file $1.
set -euo pipefail
packages=(build-essential python3-dev python3-venv gfortran libopenmpi-dev openmpi-bin libopenblas-dev
  libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev libmetis-dev
  libhwloc-dev zlib1g-dev pkg-config ninja-build flex bison)
missing=()
sudo=()

if ! command -v dpkg-query >/dev/null; then
  echo "Firedrake is built only on Debian and Ubuntu. Elsewhere, install it as" \
    "https://www.firedrakeproject.org/install.html says, activate it and run this again." >&2
  exit 1
fi
for package in "${packages[@]}"; do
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
