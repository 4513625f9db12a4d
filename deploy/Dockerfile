# From the root of the repository:
#   docker build -f deploy/Dockerfile --target cpu -t pcbr:1.2.0 .
#   docker build -f deploy/Dockerfile --target cuda -t pcbr:1.2.0-cuda .

# The full image has the C compiler.
FROM python:3.12-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/pcbr \
 && /opt/pcbr/bin/pip install --no-cache-dir '.[dask]' \
 && /opt/pcbr/bin/python -P -c 'import pcbr.gpu_kernels._native'

# The extra brings CUDA's compiler, runtime and headers. The node brings the driver.
FROM build AS build-cuda
ARG CUDA=cuda13
RUN /opt/pcbr/bin/pip install --no-cache-dir ".[${CUDA}]"

FROM python:3.12-slim-bookworm AS runtime
RUN useradd --uid 10001 --no-create-home --home-dir /tmp pcbr
USER 10001
WORKDIR /srv/pcbr
ENV PATH=/opt/pcbr/bin:$PATH \
    PCBR_LISTEN=0.0.0.0:7001
EXPOSE 7001
ENTRYPOINT ["pcbr"]
CMD ["serve", "data/current", "--tls-cert=tls/tls.crt", "--tls-key=tls/tls.key"]

FROM runtime AS cuda
# GKE mounts the driver there, and leaves it to the image to look.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64
COPY --from=build-cuda /opt/pcbr /opt/pcbr

FROM runtime AS cpu
COPY --from=build /opt/pcbr /opt/pcbr
