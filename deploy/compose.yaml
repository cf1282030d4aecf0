# The scheduler's own port stays inside the Compose network. The dashboard is on loopback alone.
x-distct: &distct
  image: distct
  build: {context: .., dockerfile: deploy/Dockerfile}
  user: "${DISTCT_USER:-1000:1000}"
  volumes: ["${DISTCT_DATA:-.}:/data"]

services:
  scheduler:
    <<: *distct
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
