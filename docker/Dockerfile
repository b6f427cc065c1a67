# Build from the project's root: docker build -f docker/Dockerfile -t vem-petsc .
ARG BASE=debian:13-slim
FROM ${BASE}

COPY . /src

# Debian's Python only runs py-rattler, which installs environment.yml.
# A site's own certificates, where the downloads need them: --secret id=certificates,src=FILE
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then \
        export PIP_CERT=/run/secrets/certificates SSL_CERT_FILE=/run/secrets/certificates; \
    fi \
    && export XDG_CACHE_HOME=/tmp/downloads \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates make python3-venv \
    && sh /src/scripts/stack.sh /opt/venv \
    && /opt/venv/bin/pip install --root-user-action ignore '/src[gis]' \
    && rm -rf /tmp/downloads /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 vem \
    && install -d -o vem /demos /demos/output /var/cache/vem

ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/var/cache/vem MPLCONFIGDIR=/var/cache/vem/matplotlib
USER vem
WORKDIR /demos

# Any user may write to the caches and to /demos, so that `docker run --user` works too.
RUN python -m vem_petsc demos /demos \
    && python demo_sphere.py --order 2 --levels 1 \
    && rm output/* \
    && chmod -R a+rwX /demos /var/cache/vem

CMD ["mpirun", "-n", "8", "python", "demo_sphere.py"]
