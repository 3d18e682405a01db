//! What the edge knows of a visitor, sealed so that their browser can keep it and not read it.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use eyrie_shared::http::ApiError;
use eyrie_shared::pages::{Cookie, CookieLife};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::{Secret, keys};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Edge;

/// Browsers drop larger cookies.
pub(crate) const MAX_COOKIE_BYTES: usize = 4000;

/// A value that travels in a cookie of this name. The name is sealed with it, so that no kind
/// passes for another.
pub(crate) trait Sealed: Serialize + DeserializeOwned {
    const COOKIE: &'static str;

    /// Removes the cookie from the browser.
    fn forget(edge: &Edge, response: &mut Response) {
        Cookie { name: Self::COOKIE, value: "", life: CookieLife::Removed, cross_site: false }
            .set(response, &edge.url);
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Session {
    pub username: Option<String>,
    /// Unlike the name, this tells a page whose unsaved changes it holds.
    pub user_id: Option<String>,
    /// Random. Under `one_device`, this browser is one device.
    pub device: String,
    pub proof: Proof,
    /// The page signed in with a provider's token, so signing out here signs out of nothing else.
    #[serde(default)]
    pub is_local: bool,
    /// The Hawk token in use: id, key, uid and `api_endpoint`.
    pub token: Option<(String, String, i64, String)>,
}

/// What a new Hawk token is fetched with.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Proof {
    #[serde(rename = "ServiceToken")]
    pub service_token: String,
}

impl Sealed for Session {
    const COOKIE: &'static str = "eyrie";
}

pub(crate) struct Sealer(RandomizedNonceKey);

impl Sealer {
    pub fn new(app_secret: &Secret) -> Result<Self, SettingsError> {
        let key = RandomizedNonceKey::new(
            &AES_256_GCM,
            &keys::derive(app_secret, None, &[b"eyrie/v1/edge-cookie"]),
        );
        key.map(Self).map_err(|_| SettingsError("cannot make the cookie key".into()))
    }

    pub fn seal<T: Sealed>(&self, value: &T) -> Result<String, ApiError> {
        let mut bytes = serde_json::to_vec(value).map_err(ApiError::internal)?;
        let nonce =
            self.0.seal_in_place_append_tag(Aad::from(T::COOKIE), &mut bytes).map_err(ApiError::internal)?;
        bytes.extend_from_slice(AsRef::<[u8; NONCE_LEN]>::as_ref(&nonce));
        Ok(URL_SAFE_NO_PAD.encode(bytes))
    }

    pub fn open<T: Sealed>(&self, text: &str) -> Option<T> {
        let mut bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (sealed, nonce) = bytes.split_last_chunk_mut::<NONCE_LEN>()?;
        serde_json::from_slice(
            self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(T::COOKIE), sealed).ok()?,
        )
        .ok()
    }
}
