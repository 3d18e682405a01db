# Firefox Sync behind Caddy, which gets the certificate. In this folder:
#   echo DOMAIN=sync.example.com > .env
#   docker compose up --detach --build
name: eyrie

services:
  eyrie:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # The first start writes the settings, with a fresh secret, into the volume.
    entrypoint: [sh, -ec]
    command:
      - |
        [ -e eyrie.toml ] || eyrie init --sync --public-url "https://$$DOMAIN" --listen 0.0.0.0:8000
        exec eyrie serve
    environment:
      DOMAIN: ${DOMAIN:?put DOMAIN=your.host.name in .env}
      # Docker picks Caddy's address from these ranges. Eyrie's own port is not published.
      EYRIE_HTTP__TRUSTED_PROXIES: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    volumes:
      - data:/data
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Requests in flight get 10 s to finish.
    stop_grace_period: 20s

  caddy:
    image: caddy:2
    environment:
      DOMAIN: ${DOMAIN}
    ports:
      - "80:80"
      - "443:443"
      - "443:443/udp"
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    depends_on:
      eyrie:
        condition: service_healthy
    restart: unless-stopped

volumes:
  data:
  certificates:
