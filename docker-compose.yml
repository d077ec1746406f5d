# A master and six simulated patients: docker compose up --build
# For real patients, `flea compose DATA` writes a file like this one. See docs/deployment.md.
# Queue a further run with: docker compose exec master flea submit /state --horizon 60
# Research software, not a medical device. Do not use it to make treatment decisions.

x-flea: &flea
  image: ${FLEA_IMAGE:-flea}
  pull_policy: never  # it is built here, and a public image of that name would be a stranger's
  user: "10001:10001"
  read_only: true
  tmpfs: ["/tmp:size=128m,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  test: [CMD, flea, status, /state, --check]
  interval: 30s
  timeout: 20s
  start_period: 60s

x-invite: &invite
  <<: *flea
  network_mode: none
  depends_on:
    init: {condition: service_completed_successfully}

x-worker: &worker
  <<: *flea
  networks: [federation]
  environment:
    FLEA_HOME: /state
    FLEA_MASTER: master:${FLEA_PORT:-7470}
    FLEA_THREADS: ${FLEA_THREADS:-1}
    no_grpc_proxy: master  # an engine may pass the host's proxy into its containers
  healthcheck: *health
  restart: on-failure:3  # bounded, because a refused worker would be refused again

services:
  # Makes the authority and the settings. On later starts it checks that the settings are the same.
  init:
    <<: *flea
    build:
      context: "."
      args:
        BASE_IMAGE: ${FLEA_BASE_IMAGE:-python:3.11-slim-bookworm}
    network_mode: none
    volumes: ["master:/state"]
    command: [flea, init, /state, --simulated]
    environment:
      FLEA_HOST: "localhost master"
      FLEA_PORT: "${FLEA_PORT:-7470}"
      FLEA_PRESET: ${FLEA_PRESET:-}
      FLEA_TASK: ${FLEA_TASK:-}
      FLEA_SEED: ${FLEA_SEED:-}
      FLEA_GENERATIONS: ${FLEA_GENERATIONS:-}
      FLEA_POPULATION: ${FLEA_POPULATION:-}
      FLEA_MIGRATION_INTERVAL: ${FLEA_MIGRATION_INTERVAL:-}
      FLEA_HORIZON: ${FLEA_HORIZON:-}
      FLEA_NO_EXCHANGE: ${FLEA_NO_EXCHANGE:-}
      FLEA_UNITS: ${FLEA_UNITS:-}

  master:
    <<: *flea
    # It waits for `init` by itself: Podman never restarts a container that depends on one that has exited.
    entrypoint: [sh, -c, 'for _ in $$(seq 120); do test -e federation.json && break; sleep 1; done; exec "$$@"', sh]
    command: [flea, master, /state, --workers, "6", --listen, "0.0.0.0:${FLEA_PORT:-7470}", --page-host, "0.0.0.0"]
    environment:
      FLEA_PAGE_PORT: ${FLEA_PAGE_PORT:-7471}
    volumes: ["master:/state"]
    networks: [federation, outside]
    ports:
      - "127.0.0.1:${FLEA_PORT:-7470}:${FLEA_PORT:-7470}"
      - "127.0.0.1:${FLEA_PAGE_PORT:-7471}:${FLEA_PAGE_PORT:-7471}"  # the live page has no login
    healthcheck: *health
    restart: unless-stopped

  # For one more patient, with `docker compose --profile manual run`. See docs/deployment.md.
  node:
    <<: *worker
    profiles: [manual]
    restart: "no"

  invite-sim-1:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-1.csv || flea simulate /data --only 1 && flea invite /state sim-1 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-1:/token", "data-sim-1:/data"]
  worker-sim-1:
    <<: *worker
    command: [flea, worker, "/data/sim-1.csv", --join-file, /token/token]
    volumes: ["state-sim-1:/state", "token-sim-1:/token:ro", "data-sim-1:/data:ro"]
    depends_on:
      invite-sim-1: {condition: service_completed_successfully}

  invite-sim-2:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-2.csv || flea simulate /data --only 2 && flea invite /state sim-2 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-2:/token", "data-sim-2:/data"]
  worker-sim-2:
    <<: *worker
    command: [flea, worker, "/data/sim-2.csv", --join-file, /token/token]
    volumes: ["state-sim-2:/state", "token-sim-2:/token:ro", "data-sim-2:/data:ro"]
    depends_on:
      invite-sim-2: {condition: service_completed_successfully}

  invite-sim-3:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-3.csv || flea simulate /data --only 3 && flea invite /state sim-3 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-3:/token", "data-sim-3:/data"]
  worker-sim-3:
    <<: *worker
    command: [flea, worker, "/data/sim-3.csv", --join-file, /token/token]
    volumes: ["state-sim-3:/state", "token-sim-3:/token:ro", "data-sim-3:/data:ro"]
    depends_on:
      invite-sim-3: {condition: service_completed_successfully}

  invite-sim-4:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-4.csv || flea simulate /data --only 4 && flea invite /state sim-4 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-4:/token", "data-sim-4:/data"]
  worker-sim-4:
    <<: *worker
    command: [flea, worker, "/data/sim-4.csv", --join-file, /token/token]
    volumes: ["state-sim-4:/state", "token-sim-4:/token:ro", "data-sim-4:/data:ro"]
    depends_on:
      invite-sim-4: {condition: service_completed_successfully}

  invite-sim-5:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-5.csv || flea simulate /data --only 5 && flea invite /state sim-5 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-5:/token", "data-sim-5:/data"]
  worker-sim-5:
    <<: *worker
    command: [flea, worker, "/data/sim-5.csv", --join-file, /token/token]
    volumes: ["state-sim-5:/state", "token-sim-5:/token:ro", "data-sim-5:/data:ro"]
    depends_on:
      invite-sim-5: {condition: service_completed_successfully}

  invite-sim-6:
    <<: *invite
    command: [sh, -c, "test -e /data/sim-6.csv || flea simulate /data --only 6 && flea invite /state sim-6 --token-file /token/token"]
    volumes: ["master:/state", "token-sim-6:/token", "data-sim-6:/data"]
  worker-sim-6:
    <<: *worker
    command: [flea, worker, "/data/sim-6.csv", --join-file, /token/token]
    volumes: ["state-sim-6:/state", "token-sim-6:/token:ro", "data-sim-6:/data:ro"]
    depends_on:
      invite-sim-6: {condition: service_completed_successfully}

networks:
  federation:
    internal: true  # workers have no route off this machine
  outside: {}

volumes:
  master: {}
  state-sim-1: {}
  token-sim-1: {}
  data-sim-1: {}
  state-sim-2: {}
  token-sim-2: {}
  data-sim-2: {}
  state-sim-3: {}
  token-sim-3: {}
  data-sim-3: {}
  state-sim-4: {}
  token-sim-4: {}
  data-sim-4: {}
  state-sim-5: {}
  token-sim-5: {}
  data-sim-5: {}
  state-sim-6: {}
  token-sim-6: {}
  data-sim-6: {}
