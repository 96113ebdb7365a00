# From the root of the checkout: docker build -t ebitflow:local -f deploy/Dockerfile .
FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/ebitflow \
    && /opt/ebitflow/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.12-slim
COPY --from=build /opt/ebitflow /opt/ebitflow
ENV PATH=/opt/ebitflow/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
USER 65534:65534
ENTRYPOINT ["ebitflow"]
