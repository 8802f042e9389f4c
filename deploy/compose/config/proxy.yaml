# Shared by both proxies. The directory is mounted, not the file, so that an edit is seen and reloaded.
listen: 0.0.0.0:6380
mode: dual-write
local_dc: ${LOCAL_DC}
datacenters:
  a:
    nodes: [redis-a:6379]
    password: ${REDIS_PASSWORD}
  b:
    nodes: [redis-b:6379]
    password: ${REDIS_PASSWORD}
dual_write:
  journal:
    dir: /var/lib/twinspan
admin:
  listen: 0.0.0.0:9380
