# HAProxy on port 3128, two nodes with dashboards on ports 3129 and 3130, and Valkey as their shared tier.
#   ADMIN_TOKEN=... docker compose -f docker/compose.cluster.yaml up -d
name: forecache-cluster

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-node: &node
  <<: *confined
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    FORECACHE_ADMIN__LISTEN: 0.0.0.0:3129
    FORECACHE_ADMIN__TOKEN: ${ADMIN_TOKEN:?set ADMIN_TOKEN to the password for the dashboards}
    # HAProxy runs in the host's network, so it arrives from the bridge's address.
    FORECACHE_ACCESS__PROXY_PROTOCOL_FROM: 172.29.31.1
    # Clients have no business with Valkey or the other nodes.
    FORECACHE_ACCESS__DENY_DESTINATIONS: 172.29.31.0/24
    FORECACHE_SHARED__URL: redis://172.29.31.10:6379

services:
  haproxy:
    <<: *confined
    image: haproxy:lts-alpine
    # So that it sees the clients' real addresses.
    network_mode: host
    environment:
      LISTEN: 0.0.0.0:3128
      NODE1: 172.29.31.11:3128
      NODE2: 172.29.31.12:3128
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    depends_on: [node1, node2]

  node1:
    <<: *node
    networks: { nodes: { ipv4_address: 172.29.31.11 } }
    ports: ["3129:3129"]
    volumes: ["node1:/data", "./forecache.toml:/etc/forecache/forecache.toml:ro"]

  node2:
    <<: *node
    networks: { nodes: { ipv4_address: 172.29.31.12 } }
    ports: ["3130:3129"]
    volumes: ["node2:/data", "./forecache.toml:/etc/forecache/forecache.toml:ro"]

  valkey:
    <<: *confined
    image: valkey/valkey:8-alpine
    user: valkey
    command: [valkey-server, --save, "", --maxmemory, 1gb, --maxmemory-policy, allkeys-lfu]
    networks: { nodes: { ipv4_address: 172.29.31.10 } }

networks:
  nodes:
    ipam:
      config: [{ subnet: 172.29.31.0/24, gateway: 172.29.31.1 }]

volumes:
  node1:
  node2:
