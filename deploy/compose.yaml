# A scheduler, a worker for each GPU of this host, and one for each core to ingest. From here:
#
#   ./make-certificates.sh tls
#   export DATA=/path/to/scans RUN_AS="$(id -u):$(id -g)" CORES="$(nproc)"
#   docker compose up -d --build
#   docker compose run --rm submit scan.zarr -o result.zarr
#
# No port is published: only these containers reach the cluster.
x-common: &common
  image: slicerecon
  user: ${RUN_AS:?set RUN_AS to your user and group ids}
  volumes:
    - ${DATA:?set DATA to the folder with the scans}:/data
    - ./tls:/tls:ro

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - dask
      - scheduler
      - --protocol=tls
      - --port=8786
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
      - --tls-ca-file=/tls/ca.pem
      - --tls-cert=/tls/scheduler.pem
      - --tls-key=/tls/scheduler.key

  worker:
    <<: *common
    depends_on: [scheduler]
    restart: on-failure
    command:
      - dask
      - cuda
      - worker
      - tls://scheduler:8786
      - --nthreads=4
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
      - --tls-ca-file=/tls/ca.pem
      - --tls-cert=/tls/worker.pem
      - --tls-key=/tls/worker.key
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  ingest:
    <<: *common
    depends_on: [scheduler]
    restart: on-failure
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nworkers=${CORES:-4}
      - --nthreads=1
      - --resources=ingest=1
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
      - --tls-ca-file=/tls/ca.pem
      - --tls-cert=/tls/worker.pem
      - --tls-key=/tls/worker.key

  submit:
    <<: *common
    profiles: [client]
    depends_on: [worker, ingest]
    entrypoint:
      - slicerecon
      - submit
      - --scheduler=tls://scheduler:8786
      - --tls-ca-file=/tls/ca.pem
      - --tls-cert=/tls/client.pem
      - --tls-key=/tls/client.key
