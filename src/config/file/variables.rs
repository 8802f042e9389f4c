//! `${VAR}`, `${VAR:-default}`, and `$${` for a literal `${`.

/// Messages never repeat `text`, which may be a password.
pub fn expand(text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let malformed = || "has a `${` that starts no ${VARIABLE}; write `$${` to mean it literally";
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or_else(malformed)?;
        let (name, default) = match reference.split_once(":-") {
            Some((name, default)) => (name, Some(default)),
            None => (reference, None),
        };
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(malformed().into());
        }
        let value = lookup(name).filter(|value| !value.is_empty() || default.is_none());
        expanded.push_str(value.as_deref().or(default).ok_or_else(|| {
            format!(
                "the environment variable {name} is not set; set it, or write ${{{name}:-default}}"
            )
        })?);
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lookup(name: &str) -> Option<String> {
        (name == "SET").then(|| "a: #b ${SET}".into())
    }

    #[test]
    fn values_are_inserted_as_they_are() {
        for (text, expanded) in [
            ("<${SET}>", "<a: #b ${SET}>"),
            ("${UNSET:-x}:${UNSET:-}1", "x:1"),
            ("pa$$w$rd", "pa$$w$rd"),
            ("$${SET}", "${SET}"),
        ] {
            assert_eq!(expand(text, lookup).unwrap(), expanded);
        }
    }

    #[test]
    fn errors_name_the_variable_but_not_the_value() {
        assert!(
            expand("${UNSET}", lookup)
                .unwrap_err()
                .contains("UNSET is not set")
        );
        assert!(!expand("hunter2${", lookup).unwrap_err().contains("hunter2"));
    }
}
