#!/bin/sh
# Build the image and run the sphere in it: with Docker where an engine answers, else with buildah.
# The arguments go to the demo, and the results to output/. BASE names another base image.
set -eu
cd "$(dirname "$0")/.."
mkdir -p output
certificates=${PIP_CERT:+--secret=id=certificates,src=$PIP_CERT}
user=$(id -u):$(id -g)
set -- mpirun -n 8 python demo_sphere.py "$@"

if docker info >/dev/null 2>&1; then
    docker build -f docker/Dockerfile -t vem-petsc ${BASE:+--build-arg "BASE=$BASE"} \
        ${certificates:+"$certificates"} .
    exec docker run --rm --user "$user" -v "$PWD/output:/demos/output" vem-petsc "$@"
fi

if ! command -v buildah >/dev/null || { [ -z "${BASE:-}" ] && ! command -v mmdebstrap >/dev/null; }; then
    echo "No Docker engine answers. Start one, or run: sudo apt-get install buildah mmdebstrap" >&2
    exit 1
fi
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
if [ -z "${BASE:-}" ]; then
    BASE=localhost/vem-petsc-base
    if ! buildah inspect --type image $BASE >/dev/null 2>&1; then
        mkdir -p build
        mmdebstrap --variant=minbase trixie build/base.tar
        container=$(buildah from scratch)
        buildah add "$container" build/base.tar /
        buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin "$container"
        buildah commit --rm "$container" $BASE
        rm build/base.tar
    fi
fi
buildah bud -f docker/Dockerfile -t vem-petsc --build-arg "BASE=$BASE" ${certificates:+"$certificates"} .
container=$(buildah from --shm-size 64m localhost/vem-petsc)
trap 'buildah rm "$container" >/dev/null' EXIT
buildah run --user "$user" -v "$PWD/output:/demos/output" "$container" -- "$@"
