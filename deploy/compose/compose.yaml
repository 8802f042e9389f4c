# Two DCs in dual-write, each with a Redis and a proxy.
#
#   export REDIS_PASSWORD=...
#   docker compose up --build
#   REDISCLI_AUTH=$REDIS_PASSWORD redis-cli -p 6380 SET greeting hello    # DC a
#   REDISCLI_AUTH=$REDIS_PASSWORD redis-cli -p 6381 GET greeting          # DC b
#
# The status pages are at http://127.0.0.1:9380/ and http://127.0.0.1:9381/.

x-redis: &redis
  image: ${REDIS_IMAGE:-redis:7}
  command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?choose a password}"]
  restart: unless-stopped

x-proxy: &proxy
  build: ../..
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  # Twice timeouts.shutdown, and a little more.
  stop_grace_period: 15s

services:
  redis-a:
    <<: *redis
    volumes: [redis-a:/data]
  redis-b:
    <<: *redis
    volumes: [redis-b:/data]
  proxy-a:
    <<: *proxy
    environment: { LOCAL_DC: a, REDIS_PASSWORD: "${REDIS_PASSWORD}" }
    ports: ["127.0.0.1:6380:6380", "127.0.0.1:9380:9380"]
    volumes: [./config:/etc/twinspan:ro, journal-a:/var/lib/twinspan]
  proxy-b:
    <<: *proxy
    environment: { LOCAL_DC: b, REDIS_PASSWORD: "${REDIS_PASSWORD}" }
    ports: ["127.0.0.1:6381:6380", "127.0.0.1:9381:9380"]
    volumes: [./config:/etc/twinspan:ro, journal-b:/var/lib/twinspan]

volumes:
  redis-a:
  redis-b:
  journal-a:
  journal-b:
