//! What sign-on needs of the directory. The rest of it is the token server's.

use diesel::prelude::*;
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::Reason;

use super::{Admission, DevicePolicy, Login, SignIn};
use crate::error::DirectoryError;
use crate::users::{Account, UserRow, end_sign_ons};

impl Login {
    /// Signs in a user whom a live service token vouches for, unless they no longer exist.
    pub async fn sign_in_again(
        &self,
        uid: Uid,
        device: Option<String>,
        device_policy: DevicePolicy,
    ) -> Result<Option<Admission>, DirectoryError> {
        let record = match self.store.read(move |conn| UserRow::by_uid(conn, uid)).await {
            Err(DirectoryError::NoSuchUser(_)) => return Ok(None),
            record => record?,
        };
        let request = SignIn {
            key: record.email,
            generation: Some(record.generation),
            generation_is_optional: false,
            issued_at: None,
            device,
            allow_new_user: false,
            allow_first_user: false,
            device_policy,
        };
        Ok(Some(self.sign_in(request).await?).filter(|admission| admission.uid == uid))
    }

    /// Ends all of a user's sign-ins and tokens. It does not wait long for their node.
    pub async fn log_out(&self, uid: Uid) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        self.store
            .change(move |conn| match UserRow::by_uid(conn, uid) {
                Err(DirectoryError::NoSuchUser(_)) => Ok(end_sign_ons(conn, uid, now)?),
                record => Ok(record?.settle(conn, now)?.raise_epoch(conn, Reason::Revoked, now)?),
            })
            .await?;
        self.gates.deliver_briefly(uid).await;
        Ok(())
    }
}

/// Whether nothing has ended the user's tokens since they were at `epoch`.
pub fn epoch_is(conn: &mut Connection, uid: Uid, epoch: i64) -> QueryResult<bool> {
    Ok(Account::find(conn, uid)?.is_some_and(|account| account.epoch == epoch && !account.deleted))
}
