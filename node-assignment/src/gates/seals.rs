//! Seals: what the directory knows of a user, encrypted, for their shards to keep.
//!
//! A shard can neither read nor forge one, and can only show an old one again. The JSON inside is a stored
//! format, so add fields with defaults, and never rename one.

use std::collections::HashMap;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, password_changes, services, shards, users};
use eyrie_shared::db::{Cached, Connection};
use eyrie_shared::gate::Reason;
use eyrie_shared::{Uid, keys, on_backend};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::settings::DirectorySettings;
use crate::store::unindexed;

/// Each field is the column of `eyrie_accounts` of that name.
#[derive(Clone, Debug, Default, PartialEq, Queryable, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Seal {
    pub id: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub epoch: i64,
    #[serde(skip_serializing_if = "is_default")]
    #[diesel(deserialize_as = i32)]
    pub reason: Reason,
    #[serde(skip_serializing_if = "is_default")]
    pub blocked: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub block_changed_at: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub deleted: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub placement: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub arrival: i64,
    pub home: Option<String>,
    /// The id of the shard at `home`, since a URL can change.
    pub shard: Option<String>,
    /// Only the shard at `home` is told, so that a deletion leaves no name anywhere.
    pub owner: Option<Owner>,
}

/// The user's row in `users`, and what else belongs to the person.
#[derive(Clone, Debug, Default, PartialEq, Queryable, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Owner {
    pub service: Option<String>,
    pub email: String,
    #[serde(skip_serializing_if = "is_default")]
    pub generation: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub keys_changed_at: Option<i64>,
    #[serde(skip_serializing_if = "is_default")]
    pub client_state: String,
    pub created_at: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub replaced_at: Option<i64>,
    #[serde(skip_serializing_if = "is_default")]
    pub device: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub password_changed_at: Option<i64>,
}

/// The keys of each of the directory's secrets, the current one first.
pub(crate) struct SealKeys(Vec<RandomizedNonceKey>);

impl Seal {
    /// What the directory knows now of those of `uids` who have an account.
    pub fn of_each(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, Self>> {
        let owner = (
            services::service.nullable(),
            users::email,
            users::generation,
            users::keys_changed_at,
            users::client_state,
            users::created_at,
            users::replaced_at,
            accounts::device,
            password_changes::changed_at.nullable(),
        );
        let seal = (
            accounts::id,
            accounts::epoch,
            accounts::reason,
            accounts::blocked,
            accounts::block_changed_at,
            accounts::deleted,
            accounts::placement,
            accounts::arrival,
            accounts::home,
            shards::id.nullable(),
            owner.nullable(),
        );
        let theirs = accounts::table
            .left_join(users::table.on(users::uid.eq(unindexed(accounts::uid))))
            .left_join(services::table.on(services::id.eq(crate::service::of_user())))
            .left_join(password_changes::table.on(password_changes::uid.eq(unindexed(accounts::uid))))
            .left_join(shards::table.on(shards::url.nullable().eq(accounts::home)))
            .filter(accounts::uid.eq_any(uids))
            .select((accounts::uid, seal));
        Ok(on_backend!(conn, Cached::for_list(uids.len(), theirs).load::<(Uid, Self)>(conn))?
            .into_iter()
            .collect())
    }

    /// It rises with each change that a shard must not forget.
    pub fn revision(&self) -> i64 {
        self.epoch.saturating_add(self.placement)
    }
}

impl SealKeys {
    pub fn new(settings: &DirectorySettings) -> Self {
        let secrets = settings.own_secrets();
        let key = |secret| {
            RandomizedNonceKey::new(&AES_256_GCM, &keys::derive(secret, None, &[b"eyrie/v1/seal"])).ok()
        };
        Self(secrets.iter().filter_map(key).collect())
    }

    /// `None` if the directory has no secret.
    pub fn seal(&self, uid: Uid, content: &impl Serialize) -> Option<String> {
        let mut bytes = serde_json::to_vec(content).ok()?;
        let nonce = self.0.first()?.seal_in_place_append_tag(bound_to(uid), &mut bytes).ok()?;
        bytes.extend(nonce.as_ref());
        Some(STANDARD_NO_PAD.encode(bytes))
    }

    /// Gives the content if this directory made it for `uid`, and tells whether that was with the current key.
    pub fn open<T: DeserializeOwned>(&self, uid: Uid, text: &str) -> Option<(T, bool)> {
        let bytes = STANDARD_NO_PAD.decode(text).ok()?;
        let (sealed, nonce) = bytes.split_last_chunk::<NONCE_LEN>()?;
        self.0.iter().enumerate().find_map(|(index, key)| {
            let mut buffer = sealed.to_vec();
            let json = key.open_in_place(Nonce::from(nonce), bound_to(uid), &mut buffer).ok()?;
            Some((serde_json::from_slice(json).ok()?, index == 0))
        })
    }
}

fn bound_to(uid: Uid) -> Aad<[u8; 8]> {
    Aad::from(uid.get().to_be_bytes())
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(secrets: &[&str]) -> SealKeys {
        let settings = serde_json::json!({"url": "sqlite://unused.db", "master_secrets": secrets});
        SealKeys::new(&serde_json::from_value(settings).unwrap())
    }

    #[test]
    fn a_seal_opens_only_for_its_uid_under_its_secret_and_unchanged() {
        let owner = Owner { email: "alice@acme".into(), ..Owner::default() };
        let (uid, seal) = (Uid::new(7), Seal { id: 5, blocked: true, owner: Some(owner), ..Seal::default() });
        let text = keys(&["old"]).seal(uid, &seal).unwrap();
        assert_eq!(keys(&["old", "new"]).open(uid, &text), Some((seal.clone(), true)));
        assert_eq!(keys(&["new", "old"]).open(uid, &text), Some((seal, false)));
        assert_eq!(keys(&["new"]).open::<Seal>(uid, &text), None);
        assert_eq!(keys(&["old"]).open::<Seal>(Uid::new(8), &text), None);

        let (keys, bytes) = (keys(&["old"]), STANDARD_NO_PAD.decode(text).unwrap());
        assert!(!String::from_utf8_lossy(&bytes).contains("alice"));
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert_eq!(keys.open::<Seal>(uid, &STANDARD_NO_PAD.encode(changed)), None);
        }
    }
}
