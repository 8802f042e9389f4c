//! What the proxy asks of the operating system, seen through a library that is preloaded into it.

use std::fs;
use std::path::Path;

use crate::support::*;

/// Resolves every name to the IP address in the file `$RESOLVES_TO`.
const RESOLVER: &str = r#"
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    char ip[64];
    FILE *file = fopen(getenv("RESOLVES_TO"), "r");
    if (!file) return EAI_AGAIN;
    int words = fscanf(file, "%63s", ip);
    fclose(file);
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return words == 1 ? real(ip, service, hints, found) : EAI_AGAIN;
}
"#;

/// Adds a line to the file `$CALLS` for each `fsync` and `rename`.
const RECORDER: &str = r#"
static void record(const char *call, const char *path) {
    char real[PATH_MAX];
    FILE *file = fopen(getenv("CALLS"), "a");
    if (realpath(path, real)) fprintf(file, "%s %s\n", call, real);
    fclose(file);
}

int fsync(int fd) {
    char path[64];
    sprintf(path, "/proc/self/fd/%d", fd);
    record("fsync", path);
    int (*real)(int) = dlsym(RTLD_NEXT, "fsync");
    return real(fd);
}

int rename(const char *from, const char *to) {
    record("rename", from);
    __typeof__(rename) *real = dlsym(RTLD_NEXT, "rename");
    return real(from, to);
}
"#;

/// Starts a proxy in which `functions` replace the C library's. They find `file` in `variable`.
fn start_with(functions: &str, variable: &str, file: &Path, yaml: &str) -> Proxy {
    let mut proxy = Proxy::new(yaml)
        .preloading(functions)
        .env(variable, file.to_str().unwrap());
    proxy.launch();
    proxy.wait_until_ready();
    proxy
}

#[test]
fn a_host_name_is_resolved_again_on_reconnect() {
    let (dir, old, new) = (tempfile::tempdir().unwrap(), Redis::start(), Redis::start());
    // A name carries no port, so the new server takes the old one's, at another address.
    let mut on_new = new.client();
    on_new.ok("CONFIG SET bind 127.0.0.2");
    on_new.ok(format!("CONFIG SET port {}", old.port()));

    let record = dir.path().join("record");
    fs::write(&record, "127.0.0.1").unwrap();
    let yaml = format!(
        "mode: split\nlocal_dc: a\ndatacenters: {{ a: {{ nodes: ['redis.test:{}'] }} }}",
        old.port()
    );
    let proxy = start_with(RESOLVER, "RESOLVES_TO", &record, &yaml);
    let mut client = proxy.client();
    client.ok("SET key old");
    assert_eq!(old.ok("GET key"), "old");

    old.kill();
    proxy.wait_for_status("the server is missed", |status| {
        status["topology"]["writable"] == false
    });
    fs::write(&record, "127.0.0.2").unwrap();
    eventually_eq(|| client.run("SET key new"), "OK");
    assert_eq!(on_new.ok("GET key"), "new");
}

#[test]
fn the_names_of_the_journals_directory_and_manifest_are_synced() {
    let (dir, a, b) = (tempfile::tempdir().unwrap(), Redis::start(), Redis::start());
    let top = dir.path().canonicalize().unwrap();
    let (calls, journal) = (top.join("calls"), top.join("new/journal"));
    let yaml = format!(
        "mode: dual-write\nlocal_dc: a\ndatacenters: {{ a: {{ {} }}, b: {{ {} }} }}\n\
         dual_write: {{ journal: {{ dir: {journal:?} }} }}",
        a.yaml(),
        b.yaml()
    );
    start_with(RECORDER, "CALLS", &calls, &yaml).stop();

    let calls = fs::read_to_string(calls).unwrap();
    let sync = |dir: &Path| format!("fsync {}\n", dir.display());
    assert!(calls.contains(&sync(&top)), "{calls}");
    assert!(calls.contains(&sync(&top.join("new"))), "{calls}");
    let replacement = format!("rename {}\n", journal.join("manifest.new").display());
    let mut afterwards = calls.split(&replacement).skip(1).peekable();
    assert!(afterwards.peek().is_some(), "{calls}");
    assert!(
        afterwards.all(|next| next.contains(&sync(&journal))),
        "{calls}"
    );
}
