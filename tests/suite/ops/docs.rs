//! The examples in the manual are real configurations.

use std::fs;
use std::path::{Path, PathBuf};

use super::*;

/// What an example that shows only some keys is completed with.
const BASE: &str =
    "{ mode: dual-write, local_dc: a, datacenters: { a: { nodes: 'a:1' }, b: { nodes: 'b:1' } } }";

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<PathBuf> {
    let files = [root(), &root().join("docs")].map(|dir| fs::read_dir(dir).unwrap());
    let paths = files.into_iter().flatten().map(|file| file.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .collect()
}

/// Adds the required keys that `example` lacks.
fn complete(example: &str) -> String {
    let keys: serde_yaml::Mapping = serde_yaml::from_str(example).unwrap();
    let Some(dcs) = keys.get("datacenters").and_then(|dcs| dcs.as_mapping()) else {
        return merge_yaml(BASE, example);
    };
    let first = dcs.keys().next().unwrap().as_str().unwrap();
    merge_yaml(&format!("{{ mode: split, local_dc: {first} }}"), example)
}

/// Checks `yaml` with every variable set, and with real files in place of those that it names.
#[track_caller]
fn assert_valid(origin: &Path, yaml: &str, certificates: &Certificates) {
    let stand_in = |line: &str| {
        let (key, _) = line.split_once(": ")?;
        let file = match key.trim() {
            "ca" | "client_ca" | "password_file" | "token_file" => &certificates.ca,
            "cert" => &certificates.cert,
            "key" => &certificates.key,
            _ => return None,
        };
        Some(format!("{key}: {file}"))
    };
    let text: String = complete(yaml)
        .lines()
        .map(|line| stand_in(line).unwrap_or(line.into()) + "\n")
        .collect();
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("proxy.yaml"), &text).unwrap();
    let variables = text
        .split("${")
        .skip(1)
        .filter_map(|rest| rest.split_once('}'));
    let required = variables
        .filter(|(name, _)| !name.contains(":-"))
        .map(|(name, _)| (name, "a"));
    let checked = Finished::run(twinspan(dir.path(), "check").envs(required));
    assert_eq!(
        checked.code,
        Some(0),
        "{}:\n{yaml}\n{}",
        origin.display(),
        checked.stdout
    );
}

#[test]
fn every_yaml_example_is_valid() {
    let certificates = Certificates::generate();
    let mut examples = 0;
    for page in pages() {
        for block in fs::read_to_string(&page)
            .unwrap()
            .split("```yaml\n")
            .skip(1)
        {
            assert_valid(&page, block.split("```").next().unwrap(), &certificates);
            examples += 1;
        }
    }
    assert!(examples > 0);
    let compose = root().join("deploy/compose/config/proxy.yaml");
    assert_valid(
        &compose,
        &fs::read_to_string(&compose).unwrap(),
        &certificates,
    );
}

/// An unknown key makes the binary list the keys of its section.
#[test]
fn every_key_is_in_the_reference() {
    let reference = fs::read_to_string(root().join("docs/configuration.md")).unwrap();
    let sections = [
        "",
        "tls",
        "read",
        "dual_write",
        "dual_write.journal",
        "dual_write.reconcile",
        "timeouts",
        "limits",
        "admin",
        "log",
        "datacenters.a",
        "datacenters.a.tls",
        "datacenters.a.sentinel",
    ];
    for section in sections {
        let steps = section.rsplit('.').filter(|step| !step.is_empty());
        let stray = steps.fold("{ zzz: 1 }".to_owned(), |inner, step| {
            format!("{{ {step}: {inner} }}")
        });
        let complaint = Proxy::new(&merge_yaml(BASE, &stray)).cli("check").stdout;
        let (_, keys) = complaint.split_once("use one of: ").expect(&complaint);
        for key in keys.trim().split(", ") {
            let is_named = [format!("`{key}`"), format!(".{key}`")]
                .iter()
                .any(|name| reference.contains(name));
            assert!(is_named, "docs/configuration.md lacks {section}.{key}");
        }
    }
}
