//! A token server with `assignment_url` asks the assignment server to place its new users.

use std::time::Duration;

use eyrie_shared::{BaseUrl, Secret, gate, keys, outbound};
use reqwest::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Login;
use crate::error::{CallError, DirectoryError};
use crate::service::Service;

/// What the assignment server decided.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Verdict<T> {
    Placed(T),
    NoRoom,
    NewUsersDisabled,
    Blocked,
    InvalidGeneration,
    Recovering(String),
}

impl<T> Verdict<T> {
    pub fn of(outcome: Result<T, DirectoryError>) -> Result<Self, DirectoryError> {
        Ok(match outcome {
            Err(DirectoryError::NoRoom(_)) => Self::NoRoom,
            Err(DirectoryError::NewUsersDisabled) => Self::NewUsersDisabled,
            Err(DirectoryError::Blocked) => Self::Blocked,
            Err(DirectoryError::InvalidGeneration) => Self::InvalidGeneration,
            Err(DirectoryError::Recovering(why)) => Self::Recovering(why),
            outcome => Self::Placed(outcome?),
        })
    }
}

pub(crate) fn placement_path(service: Service) -> String {
    format!("{}{service}", gate::PLACE_PATH)
}

impl Login {
    pub(crate) fn delegating_to(self, url: Option<BaseUrl>) -> Self {
        Self { assignment_url: url, ..self }
    }

    /// The bearer tokens of such requests, the current one first. They come from the directory's
    /// own secrets, so that a token server needs no `admin_token`.
    pub(crate) fn placement_keys(&self) -> Vec<Secret> {
        let secrets = self.store.settings.own_secrets().iter();
        secrets.map(|secret| keys::derive_secret(secret, "eyrie/v1/placement")).collect()
    }

    pub(crate) async fn delegate<T: DeserializeOwned>(
        &self,
        server: &BaseUrl,
        service: Service,
        request: &impl Serialize,
    ) -> Result<T, DirectoryError> {
        let failed = DirectoryError::AssignmentServer;
        let unreachable = |error| failed(CallError::Unreachable(outbound::describe(&error)));
        let key = self.placement_keys().into_iter().next().unwrap_or_else(|| Secret::new(""));
        let call = self
            .nodes
            .client
            .http
            .post(format!("{server}{}", placement_path(service)))
            .bearer_auth(key.expose());
        let reply = call.json(request).timeout(Duration::from_secs(6)).send().await.map_err(unreachable)?;
        if !reply.status().is_success() {
            let hint = match reply.status() {
                StatusCode::NOT_FOUND => "are both of the same release?",
                _ => "do both have the same [directory]?",
            };
            return Err(failed(CallError::Refused(format!("{}; {hint}", reply.status()))));
        }
        match reply.json().await.map_err(unreachable)? {
            Verdict::Placed(placed) => Ok(placed),
            Verdict::NoRoom => Err(DirectoryError::NoRoom(service)),
            Verdict::NewUsersDisabled => Err(DirectoryError::NewUsersDisabled),
            Verdict::Recovering(why) => Err(DirectoryError::Recovering(why)),
            Verdict::Blocked => Err(DirectoryError::Blocked),
            Verdict::InvalidGeneration => Err(DirectoryError::InvalidGeneration),
        }
    }
}
