//! The relays through which a DC is reached from the others.

use crate::support::*;

/// Sentinel and Cluster tell a proxy their servers' real addresses, so no file can lead it through
/// a relay. This does, for each ` server=relay` pair of ports in `$DETOURS`.
const CONNECT: &str = r#"
int connect(int fd, __CONST_SOCKADDR_ARG to, socklen_t length) {
    __typeof__(connect) *real = dlsym(RTLD_NEXT, "connect");
    if (to.__sockaddr__->sa_family != AF_INET) return real(fd, to, length);
    struct sockaddr_in address = *to.__sockaddr_in__;
    char server[16];
    int width = sprintf(server, " %d=", ntohs(address.sin_port));
    char *detour = strstr(getenv("DETOURS"), server);
    if (detour) address.sin_port = htons(atoi(detour + width));
    return real(fd, &address, sizeof address);
}
"#;

/// A relay for each server of one DC, with that server's port.
#[derive(Default)]
pub struct Links(Vec<(u16, Relay)>);

impl Links {
    pub fn to<'a>(servers: impl IntoIterator<Item = &'a Redis>) -> Self {
        let relay = |server: &Redis| (server.port(), Relay::to(&server.addr()));
        Self(servers.into_iter().map(relay).collect())
    }

    pub fn relays(&self) -> impl Iterator<Item = &Relay> {
        self.0.iter().map(|(_, relay)| relay)
    }

    /// That of a DC with one server.
    pub fn only(&self) -> &Relay {
        &self.0[0].1
    }
}

/// Has the proxy connect to these relays whenever it asks for their servers.
pub fn detour<'a>(proxy: Proxy, links: impl Iterator<Item = &'a Links>) -> Proxy {
    let pair = |(server, relay): &(u16, Relay)| format!(" {server}={}", relay.port());
    let detours: String = links.flat_map(|links| &links.0).map(pair).collect();
    if detours.is_empty() {
        return proxy;
    }
    proxy.preloading(CONNECT).env("DETOURS", &detours)
}
