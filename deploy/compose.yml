# The controller alone, for a real PLC. Put controller.toml, model.toml, users.toml and pki/ in deploy/unit/,
# owned by user 10001, and set STATION_HOST to the name by which operators reach this machine.
services:
  controller:
    build: { context: .., target: runtime }
    command: [loopwright, run, /etc/loopwright/controller.toml, --state-dir, /var/lib/loopwright]
    environment:
      LOOPWRIGHT__station__endpoint: opc.tcp://${STATION_HOST:?set it to the name of this machine}:4840
      LOOPWRIGHT__station__bind: 0.0.0.0:4840
      LOOPWRIGHT__station__http: 0.0.0.0:8080
    ports: ["4840:4840", "8080:8080"]
    volumes:
      - ./unit:/etc/loopwright:ro
      - ./unit/pki:/etc/loopwright/pki  # writable, for the rejected certificates
      - state:/var/lib/loopwright
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import http.client as h, ssl; c = h.HTTPSConnection('127.0.0.1:8080', timeout=3, context=ssl._create_unverified_context()); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
      interval: 10s
      start_period: 30s

volumes:
  state:
