# From the root of the checkout: docker build -f docker/Dockerfile -t hvdc-ied .
# BASE is any image of Debian 12 or later, or of Ubuntu 24.04 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS broker
RUN apt-get update && apt-get install -y --no-install-recommends mosquitto mosquitto-clients \
    && rm -rf /var/lib/apt/lists/*
USER mosquitto
CMD ["mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]

FROM ${BASE} AS python
RUN apt-get update && apt-get install -y --no-install-recommends python3 python3-venv ca-certificates libcap2-bin \
    && rm -rf /var/lib/apt/lists/*
# Kernels compiled for the builder's own processor would be compiled again on any other.
ENV PATH=/opt/ied/bin:$PATH NUMBA_CACHE_DIR=/var/cache/ied NUMBA_CPU_NAME=generic

FROM python AS build
RUN python3 -m venv --copies /opt/ied
WORKDIR /src
COPY pyproject.toml .
# Behind a proxy that has its own certificate authority, give its bundle as the secret `certificates`.
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then export PIP_CERT=/run/secrets/certificates; fi \
    && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    > needs.txt && pip install --no-cache-dir -r needs.txt && python -m venv /builder && /builder/bin/pip install hatchling
COPY . .
RUN /builder/bin/hatchling build --target wheel && pip install --no-deps --no-index dist/*.whl

FROM python AS station
COPY --from=build /opt/ied /opt/ied
COPY docker/compile_kernels.py /opt/ied/
# A user other than root gets a container's capability only from the file that it runs.
RUN python /opt/ied/compile_kernels.py && touch /opt/ied/compiled \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /data ied \
    && install -d /data && chown -R ied:ied /data /var/cache/ied \
    && for python in /opt/ied/bin/python*; do setcap cap_net_raw=ep "$python"; done
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8081
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s CMD ["ied", "health", "/etc/ied/station.toml"]
CMD ["ied", "run", "/etc/ied/station.toml"]
