#!/bin/sh
# Make DIRECTORY a conda environment with all that environment.yml lists, unless it is one already.
# Usage: scripts/stack.sh DIRECTORY
# micromamba, mamba or conda does the work. Without them py-rattler does, in the Python named by PYTHON.
set -eu
cd "$(dirname "$0")/.."
case $1 in
/*) prefix=${1%/} ;;
*) prefix=$PWD/${1%/} ;;
esac
python=${PYTHON:-python3}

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

can_run_rattler() {
    "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null
}

create_with_rattler() {
    if ! can_run_rattler && [ -z "${PYTHON:-}" ]; then
        apt_install ca-certificates python3-venv || true
    fi
    can_run_rattler || fail \
        "found neither micromamba, mamba nor conda, and $python is not Python 3.10 or later with venv." \
        "Install one of them (on Debian or Ubuntu: sudo apt-get install python3-venv)," \
        "or name another Python: make setup PYTHON=/path/to/it"
    "$python" -m venv "$scratch/venv" &&
        "$scratch/venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --constraint constraints.txt py-rattler PyYAML &&
        "$scratch/venv/bin/python" scripts/create_environment.py environment.yml "$prefix"
}

create() {
    # With strict priority, the channels in the user's own configuration supply no package.
    export CONDA_CHANNEL_PRIORITY=strict
    for program in micromamba mamba conda; do
        if command -v $program >/dev/null; then
            $program env create --quiet --yes --prefix "$prefix" --file environment.yml
            return
        fi
    done
    create_with_rattler
}

# A finished environment holds a copy of the file that it was made from.
if cmp -s environment.yml "$prefix/environment.yml" && [ -x "$prefix/bin/python" ]; then
    exit 0
fi

if [ -f "$prefix/bin/activate" ] && { [ -f "$prefix/ready" ] || [ -f "$prefix/environment.yml" ]; }; then
    echo "setup: replacing the outdated environment in $1"
    rm -rf "$prefix"
elif [ -e "$prefix" ] && ! rmdir "$prefix" 2>/dev/null; then
    fail "$1 exists, and is not an environment that make setup has finished." \
        "Remove it, or choose another folder: make setup VENV=FOLDER"
fi

# An environment that is left half made is removed, so that the next run starts afresh.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"; [ -f "$prefix/environment.yml" ] || rm -rf "$prefix"' EXIT
trap 'exit 1' HUP INT TERM

echo "setup: installing PETSc, MPI and DOLFINx from conda-forge into $1"
create || fail "the installation failed, as the message above says. Mend that, and run make setup again."

# Python's own activation scripts need no conda program.
"$prefix/bin/python" -I -c '
import sys, venv
builder = venv.EnvBuilder(prompt="vem-petsc")
builder.setup_scripts(builder.ensure_directories(sys.argv[1]))
' "$prefix"
cp environment.yml "$prefix"
