# From the project's root:  docker build -f docker/Dockerfile -t edfem .
ARG BASE=debian:trixie-slim
FROM ${BASE}

RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
 && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH \
    EDFEM_CACHE=/opt/edfem/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    OPENBLAS_NUM_THREADS=1

# Behind a proxy with its own certificate, mount the bundle and name it here. It is not kept.
ARG PIP_CERT
COPY pyproject.toml constraints.txt README.md LICENSE /tmp/source/
COPY edfem /tmp/source/edfem
RUN python3 -m venv /opt/venv \
 && pip install --no-cache-dir -c /tmp/source/constraints.txt "/tmp/source[binary]" \
 && rm -rf /tmp/source
COPY demos /opt/edfem/demos
COPY docker/entrypoint /usr/local/bin/edfem-entrypoint

# Compile the built-in cases, for any x86-64 CPU. Any user may add to the cache.
COPY docker/run-built-in-cases /usr/local/bin/
RUN sh /usr/local/bin/run-built-in-cases \
 && chmod -R a+rwX /opt/edfem/cache && chmod -R a+rX /opt/edfem /usr/local/bin

WORKDIR /work
ENTRYPOINT ["sh", "/usr/local/bin/edfem-entrypoint"]
CMD ["edfem", "run", "halnes2013"]
