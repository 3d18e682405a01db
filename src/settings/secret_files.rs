//! `KEY_file` in place of a key that holds a secret, as systemd and container platforms hand them over.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use eyrie_shared::settings::{overridden_key, read_text};
use toml::{Table, Value};

/// These hold one item a line. A line that starts with `# ` is a comment.
const LISTS: [&str; 2] = ["master_secrets", "secrets"];
const TEXTS: [&str; 11] = [
    "sync_secret",
    "admin_token",
    "viewer_token",
    "client_secret",
    "app_secret",
    "url",
    "database_url",
    "redis_url",
    "push_webhook_url",
    "push_webhook_secret",
    "sync_metrics_secret",
];

/// Whether a secret stands in the settings themselves.
pub fn has_secret(table: &Table) -> bool {
    table.iter().any(|(key, value)| match value {
        Value::Table(section) => has_secret(section),
        Value::Array(items) if items.iter().any(Value::is_table) => {
            items.iter().filter_map(Value::as_table).any(has_secret)
        }
        // A URL is one only with credentials.
        _ if key.ends_with("url") => {
            value.as_str().is_some_and(|url| url.contains('@') || url.contains("password="))
        }
        _ => key == "master_secret" || LISTS.iter().chain(&TEXTS).any(|secret| secret == key),
    })
}

pub fn read_into_table(table: &mut Table, folder: &Path, files: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    for key in LISTS.into_iter().chain(TEXTS) {
        if let Some(file) = table.remove(&format!("{key}_file")) {
            ensure!(!table.contains_key(key), "give `{key}` or `{key}_file`, not both");
            table.insert(key.to_owned(), read(key, &folder.join(file.as_str().unwrap_or_default()), files)?);
        }
    }
    for (_, value) in table.iter_mut() {
        let sections = match value {
            Value::Array(items) => &mut items[..],
            other => std::slice::from_mut(other),
        };
        sections
            .iter_mut()
            .filter_map(Value::as_table_mut)
            .try_for_each(|section| read_into_table(section, folder, files))?;
    }
    Ok(())
}

pub fn read_into_environment(
    environment: &[(String, String)],
    folder: &Path,
    files: &mut Vec<PathBuf>,
) -> anyhow::Result<Vec<(String, String)>> {
    let resolve = |(name, value): &(String, String)| {
        let plain = name.strip_suffix("_FILE").unwrap_or_default();
        let key = overridden_key(plain)
            .and_then(|key| LISTS.into_iter().chain(TEXTS).find(|known| key.ends_with(&format!(".{known}"))));
        let Some(key) = key else { return Ok((name.clone(), value.clone())) };
        let content = read(key, &folder.join(value), files)?;
        Ok((plain.to_owned(), content.as_str().map_or_else(|| content.to_string(), str::to_owned)))
    };
    environment.iter().map(resolve).collect()
}

/// Adds `file` to `files`.
fn read(key: &str, file: &Path, files: &mut Vec<PathBuf>) -> anyhow::Result<Value> {
    files.push(file.to_owned());
    let text = read_text(file)?;
    Ok(if LISTS.contains(&key) {
        let lines =
            text.lines().map(str::trim).filter(|line| !matches!(*line, "" | "#") && !line.starts_with("# "));
        lines.collect::<Vec<_>>().into()
    } else if key.starts_with("sync_") {
        // Mozilla's servers hold these too, and count spaces as a part of them.
        text.into()
    } else {
        text.trim().into()
    })
}
