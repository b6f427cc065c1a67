#!/bin/sh
# Make a virtual environment with vem-petsc, a PETSc, MPI and the test tools, at pinned versions.
# Usage: scripts/setup.sh [DIRECTORY]. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."
venv=${1:-.venv}
gmsh_libraries="libglu1-mesa libgl1 libgomp1 libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1"

fail() {
    printf 'setup: %s\n' "$@" >&2
    exit 1
}

# Install Debian packages if that needs no password, or if there is a terminal to ask on.
apt_install() {
    command -v apt-get >/dev/null || return 1
    if [ "$(id -u)" = 0 ]; then
        as_root=
    elif command -v sudo >/dev/null && { sudo -n true 2>/dev/null || [ -t 0 ]; }; then
        as_root=sudo
    else
        return 1
    fi
    echo "setup: installing $*"
    $as_root apt-get update -qq || true
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" \
        >/dev/null
}

is_suitable() {
    "$1" -c 'import sys; sys.exit(not (3, 12) <= sys.version_info < (3, 15))' 2>/dev/null
}

make_venv() {
    if ! "$1" -c 'import ensurepip' 2>/dev/null; then
        package=$("$1" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')
        apt_install "$package" ||
            fail "$1 cannot make virtual environments." "Run: sudo apt-get install $package"
    fi
    "$1" -m venv --clear "$2"
}

find_python() {
    for python in python3.13 python3.12 python3.14 python3 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[3]*/bin/python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[24]*/bin/python; do
        is_suitable "$python" && return
    done
    # Debian 12 has only Python 3.11, so let uv fetch a newer one.
    if ! uv=$(command -v uv); then
        command -v python3 >/dev/null || apt_install python3 python3-venv || return 1
        is_suitable python3 && python=python3 && return
        make_venv python3 "$venv-uv"
        "$venv-uv/bin/pip" install --quiet uv || return 1
        uv=$venv-uv/bin/uv
    fi
    "$uv" python install 3.13 && python=$("$uv" python find 3.13)
}

[ "$(uname -sm)" = "Linux x86_64" ] || fail \
    "the prebuilt PETSc is for Linux on x86-64, and this is $(uname -sm)." \
    "Get petsc4py and mpi4py another way (see docs/install.md), and then run: pip install ."

if [ -n "${PYTHON:-}" ]; then
    is_suitable "$PYTHON" || fail "$PYTHON is not Python 3.12 to 3.14, as the prebuilt PETSc needs."
    make_venv "$PYTHON" "$venv"
elif ! { is_suitable "$venv/bin/python" && [ -x "$venv/bin/pip" ]; }; then
    find_python || fail "found no Python 3.12 to 3.14, and could not fetch one." \
        "Install one, with uv, pyenv or conda for example, and run: make setup PYTHON=/path/to/it"
    make_venv "$python" "$venv"
fi

echo "setup: installing into $venv; this takes a few minutes"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
    --constraint constraints.txt --editable '.[binary,test,dev]' ||
    fail "pip failed; its message is above. Check the network, and run make setup again."

if ! "$venv/bin/python" -c 'import gmsh' 2>/dev/null; then
    # shellcheck disable=SC2086
    apt_install $gmsh_libraries || printf 'setup: %s\n' >&2 \
        "Gmsh lacks system libraries. The sphere runs without them; triangles and the tests do not." \
        "Run: sudo apt-get install $gmsh_libraries"
fi
touch "$venv/ready"
