#!/bin/sh
# Run the tests against Debian's PETSc, SLEPc and Open MPI. The arguments go to pytest.
# FLAVOR=64-real takes the build with 64-bit indices.
set -eu
cd "$(dirname "$0")/.."
flavor=${FLAVOR:-real}
venv=.venv-debian
packages="python3-venv python3-mpi4py python3-petsc4py-$flavor python3-slepc4py-$flavor openmpi-bin"
# The wheel of Gmsh needs these libraries.
packages="$packages libglu1-mesa libgl1 libgomp1 libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1"

# shellcheck disable=SC2086
if ! dpkg -s $packages >/dev/null 2>&1; then
    [ "$(id -u)" = 0 ] || { echo "Run: sudo apt-get install $packages" >&2; exit 1; }
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
fi

if [ ! -e $venv/ready ]; then
    /usr/bin/python3 -m venv --system-site-packages $venv
    # Debian's petsc4py is built against Debian's numpy, so pip must keep that one.
    numpy=$(/usr/bin/python3 -c 'import numpy; print(numpy.__version__)')
    $venv/bin/pip install --quiet --editable '.[test]' "numpy==$numpy"
    touch $venv/ready
fi

variant=${flavor%real}
PETSC_DIR=$(echo /usr/lib/petscdir/petsc"$variant"[0-9].*/*-real)
SLEPC_DIR=$(echo /usr/lib/slepcdir/slepc"$variant"[0-9].*/*-real)
export PETSC_DIR SLEPC_DIR PATH="$PWD/$venv/bin:/usr/bin:/bin"
export PYTHONPATH="$PETSC_DIR/lib/python3/dist-packages:$SLEPC_DIR/lib/python3/dist-packages"
# The tests run 8 ranks, whatever the number of cores, and in containers as root.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_hwloc_base_binding_policy=none
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
python -m vem_petsc info
export OMP_NUM_THREADS=1
exec python -m pytest --numprocesses 2 --maxschedchunk 1 "$@"
