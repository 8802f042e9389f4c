//! The manual's examples of configuration and of code.

use super::*;
use crate::support::*;

/// What an example that shows only some keys is completed with.
const BASE: &str =
    "{ mode: dual-write, local_dc: a, datacenters: { a: { nodes: 'a:1' }, b: { nodes: 'b:1' } } }";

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
    for page in Page::all() {
        for block in page.blocks_in("yaml") {
            assert_valid(&page.path, &block, &certificates);
            examples += 1;
        }
    }
    assert!(examples > 0);
    let compose = Path::new("deploy/compose/config/proxy.yaml");
    assert_valid(compose, &read(compose), &certificates);
}

/// The YAML that `a.b: c` stands for.
fn expand(path: &str, value: &str) -> String {
    let steps = path.rsplit('.').filter(|step| !step.is_empty());
    steps.fold(value.to_owned(), |inner, step| {
        format!("{{ {step}: {inner} }}")
    })
}

#[test]
fn every_setting_in_the_text_is_valid() {
    // The text leaves out the section where that is clear.
    let sections = ["", "dual_write", "dual_write.journal", "datacenters.a"];
    let is_key = |key: &str| {
        key.chars()
            .all(|c| c.is_ascii_lowercase() || "_.".contains(c))
    };
    check_pages(
        |page| page.spans(|span| span.split_once(": ").is_some_and(|(key, _)| is_key(key))),
        |_, setting| {
            let (key, value) = setting.split_once(": ").unwrap();
            let is_accepted_in = |section: &&str| {
                let yaml = merge_yaml(BASE, &expand(&format!("{section}.{key}"), value));
                let dir = tempfile::tempdir().unwrap();
                fs::write(dir.path().join("proxy.yaml"), yaml).unwrap();
                Finished::run(&mut twinspan(dir.path(), "check")).code == Some(0)
            };
            require(sections.iter().any(is_accepted_in), "no section accepts it")
        },
    );
}

#[test]
fn the_example_of_a_test_passes() {
    let pair = DualWrite::start();
    pair.cut();
    pair.proxy.ok("SET key value");
    pair.heal();
    pair.assert_converges();
}

#[test]
fn every_rust_example_is_a_test_in_this_file() {
    let unindented = |text: &str| text.lines().map(str::trim).collect::<String>();
    let tests = unindented(&read(file!()));
    check_pages(
        |page| page.blocks_in("rust"),
        |_, example| require(tests.contains(&unindented(example)), "no test runs it"),
    );
}

#[test]
fn every_block_is_in_a_language_that_is_checked() {
    let known = ["console", "rust", "sh", "text", "yaml"];
    check_pages(
        |page| {
            page.blocks
                .iter()
                .map(|block| block.language.clone())
                .collect()
        },
        |_, language| require(known.contains(&language), "no test checks such a block"),
    );
}

/// An unknown key makes the binary list the keys of its section.
#[test]
fn every_key_is_in_the_reference() {
    let reference = read("docs/configuration.md");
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
        let stray = expand(section, "{ zzz: 1 }");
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
