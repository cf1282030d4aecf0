# The scheduler's own port stays inside the Compose network. The dashboard is on loopback alone.
x-distct: &distct
  image: distct
  pull_policy: never
  user: "${DISTCT_USER:-1000:1000}"
  volumes: ["${DISTCT_DATA:-${PWD}}:/data"]

services:
  scheduler:
    <<: *distct
    # One service builds the image, and the others use it.
    build: {context: .., dockerfile: deploy/Dockerfile, args: {PYTHON: "${DISTCT_PYTHON:-3.13}"}}
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    ports: ["127.0.0.1:8787:8787"]
  worker:
    <<: *distct
    command: [dask, worker, "tcp://scheduler:8786", --nworkers, "1", --nthreads, "4", --memory-limit, 8GB]
    depends_on: [scheduler]
    restart: unless-stopped
  distct:
    <<: *distct
    entrypoint: [distct]
    environment: {DASK_SCHEDULER_ADDRESS: "tcp://scheduler:8786"}
    depends_on: [worker]
    profiles: [client]
