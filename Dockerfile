# An image for Kubernetes, a gateway or a cloud. Build it from the checkout that the client runs,
# since a run refuses workers with other code: docker build --tag ising-sweep .
FROM python:3.12-slim

ARG EXTRAS=s3,gateway,dashboard
COPY pyproject.toml README.md LICENSE cluster.yaml /source/
COPY workflows /source/workflows
COPY sweep /source/sweep
RUN pip install --no-cache-dir "/source[${EXTRAS}]" && rm -r /source

# Dask Gateway and the Dask operator call these two commands, which Dask no longer installs.
RUN for role in scheduler worker; do \
      printf '#!/bin/sh\nexec dask %s "$@"\n' "$role" > "/usr/local/bin/dask-$role" && \
      chmod +x "/usr/local/bin/dask-$role"; \
    done

RUN useradd --create-home --uid 1000 sweep
USER 1000
WORKDIR /home/sweep
# There is no ENTRYPOINT: a pod's `args` are its whole command.
CMD ["sweep", "--help"]
