# Two stations, the test generator and a broker. Docker Compose and podman-compose each have a key to name an interface.
name: hvdc-ied

x-ied: &ied
  image: hvdc-ied
  build: { context: .., dockerfile: docker/Dockerfile, target: station, args: { BASE: "${BASE:-debian:bookworm-slim}" } }
  cap_drop: [ALL]
  cap_add: [NET_RAW]

services:
  station-a:
    <<: *ied
    restart: unless-stopped
    ports: ["127.0.0.1:8081:8081"]
    volumes:
      - data-a:/data
      - ./stations/a.toml:/etc/ied/station.toml:ro,z
      - ../config/lines/lcc-3500.toml:/etc/ied/line.toml:ro,z
    networks:
      process-bus-a: &pb-a { interface_name: pb-a, x-podman.interface_name: pb-a }
      inter-station: &wan { interface_name: wan, x-podman.interface_name: wan }
      supervision: &lan { interface_name: lan, x-podman.interface_name: lan }

  station-b:
    <<: *ied
    restart: unless-stopped
    ports: ["127.0.0.1:8082:8081"]
    volumes:
      - data-b:/data
      - ./stations/b.toml:/etc/ied/station.toml:ro,z
      - ../config/lines/lcc-3500.toml:/etc/ied/line.toml:ro,z
    networks:
      process-bus-b: &pb-b { interface_name: pb-b, x-podman.interface_name: pb-b }
      inter-station: *wan
      supervision: *lan

  # A passing fault after 20 s of steady samples, and then an hour more of them.
  testgen:
    <<: *ied
    depends_on: [station-a, station-b]
    healthcheck: { disable: true }
    stop_signal: SIGINT
    command: >-
      ied-testgen loop /etc/ied/line.toml --events /etc/ied/events.toml --after-ms 3600000
      --station /etc/ied/a.toml --station /etc/ied/b.toml
    volumes:
      - ./stations/a.toml:/etc/ied/a.toml:ro,z
      - ./stations/b.toml:/etc/ied/b.toml:ro,z
      - ./events.toml:/etc/ied/events.toml:ro,z
      - ../config/lines/lcc-3500.toml:/etc/ied/line.toml:ro,z
    networks:
      process-bus-a: *pb-a
      process-bus-b: *pb-b

  broker:
    image: hvdc-ied-broker
    build: { context: .., dockerfile: docker/Dockerfile, target: broker, args: { BASE: "${BASE:-debian:bookworm-slim}" } }
    cap_drop: [ALL]
    restart: unless-stopped
    volumes: ["./mosquitto.conf:/etc/mosquitto/mosquitto.conf:ro,z"]
    networks: [supervision]

networks:
  process-bus-a: { internal: true }
  process-bus-b: { internal: true }
  inter-station: { internal: true }
  supervision: {}

volumes:
  data-a: {}
  data-b: {}
