# The demo: a simulated reactor and its controller. For a real PLC see deploy/compose.yml.
x-service: &service
  build: { context: ., target: runtime }
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  simulator:
    <<: *service
    command: [plant-sim, serve, config/cfstr/plant.toml]
    environment:
      PLANT_SIM__endpoint: opc.tcp://127.0.0.1:4841
      PLANT_SIM__bind: 0.0.0.0:4841
    ports: ["127.0.0.1:4841:4841"]
    healthcheck:
      test: [CMD, python, -c, "import socket; host, port = '127.0.0.1:4841'.split(':'); socket.create_connection((host, port), 2)"]
      interval: 5s
      start_period: 30s

  controller:
    <<: *service
    command: [loopwright, run, config/cfstr/controller.toml, --state-dir, /var/lib/loopwright]
    environment:
      LOOPWRIGHT__start_mode: auto
      LOOPWRIGHT__auto_resume: "true"
      LOOPWRIGHT__plc__endpoint: opc.tcp://simulator:4841
      LOOPWRIGHT__station__endpoint: opc.tcp://127.0.0.1:4840
      LOOPWRIGHT__station__bind: 0.0.0.0:4840
      LOOPWRIGHT__station__http: 0.0.0.0:8080
      LOOPWRIGHT__station__allow_insecure: "true"  # no login and no encryption, so published on loopback only
    ports: ["127.0.0.1:4840:4840", "127.0.0.1:8080:8080"]
    volumes: ["state:/var/lib/loopwright"]
    depends_on:
      simulator: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1:8080', timeout=3); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
      interval: 5s
      start_period: 30s

  hil:
    build: { context: ., target: hil }
    profiles: [hil]
    command: [pytest, -p, "no:cacheprovider", tests/hil]
    environment:
      HIL_STATION: opc.tcp://controller:4840
      HIL_PLC: opc.tcp://simulator:4841
    depends_on:
      controller: { condition: service_healthy }

volumes:
  state:
