# On a patient's side: `flea pull` mirrors their Nightscout site, and a worker learns from the mirror.
# Put nightscout.token and worker.token beside this file, set NIGHTSCOUT_URL, and see docs/live.md.
# Research software, not a medical device. Do not use it to make treatment decisions.

x-flea: &flea
  image: ${FLEA_IMAGE:-flea}  # from `docker build -t flea .` in a checkout
  pull_policy: never  # a public image of that name would be a stranger's
  user: ${FLEA_USER:-10001:10001}  # who may read the two tokens
  read_only: true
  tmpfs: ["/tmp:size=128m,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Bounded, because a refused token would be refused again. Both wait out an outage by themselves.
  restart: on-failure:3

services:
  pull:  # has the site's token, and not the worker's key
    <<: *flea
    command: [flea, pull, "${NIGHTSCOUT_URL:?Set it to the address of the site}", --out, /data/patient, --follow]
    environment:
      FLEA_NIGHTSCOUT_TOKEN_FILE: /token/nightscout
    volumes: ["mirror:/data", "./nightscout.token:/token/nightscout:ro"]

  worker:  # reads the mirror as it enters each run, and never sees the site's token
    <<: *flea
    # Its first run must not start on part of the history.
    entrypoint: [sh, -c, 'trap exit TERM; until test -e /data/patient/.complete; do sleep 1; done; exec "$$@"', sh]
    command: [flea, worker, /data/patient, --home, /state, --join-file, /token/worker]
    volumes: ["mirror:/data:ro", "state:/state", "./worker.token:/token/worker:ro"]

volumes:
  mirror: {}
  state: {}
