//! The settings of Mozilla's server, its `SYNC_*` variables and its file, translated into ours.

use std::collections::BTreeMap;

use anyhow::{bail, ensure};
use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::settings::url_of;
use serde_json::{Map, Value, json};

/// Keys that only Mozilla's file has.
const TELLTALES: [&str; 7] = [
    "master_secret",
    "host",
    "port",
    "human_logs",
    "syncstorage",
    "tokenserver.database_url",
    "tokenserver.enabled",
];

const STORAGE_LIMITS: [&str; 8] = [
    "max_post_records",
    "max_post_bytes",
    "max_record_payload_bytes",
    "max_request_bytes",
    "max_total_records",
    "max_total_bytes",
    "max_quota_limit",
    "collections",
];

/// Gives our settings, and warnings. `file` is ours already, unless it has one of Mozilla's keys,
/// or is empty beside `SYNC_*` variables.
pub fn translate_if_theirs(
    file: toml::Table,
    environment: &[(String, String)],
) -> anyhow::Result<(toml::Table, Vec<String>)> {
    let mut theirs = Theirs::default();
    theirs.add_table("", &file);
    let under = |key: &str, telltale: &str| {
        key.strip_prefix(telltale).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    let file_is_theirs = !file.contains_key("directory")
        && theirs.0.keys().any(|key| TELLTALES.iter().any(|telltale| under(key, telltale)));
    let variables: Vec<_> =
        environment.iter().filter_map(|(name, value)| Some((name.strip_prefix("SYNC_")?, value))).collect();
    let names_a_server = variables.iter().any(|(name, _)| {
        *name == "MASTER_SECRET" || name.starts_with("TOKENSERVER__") || name.starts_with("SYNCSTORAGE__")
    });
    if !(file_is_theirs || (file.is_empty() && names_a_server)) {
        let warning = names_a_server
            .then(|| "the SYNC_* variables are ignored, since the settings file is Eyrie's own".to_owned());
        return Ok((file, warning.into_iter().collect()));
    }
    for (name, value) in variables {
        theirs.0.insert(name.to_lowercase().replace("__", "."), value.clone());
    }
    let ours = toml::Table::try_from(without_nulls(theirs.translate()?))?;
    let unused = |key: &String| {
        format!(
            "`{key}` (SYNC_{}) is a setting that Eyrie does not use",
            key.to_uppercase().replace('.', "__")
        )
    };
    Ok((ours, theirs.0.keys().map(unused).collect()))
}

/// Their values by dotted key. Each is taken out as it is translated, which leaves the unused.
#[derive(Default)]
struct Theirs(BTreeMap<String, String>);

/// The settings that both the token server and the storage take.
struct Common {
    listen: String,
    secret: Option<String>,
    cors_origins: Option<String>,
    node_url: Option<String>,
}

impl Theirs {
    fn translate(&mut self) -> anyhow::Result<Value> {
        let host = self.or("host", "127.0.0.1");
        let host = if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host };
        let common = Common {
            listen: format!("{host}:{}", self.or("port", "8000")),
            secret: self.take("master_secret"),
            cors_origins: self.take("cors_allowed_origin"),
            node_url: self.take("tokenserver.init_node_url"),
        };
        let (tokens_url, tokens_enabled) =
            (self.take("tokenserver.database_url"), self.flag("tokenserver.enabled")?);
        let storage = self.storage(&common, tokens_url.is_some())?;
        let mut ours = match tokens_url {
            Some(url) => self.token_server(&url, &common)?,
            None if storage.is_some() && tokens_enabled != Some(true) => json!({}),
            None => bail!("SYNC_TOKENSERVER__DATABASE_URL is missing"),
        };
        if let Some((node, sync)) = storage {
            // One setting serves both stores, so the storage's counts only where the token server has none.
            for (key, theirs) in [
                ("pool_size", "syncstorage.database_pool_max_size"),
                ("timeout", "syncstorage.database_pool_connection_timeout"),
            ] {
                if ours["database"][key].is_null() && node["open_on_demand"] == false {
                    ours["database"][key] = self.take(theirs).into();
                }
            }
            (ours["node"], ours["sync"]) = (node, sync);
        }
        ours["log"] = json!({"format": if self.flag("human_logs")? == Some(true) { "text" } else { "json" }});
        Ok(ours)
    }

    /// The sections `[node]` and `[sync]`, if this process serves storage.
    fn storage(&mut self, common: &Common, serves_tokens: bool) -> anyhow::Result<Option<(Value, Value)>> {
        const URL: &str = "syncstorage.database_url";
        let enabled = self.flag("syncstorage.enabled")?;
        // Its name in Mozilla's older releases.
        if !self.0.contains_key(URL)
            && let Some(url) = self.take("database_url")
        {
            self.0.insert(URL.to_owned(), url);
        }
        // With the flag unset, the storage may be another server's, whose variables this one was given too.
        let on_demand = enabled.is_none() && serves_tokens;
        let url = self.0.get(URL).filter(|url| !url.is_empty()).map(|url| url.parse::<DatabaseUrl>());
        match (enabled, url) {
            (Some(false), _) | (None, None) => return Ok(None),
            // A kind of database that this build cannot open is no slip of the keyboard.
            (_, Some(Err(why)))
                if on_demand
                    && (self.0[URL].starts_with("spanner://") || why.starts_with("this build has no")) =>
            {
                return Ok(None);
            }
            (_, Some(Err(why))) => bail!("SYNC_SYNCSTORAGE__DATABASE_URL: {why}"),
            (_, None) => {
                bail!("SYNC_SYNCSTORAGE__ENABLED is on, and SYNC_SYNCSTORAGE__DATABASE_URL is missing")
            }
            (_, Some(Ok(_))) => {}
        }
        ensure!(common.secret.is_some(), "SYNC_MASTER_SECRET is missing");
        let node = json!({
            "service": "sync-1.5",
            "listen": common.listen,
            "public_url": common.node_url.clone().map_or_else(|| url_of("node", None, &common.listen).map(|url| url.to_string()), Ok)?,
            "database_url": self.take(URL),
            "sync_secret": common.secret,
            "cors_origins": common.cors_origins,
            "open_on_demand": on_demand,
        });
        let quota = [self.flag("syncstorage.enable_quota")?, self.flag("syncstorage.enforce_quota")?];
        let mut sync = json!({"enforce_quota": quota == [Some(true); 2]});
        for limit in STORAGE_LIMITS {
            sync[limit] =
                self.take(&format!("syncstorage.limits.{limit}")).filter(|value| value != "0").into();
        }
        Ok(Some((node, sync)))
    }

    fn token_server(&mut self, url: &str, common: &Common) -> anyhow::Result<Value> {
        // Eyrie always keeps its own tables up to date.
        self.flag("tokenserver.run_migrations")?;
        let update_timeout = self.take("tokenserver.database_request_timeout");
        // Ours bounds a whole query, so it must not cut in before theirs for an update would.
        let seconds = |text: &Option<String>| text.as_ref().and_then(|text| text.parse::<u16>().ok());
        let wait = self.take("tokenserver.database_pool_connection_timeout");
        let timeout = match seconds(&update_timeout) {
            Some(update) if update >= seconds(&wait).unwrap_or(5) => {
                Some(update.saturating_add(1).to_string())
            }
            _ => wait,
        };
        Ok(json!({
            "directory": {
                "url": url,
                "sync_secret": common.secret,
                "sync_release_rate": self.take("tokenserver.node_capacity_release_rate"),
                "sync_spanner_node_id": self.take("tokenserver.spanner_node_id"),
            },
            "tokenserver": {
                "listen": common.listen,
                "token_duration": self.take("tokenserver.token_duration"),
                "allow_new_users": self.flag("tokenserver.allow_new_users")?,
                "cors_origins": common.cors_origins,
                "sync_node_type": self.or("tokenserver.node_type", "spanner").to_lowercase(),
                "sync_metrics_secret": self.or("tokenserver.fxa_metrics_hash_secret", "secret"),
                "sync_update_timeout": update_timeout,
                "sync_node_url": common.node_url,
                "sync_node_capacity": self.take("tokenserver.init_node_capacity"),
            },
            "identity": [self.provider()?],
            "database": {"pool_size": self.take("tokenserver.database_pool_max_size"), "timeout": timeout},
        }))
    }

    fn provider(&mut self) -> anyhow::Result<Value> {
        let keys: Vec<Value> =
            ["primary", "secondary"].into_iter().filter_map(|rank| self.jwk(rank)).collect();
        Ok(without_nulls(json!({
            "name": "mozilla",
            "kind": "mozilla",
            "oauth_server_url": self.or("tokenserver.fxa_oauth_server_url", "https://oauth.stage.mozaws.net"),
            "email_domain": self.or("tokenserver.fxa_email_domain", "api-accounts.stage.mozaws.net"),
            "request_timeout": self.or("tokenserver.fxa_oauth_request_timeout", "10"),
            "keys": keys,
            "webhook": self.flag("tokenserver.fxa_webhook_enabled")?,
            "webhook_dry_run": self.flag("tokenserver.fxa_webhook_metrics_only")?,
            "webhook_client_id": self.take("tokenserver.fxa_webhook_set_client_id"),
            "webhook_issuer": self.take("tokenserver.fxa_webhook_set_issuer"),
        })))
    }

    fn jwk(&mut self, rank: &str) -> Option<Value> {
        let members = ["kty", "alg", "kid", "use", "n", "e", "fxa_created_at"].into_iter();
        let mut take = |member: &str| {
            Some((
                member.to_owned(),
                self.take(&format!("tokenserver.fxa_oauth_{rank}_jwk.{member}"))?.into(),
            ))
        };
        let jwk: Map<String, Value> = members.filter_map(&mut take).collect();
        (!jwk.is_empty()).then(|| jwk.into())
    }

    fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key).filter(|value| !value.is_empty())
    }

    fn or(&mut self, key: &str, default: &str) -> String {
        self.take(key).unwrap_or_else(|| default.to_owned())
    }

    fn flag(&mut self, key: &str) -> anyhow::Result<Option<bool>> {
        let read = |value: String| match value.trim().to_lowercase().as_str() {
            "true" | "1" | "on" | "yes" => Ok(true),
            "false" | "0" | "off" | "no" => Ok(false),
            _ => bail!("`{key}` must be true or false"),
        };
        self.take(key).map(read).transpose()
    }

    fn add_table(&mut self, prefix: &str, table: &toml::Table) {
        for (key, value) in table {
            let key = format!("{prefix}{}", key.to_lowercase());
            match value {
                toml::Value::Table(inner) => self.add_table(&format!("{key}."), inner),
                toml::Value::String(text) => drop(self.0.insert(key, text.clone())),
                other => drop(self.0.insert(key, other.to_string())),
            }
        }
    }
}

/// TOML has no null: a key that is not set is left out.
fn without_nulls(value: Value) -> Value {
    let Value::Object(members) = value else { return value };
    members
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| (key, without_nulls(value)))
        .collect()
}
