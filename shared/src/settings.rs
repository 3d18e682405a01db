//! Reading settings: a TOML file, overridden by `EYRIE_SECTION__KEY` variables.

use std::path::Path;

use config::{Config, ConfigError};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{BaseUrl, Secret};

pub const MIN_SECRET_CHARACTERS: usize = 32;

/// A message that names the setting and the cure. It never holds a secret's value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub String);

/// Parses TOML. The parser's own message would quote the line, which may hold a secret.
pub fn parse_toml(text: &str) -> Result<toml::Table, SettingsError> {
    text.parse().map_err(|error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        let cause = text.lines().nth(line - 1).and_then(usual_slip).unwrap_or(error.message().trim());
        SettingsError(format!("line {line} is not valid TOML: {cause}"))
    })
}

/// What is wrong with a line of TOML, if it is a slip that the parser's message would not make plain.
fn usual_slip(line: &str) -> Option<&'static str> {
    let value =
        line.split_once('=').map_or("", |(_, value)| value.split('#').next().unwrap_or_default().trim());
    Some(match &*value.to_lowercase() {
        _ if line.contains(['“', '”', '‘', '’']) => "it has curly quotes; type straight ones",
        _ if line.contains('\u{a0}') => "it has a non-breaking space; type an ordinary one",
        "yes" | "no" | "on" | "off" => "write `true` or `false`",
        "true" | "false" if value.contains(char::is_uppercase) => "write `true` or `false`, in lower case",
        _ if value.starts_with('"') && value.contains('\\') => {
            "put text that has a backslash in 'single quotes'"
        }
        _ => return None,
    })
}

/// Reads `table` into settings, after applying the overrides among the variables of `environment`.
pub fn resolve<T: DeserializeOwned>(
    table: &toml::Table,
    environment: &[(String, String)],
) -> Result<T, SettingsError> {
    let mut builder = Config::builder();
    for (key, value) in table {
        builder = builder.set_default(key, config_value(value)).map_err(|_| unknown(key, &[]))?;
    }
    for (name, value) in environment {
        if let Some(key) = overridden_key(name) {
            builder = builder.set_override(&key, tidy(&key, value)).map_err(|_| unknown(name, &[]))?;
        }
    }
    deserialize(builder.build().map_err(|error| SettingsError(error.to_string()))?)
}

/// The key that a variable overrides: `EYRIE_IDENTITY__0__NAME` is `identity[0].name`.
pub fn overridden_key(variable: &str) -> Option<String> {
    let (section, rest) = variable.strip_prefix("EYRIE_")?.split_once("__")?;
    let key = rest.split("__").fold(section.to_owned(), |key, part| match part.parse::<u8>() {
        Ok(index) => format!("{key}[{index}]"),
        Err(_) => format!("{key}.{part}"),
    });
    Some(key.to_lowercase())
}

/// Reads a text file as editors save it: UTF-8, or UTF-16 with its byte-order mark.
pub fn read_text(path: &Path) -> Result<String, SettingsError> {
    let fail = |why: &dyn std::fmt::Display| SettingsError(format!("cannot read {}: {why}", path.display()));
    let bytes = std::fs::read(path).map_err(|error| fail(&error))?;
    match encoding_rs::UTF_8.decode(&bytes) {
        (text, _, false) if !text.contains('\0') => Ok(text.into_owned()),
        _ => Err(fail(&"it is not text in UTF-8; save it as UTF-8")),
    }
}

/// Refuses a secret of ours that could be guessed.
pub fn check_secret(key: &str, secret: &Secret) -> Result<(), SettingsError> {
    if secret.expose().chars().count() < MIN_SECRET_CHARACTERS {
        return Err(SettingsError(format!(
            "`{key}` is shorter than {MIN_SECRET_CHARACTERS} characters; make one with `openssl rand -hex 32`"
        )));
    }
    refuse_placeholder(key, secret)
}

/// Refuses a secret that was copied from an example and never replaced.
pub fn refuse_placeholder(key: &str, secret: &Secret) -> Result<(), SettingsError> {
    const MARKS: [&str; 10] = [
        "changeme",
        "changethis",
        "replaceme",
        "replacethis",
        "replacewith",
        "placeholder",
        "yoursecret",
        "secrethere",
        "keyhere",
        "…",
    ];
    let words = secret.expose().to_lowercase().replace(['-', '_', ' '], "");
    if MARKS.iter().any(|mark| words.contains(mark)) {
        return Err(SettingsError(format!(
            "`{key}` is a placeholder; make a real one with `openssl rand -hex 32`"
        )));
    }
    Ok(())
}

/// A role's `public_url`, or else the address that it listens on.
pub fn url_of(section: &str, public_url: Option<&BaseUrl>, listen: &str) -> Result<BaseUrl, SettingsError> {
    let listen = listen.trim().replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:");
    let url = public_url.cloned().map_or_else(|| format!("http://{listen}").parse(), Ok);
    url.map_err(|_| SettingsError(format!("`{section}.listen` must be HOST:PORT")))
}

/// Deserializes a list, which a variable writes as `["a", "b"]`, as `a,b` or one item a line.
pub fn list<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned,
{
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of strings")]
    enum Written {
        Items(Vec<String>),
        Text(String),
    }

    let items = match Written::deserialize(deserializer)? {
        Written::Items(items) => items,
        Written::Text(text) if text.trim_start().starts_with('[') => {
            let array = text.trim().parse::<toml::Value>().ok().and_then(|array| array.try_into().ok());
            array.ok_or_else(|| de::Error::custom("expected a list of quoted strings"))?
        }
        Written::Text(text) => {
            let items = text.split([',', '\n']).map(str::trim);
            items.filter(|item| !item.is_empty()).map(str::to_owned).collect()
        }
    };
    items.into_iter().map(|item| T::deserialize(de::value::StringDeserializer::new(item))).collect()
}

/// Deserializes one section whose keys are shared out between two structs. `#[serde(flatten)]`
/// would accept unknown keys, and would not read a variable's text as a number.
pub fn split_section<'de, D, A, B>(deserializer: D) -> Result<(A, B), D::Error>
where
    D: Deserializer<'de>,
    A: DeserializeOwned + Serialize + Default,
    B: DeserializeOwned + Serialize + Default,
{
    let (first_keys, second_keys) = (keys_of::<A>(), keys_of::<B>());
    let section = config::Map::<String, config::Value>::deserialize(deserializer)?;
    let known = [&first_keys[..], &second_keys].concat();
    if let Some(typo) = section.keys().find(|key| !known.contains(key)) {
        let known = known.join("`, `");
        return Err(de::Error::custom(format!("unknown field `{typo}`, expected one of `{known}`")));
    }
    let (first, second): (config::Map<_, _>, config::Map<_, _>) =
        section.into_iter().partition(|(key, _)| first_keys.contains(key));
    let both = || Ok((deserialize(config::Value::from(first))?, deserialize(config::Value::from(second))?));
    both().map_err(|error: SettingsError| de::Error::custom(error))
}

fn keys_of<T: Serialize + Default>() -> Vec<String> {
    let defaults = serde_json::to_value(T::default()).unwrap_or_default();
    defaults.as_object().into_iter().flat_map(|members| members.keys().cloned()).collect()
}

/// The value of a key that takes one of a few words may be written in any case.
fn tidy(key: &str, text: &str) -> String {
    match key.rsplit('.').next() {
        Some("kind" | "service" | "format") => text.trim().to_lowercase(),
        _ => text.to_owned(),
    }
}

fn config_value(value: &toml::Value) -> config::Value {
    match value {
        toml::Value::String(text) => text.as_str().into(),
        toml::Value::Integer(number) => (*number).into(),
        toml::Value::Float(number) => (*number).into(),
        toml::Value::Boolean(flag) => (*flag).into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.iter().map(config_value).collect::<Vec<_>>().into(),
        toml::Value::Table(table) => {
            let entry = |key, value: &toml::Value| {
                value.as_str().map_or_else(|| config_value(value), |text| tidy(key, text).into())
            };
            let entries = table.iter().map(|(key, value)| (key.clone(), entry(key, value)));
            entries.collect::<config::Map<_, _>>().into()
        }
    }
}

fn deserialize<'de, T: DeserializeOwned>(
    from: impl Deserializer<'de, Error = ConfigError>,
) -> Result<T, SettingsError> {
    serde_path_to_error::deserialize(from)
        .map_err(|error| explain(error.path().to_string().trim_matches('.'), error.inner()))
}

fn explain(key: &str, error: &ConfigError) -> SettingsError {
    let message = match error {
        ConfigError::At { error, .. } => return explain(key, error),
        ConfigError::Type { expected, .. } => format!("expected {expected}"),
        ConfigError::NotFound(missing) => {
            let name = format!("{key}.{}", missing.rsplit(['.', ']']).next().unwrap_or_default());
            return SettingsError(format!("the setting `{}` is missing", name.trim_start_matches('.')));
        }
        other => other.to_string(),
    };
    // serde quotes a value of the wrong type, and it may be a secret.
    let message =
        match message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid type: string")) {
            Some((_, expected)) => {
                format!("expected {}", if expected.starts_with("struct") { "a section" } else { expected })
            }
            None => message,
        };

    let message = match &*message {
        "invalid type: map, expected a sequence" => {
            format!("there may be several, so write it as [[{key}]]")
        }
        text if text.starts_with("enum Service ") => "the services are app-1.0 and sync-1.5".to_owned(),
        text if text.starts_with("enum ") => {
            "that is none of its values, which docs/settings.md lists".to_owned()
        }
        _ => message,
    };
    if message.starts_with("unknown field") {
        // serde writes: unknown field `typo`, expected one of `a`, `b`
        let names: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
        if let [typo, known @ ..] = &names[..] {
            return unknown(
                format!("{}.{typo}", key.strip_suffix(typo).unwrap_or(key).trim_end_matches('.'))
                    .trim_start_matches('.'),
                known,
            );
        }
    }
    SettingsError(if key.is_empty() { message } else { format!("`{key}`: {message}") })
}

fn unknown(key: &str, known: &[&str]) -> SettingsError {
    let typo = key.rsplit('.').next().unwrap_or(key).to_lowercase();
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&typo, name);
    let hint = match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(name) if likeness(name) >= 0.6 || name.contains(&typo) => format!("; did you mean `{name}`?"),
        Some(_) => "; is it under the right [section]? docs/settings.md lists them all".to_owned(),
        None => String::new(),
    };
    SettingsError(format!("unknown setting `{key}`{hint}"))
}
