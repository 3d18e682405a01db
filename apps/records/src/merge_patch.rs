//! JSON merge patch (RFC 7396) on text. The crates for it work on `serde_json::Value`, which
//! rounds large numbers.

use std::borrow::Cow;

use eyrie_node_core::Error;
use indexmap::IndexMap;
use serde_json::value::RawValue;

/// Applies `patch`, which is an object.
pub(super) fn apply(target: &str, patch: &str) -> Result<String, Error> {
    merge(target, patch)
        .map_err(|error| Error::bad_request(format!("a member's name is not valid Unicode: {error}")))
}

/// It recurses as deep as the patch is nested.
fn merge(target: &str, patch: &str) -> serde_json::Result<String> {
    let mut merged: IndexMap<String, Cow<RawValue>> = IndexMap::new();
    if target.starts_with('{') {
        merged.extend(members(target)?.into_iter().map(|(name, value)| (name, Cow::Borrowed(value))));
    }
    let mut removed = std::collections::HashSet::new();
    for (name, change) in members(patch)? {
        if change.get() == "null" {
            removed.insert(name);
        } else if change.get().starts_with('{') {
            let inner = merge(merged.get(&name).map_or("", |value| value.get()), change.get())?;
            merged.insert(name, Cow::Owned(RawValue::from_string(inner)?));
        } else {
            merged.insert(name, Cow::Borrowed(change));
        }
    }
    merged.retain(|name, _| !removed.contains(name));
    serde_json::to_string(&merged)
}

fn members(object: &str) -> serde_json::Result<IndexMap<String, &RawValue>> {
    serde_json::from_str(object)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merges_as_the_rfc_says() {
        for [target, patch, expected] in [
            [r#"{"x":1,"y":2}"#, r#"{"x": null , "z":3}"#, r#"{"y":2,"z":3}"#],
            [r#"{"x": {"p":1,"q":2}}"#, r#"{"x": {"q":null,"r":[null]}}"#, r#"{"x":{"p":1,"r":[null]}}"#],
            [r#"{"x":[1]}"#, r#"{"x":{"p":{"q":null}}}"#, r#"{"x":{"p":{}}}"#],
            [r#"{"x":{"p":1},"n":null}"#, r#"{"x":"s"}"#, r#"{"x":"s","n":null}"#],
            [
                r#"{"big":123456789012345678901234567890}"#,
                r#"{"e":1e400}"#,
                r#"{"big":123456789012345678901234567890,"e":1e400}"#,
            ],
        ] {
            assert_eq!(merge(target, patch).unwrap(), expected);
        }
    }
}
