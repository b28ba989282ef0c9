# One proxy for a LAN, on port 3128, with its dashboard on port 3129.
#   ADMIN_TOKEN=... docker compose -f docker/compose.yaml up -d
name: forecache

services:
  forecache:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: forecache
    # A port mapping can hide every client behind one address, and both access rules and learning go by address.
    network_mode: host
    environment:
      FORECACHE_ADMIN__LISTEN: 0.0.0.0:3129
      FORECACHE_ADMIN__TOKEN: ${ADMIN_TOKEN:?set ADMIN_TOKEN to the password for the dashboard}
    volumes:
      - data:/data
      - ./forecache.toml:/etc/forecache/forecache.toml:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  data:
