# Twinspan's configuration. Only mode, local_dc and datacenters are required, and most keys change
# without a restart. `twinspan check --connect` tries it against your servers.
#
# Any value may hold ${VARIABLE} or ${VARIABLE:-default}. Relative paths start at this file.
# Every key is described in docs/configuration.md.

listen: 127.0.0.1:6380        # or a list; "[::1]:6380" and unix:/path work too
# workers: 2                  # default: the number of cores

# split:      one Redis deployment spans the DCs. Writes go to its master, reads stay local.
# dual-write: each DC has its own Redis. Writes run locally, then are shipped to every other DC.
mode: split

local_dc: b                   # where this proxy runs

# split:      write only to a master in this DC. Left out, follow the master wherever it is.
# dual-write: send all writes to this DC, and keep the others as hot standbys.
# primary_dc: a

datacenters:                  # each has one of nodes, sentinel and cluster
  a:
    nodes: [127.0.0.1:6379]   # masters and replicas; roles are discovered
    # The proxy's own login, for discovery and replication. Clients log in for themselves.
    # username: twinspan
    # password: ${REDIS_PASSWORD}           # or password_file: /run/secrets/redis
    # tls: { ca: ca.pem }                   # or `tls: true` to trust the system's authorities
  b:
    nodes: [127.0.0.1:6479]
  # c:
  #   sentinel: { name: main, nodes: [10.3.0.9:26379, 10.3.0.10:26379] }
  #   networks: [10.3.0.0/16] # a discovered node with such an address is in this DC
  # d:
  #   cluster: [10.4.0.5:6379, 10.4.0.6:6379]
  #   networks: [10.4.0.0/16]

read:
  from: local                 # local | primary | replica | nearest | any
  your_writes: true           # no read returns less than what was written through this proxy
  max_lag: 1s                 # a replica further behind is passed over

dual_write:                   # used only with `mode: dual-write`
  capture: proxy              # proxy (any Redis) | replication (exact, but needs PSYNC)
  conflicts: latest           # latest | report | prefer:<dc>
  fallback: false             # serve from another DC while the local Redis is down
  journal:                    # the writes that a remote DC has yet to confirm
    dir: ./journal            # one for each proxy, on a disk that outlives it
    max_size: 10GiB
    fsync: 200ms              # or always, before each reply
    on_full: reject           # reject (refuse writes) | resync (drop the backlog, copy later)

# Without a password on Redis, only clients on this machine are let in.
protected_mode: true

# TLS towards clients. With client_ca, they must present a certificate.
# tls: { cert: server.pem, key: server-key.pem, client_ca: ca.pem }

timeouts:
  connect: 1s
  request: 5s                 # how long a server that owes a reply may stay silent

limits:
  max_clients: 10000
  max_output_buffer: 256MiB   # for each client

admin:
  listen: 127.0.0.1:9380      # /, /metrics, /healthz, /readyz, /api/status; or off
  # token: ${TWINSPAN_ADMIN_TOKEN}          # needed for changes when bound beyond loopback

log:
  level: info                 # error | warn | info | debug | trace
  format: text                # text | json
