//! Checks of keys against each other.

use std::collections::HashMap;

use super::file::{Mistake, did_you_mean};
use super::{Address, ConflictPolicy, Discovery, Mode, Settings};

const MOST_WORKERS: usize = 1024;
const LONGEST_NAME: usize = 64;

pub fn check(settings: &Settings) -> Result<(), Mistake> {
    if settings.workers > MOST_WORKERS {
        return Err(Mistake::at(
            &["workers"],
            format!("is too large; use at most {MOST_WORKERS}"),
        ));
    }
    names(settings)?;
    listeners(settings)?;
    servers(settings)
}

fn names(settings: &Settings) -> Result<(), Mistake> {
    let known: Vec<&str> = settings.datacenters.keys().map(String::as_str).collect();
    if known.is_empty() {
        return Err(Mistake::at(
            &["datacenters"],
            "is empty; add at least the local DC",
        ));
    }
    // Names go into file names, Redis keys and metric labels.
    for name in &known {
        let plain = name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !plain || name.len() > LONGEST_NAME || !name.starts_with(char::is_alphanumeric) {
            return Err(Mistake::at(
                &["datacenters", name],
                format!(
                    "is not a usable name; use up to {LONGEST_NAME} ASCII letters, digits, `-`, `_` and `.`"
                ),
            ));
        }
    }
    let preferred = match &settings.dual_write.conflicts {
        ConflictPolicy::Prefer(dc) => Some(dc),
        _ => None,
    };
    let references: [(&[&str], _); 3] = [
        (&["local_dc"], Some(&settings.local_dc)),
        (&["primary_dc"], settings.primary_dc.as_ref()),
        (&["dual_write", "conflicts"], preferred),
    ];
    for (path, dc) in references {
        if let Some(dc) = dc.filter(|dc| !known.contains(&dc.as_str())) {
            let fix = did_you_mean(dc, &known);
            return Err(Mistake::at(
                path,
                format!("`{dc}` is not in `datacenters`; {fix}"),
            ));
        }
    }
    Ok(())
}

fn listeners(settings: &Settings) -> Result<(), Mistake> {
    if settings.listen.is_empty() {
        return Err(Mistake::at(&["listen"], "is empty; add a host:port"));
    }
    for (index, address) in settings.listen.iter().enumerate() {
        if settings.listen[..index].contains(address) {
            return Err(Mistake::at(
                &["listen"],
                format!("has {address} twice; keep one"),
            ));
        }
        let any_port = matches!(address, Address::Tcp { port: 0, .. });
        if settings.admin.listen.as_ref() == Some(address) && !any_port {
            let message = format!("{address} is also `admin.listen`; give each its own port");
            return Err(Mistake::at(&["listen"], message));
        }
    }
    Ok(())
}

fn servers(settings: &Settings) -> Result<(), Mistake> {
    let mut owners = HashMap::new();
    for (name, dc) in &settings.datacenters {
        let path = ["datacenters", name, dc.discovery.key()];
        let master = match &dc.discovery {
            Discovery::Sentinel(sentinel) => Some(&sentinel.name),
            _ => None,
        };
        // The DCs of a stretched deployment may share its sentinels or seeds.
        let exclusive =
            settings.mode == Mode::DualWrite || matches!(dc.discovery, Discovery::Nodes(_));
        if dc.discovery.addresses().is_empty() {
            return Err(Mistake::at(&path, "lists no address; add a host:port"));
        }
        for address in dc.discovery.addresses() {
            if settings.listen.contains(address) {
                let message =
                    format!("{address} is the proxy itself (`listen`); give Redis's address");
                return Err(Mistake::at(&path, message));
            }
            match owners.insert((address, master), name) {
                Some(owner) if owner == name => {
                    return Err(Mistake::at(&path, format!("has {address} twice; keep one")));
                }
                Some(owner) if exclusive => {
                    let message =
                        format!("{address} is also in DC {owner}; a server belongs to one DC");
                    return Err(Mistake::at(&path, message));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
