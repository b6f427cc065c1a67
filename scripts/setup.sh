#!/bin/sh
# Make an environment with vem-petsc, PETSc, MPI and the tools for tests, lint and docs.
# Usage: scripts/setup.sh [DIRECTORY]
set -eu
cd "$(dirname "$0")/.."
venv=${1:-.venv}

sh scripts/stack.sh "$venv"

# Python's flag -s keeps pip from counting on the packages in the user's home folder.
echo "setup: installing vem-petsc and its tools into $venv"
"$venv/bin/python" -s -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
    --constraint constraints.txt --editable '.[test,dev]'
touch "$venv/ready"
