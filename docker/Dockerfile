# Build from the project's root: docker build -f docker/Dockerfile -t vem-petsc .
ARG BASE=debian:13-slim
FROM ${BASE}

# The libraries are Gmsh's.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/var/cache/vem MPLCONFIGDIR=/var/cache/vem/matplotlib
COPY constraints.txt pyproject.toml README.md LICENSE /src/
COPY vem_petsc /src/vem_petsc
COPY demos /src/demos
COPY meshes /src/meshes

# A site's own certificates, where pip needs them: --secret id=certificates,src=FILE
# Image layers keep whole seconds only, and the kernels' cache depends on their files' times.
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then export PIP_CERT=/run/secrets/certificates; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /src/constraints.txt '/src[binary,netcdf,terrain]' \
    && package=$(echo /opt/venv/lib/python3*/site-packages/vem_petsc) \
    && find "$package" -name '*.py' -exec touch -d @1700000000 {} + \
    && python -m compileall -q "$package" \
    && useradd --create-home --uid 1000 vem \
    && install -d -o vem /demos /demos/output /var/cache/vem

USER vem
WORKDIR /demos

# Any user may write to the caches and to /demos, so that `docker run --user` works too.
RUN python -m vem_petsc demos /demos \
    && python demo_sphere.py --order 2 --levels 1 \
    && rm output/* \
    && chmod -R a+rwX /demos /var/cache/vem

CMD ["mpirun", "-n", "8", "python", "demo_sphere.py"]
