# Build from the project's root: docker build -f deploy/Dockerfile -t distct .
# Dask needs the same Python in the client: choose it with --build-arg PYTHON=3.11.
ARG PYTHON=3.13
FROM python:${PYTHON}-slim
COPY pyproject.toml README.md LICENSE /source/
COPY distct /source/distct
RUN pip install --no-cache-dir "/source[s3]" && useradd --create-home --uid 1000 distct
USER distct
ENV NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /data
CMD ["distct", "--help"]
