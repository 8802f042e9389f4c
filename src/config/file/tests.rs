use std::time::Duration;

use super::*;
use crate::config::{Address, Mode, ReadFrom};

const CLEAN: &str = "\
mode: dual-write
local_dc: a
datacenters:
  a:
    nodes:
      - 10.1.0.5:6379
      - 10.1.0.6:6379
    password: hunter2
  b: { nodes: [10.2.0.5:6379] }
read:
  from: nearest
";

fn load(bytes: &[u8]) -> Result<Settings, String> {
    let file = ConfigFile::from_text("/etc/t/proxy.yaml".as_ref(), text::decode(bytes)?);
    file.and_then(|file| file.load())
        .map_err(|error| error.to_string())
}

fn edited(from: &str, to: &str) -> Result<Settings, String> {
    assert!(CLEAN.contains(from), "{from}");
    load(CLEAN.replacen(from, to, 1).as_bytes())
}

#[test]
fn what_is_left_out_has_its_default() {
    let settings = load(CLEAN.as_bytes()).unwrap();
    assert_eq!(
        (settings.mode, settings.read.from),
        (Mode::DualWrite, ReadFrom::Nearest)
    );
    assert_eq!(settings.listen, [Address::tcp("127.0.0.1", 6380)]);
    assert_eq!(settings.read.max_lag, Duration::from_secs(1));
    assert_eq!(settings.dual_write.journal.dir, Path::new("/etc/t/journal"));
    assert!(
        settings.deny_commands.denies("debug|sleep")
            && !settings.deny_commands.denies("module|list")
    );
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 8] = [
        marked.clone().into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.trim_end().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN
            .replace("dual-write", "Dual_Write")
            .replace("nearest", "NEAREST")
            .into(),
        format!("---\n{CLEAN}  your_writes: Yes\nlimits:\ntls: off\nprimary_dc: ~\n").into(),
    ];
    for (index, bytes) in variants.iter().enumerate() {
        assert_eq!(load(bytes), load(CLEAN.as_bytes()), "variant {index}");
    }
}

#[test]
fn a_password_that_looks_like_something_else_is_kept_as_written() {
    for password in [
        "0123",
        "1e3",
        "0x1F",
        "1.50",
        "true",
        "123456789012345678901234567890",
    ] {
        let login = edited("hunter2", password).unwrap().local().login.clone();
        assert_eq!(login.unwrap().password.expose(), password);
    }
}

#[test]
fn anchors_share_keys_between_dcs() {
    let text = CLEAN
        .replace("  a:\n", "  a: &a\n")
        .replace("b: { ", "b: { <<: *a, ");
    let b = &load(text.as_bytes()).unwrap().datacenters["b"];
    assert_eq!(b.login.as_ref().unwrap().password.expose(), "hunter2");
    assert_eq!(b.discovery.addresses(), [Address::tcp("10.2.0.5", 6379)]);
}

#[test]
fn errors_give_the_line_the_key_and_the_fix() {
    for (from, to, place, fix) in [
        (
            "local_dc",
            "locl_dc",
            "line 2: locl_dc:",
            "did you mean `local_dc`?",
        ),
        (
            "password",
            "Password",
            "line 8: datacenters.a.Password:",
            "`password`?",
        ),
        (
            "nearest",
            "closest",
            "line 11: read.from:",
            "local, primary, replica, nearest, any",
        ),
        (
            "local_dc: a",
            "local_dc: A",
            "line 2: local_dc:",
            "did you mean `a`?",
        ),
        (
            "0.6:6379",
            "0.6",
            "line 7: datacenters.a.nodes.1:",
            "write 10.1.0.6:6379",
        ),
        (
            "from: nearest",
            "max_lag: 5",
            "line 11: read.max_lag:",
            "5ms or 5s",
        ),
        (
            "hunter2",
            "#hunter2",
            "line 8: datacenters.a.password:",
            "quotes",
        ),
        ("hunter2", "!hunter2", "line 8:", "quotes"),
        ("hunter2", "*hunter2", "line 8:", "quotes"),
        (
            "hunter2",
            "${TWINSPAN_UNSET}",
            "line 8: datacenters.a.password:",
            "is not set",
        ),
        (
            "password:",
            "password_file:",
            "line 4: datacenters.a:",
            "cannot read /etc/t/",
        ),
        (
            "] }",
            "], password:hunter2 }",
            "line 9: datacenters.b.password:",
            "a space",
        ),
        ("] }", "], password: ${P} }", "line 9:", "quotes"),
        (
            "10.2.0.5",
            "10.1.0.5",
            "line 9: datacenters.b.nodes:",
            "also in DC a",
        ),
        (
            "10.2.0.5:6379",
            "127.0.0.1:6380",
            "line 9: datacenters.b.nodes:",
            "the proxy itself",
        ),
        (
            "{ nodes",
            "{ cluster: x:1, nodes",
            "line 9: datacenters.b:",
            "exactly one of",
        ),
        ("mode: ", "# A comment\nmode:\u{a0}", "line 2:", "no-break"),
        ("mode", "```yaml\nmode", "line 1:", "remove the ```"),
        ("  from", "\tfrom", "line 11:", "not tabs"),
        (
            "read:",
            "mode: split\nread:",
            "line 10:",
            "`mode` is given twice",
        ),
        (
            "mode: dual-write\n",
            "",
            "proxy.yaml: the key `mode`",
            "add it",
        ),
    ] {
        let error = edited(from, to).unwrap_err();
        assert!(
            error.contains(place) && error.contains(fix),
            "{to}: {error}"
        );
        assert!(
            !error.contains("hunter2") || to == "password_file:",
            "{error}"
        );
    }
}

#[test]
fn a_file_cut_at_any_byte_loads_or_is_explained() {
    for end in 0..CLEAN.len() {
        match load(&CLEAN.as_bytes()[..end]) {
            Ok(_) => assert!(end > CLEAN.find("10.1.0.5:").unwrap()),
            Err(error) => assert!(error.starts_with("/etc/t/proxy.yaml: "), "{error}"),
        }
    }
}

#[test]
fn a_legacy_code_page_is_named() {
    assert_eq!(
        load(b"mode: split\n# caf\xe9\n").unwrap_err(),
        "line 2 is not UTF-8; save the file as UTF-8"
    );
}

#[test]
fn secrets_stay_out_of_debug_output() {
    assert!(!format!("{:?}", load(CLEAN.as_bytes()).unwrap()).contains("hunter2"));
}
