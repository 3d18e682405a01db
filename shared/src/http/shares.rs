//! Something scarce that users borrow, of which none may hold more than a share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{ApiError, Location};
use crate::{Uid, lock};

type Borrowers = Arc<Mutex<HashMap<Uid, Arc<Semaphore>>>>;

pub struct Shares {
    /// Such as "large downloads".
    what: &'static str,
    all: Arc<Semaphore>,
    share: u32,
    /// Only those who hold something, or wait for it.
    borrowers: Borrowers,
}

/// It is given back when this is dropped.
pub struct Loan {
    permits: [Option<OwnedSemaphorePermit>; 2],
    uid: Uid,
    own: Option<Arc<Semaphore>>,
    borrowers: Borrowers,
}

/// How much a loan counts against the user's share, and how much against the whole.
#[derive(Clone, Copy)]
pub struct Amount {
    pub of_share: u32,
    pub of_all: u32,
}

impl Shares {
    pub fn new(what: &'static str, all: u32, share: u32) -> Self {
        Self { what, all: Arc::new(Semaphore::new(all as usize)), share, borrowers: Arc::default() }
    }

    /// Waits up to `patience`, first behind the user's own requests. More than a share counts as one.
    pub async fn borrow(&self, uid: Uid, amount: Amount, patience: Duration) -> Result<Loan, ApiError> {
        let new_share = || Arc::new(Semaphore::new(self.share as usize));
        let own = Arc::clone(lock(&self.borrowers).entry(uid).or_insert_with(new_share));
        let mut loan = Loan {
            permits: [None, None],
            uid,
            own: Some(Arc::clone(&own)),
            borrowers: Arc::clone(&self.borrowers),
        };
        let wanted =
            [(own, amount.of_share, "this user has"), (Arc::clone(&self.all), amount.of_all, "there are")];
        for (permit, (source, amount, who)) in loan.permits.iter_mut().zip(wanted) {
            let amount = amount.min(self.share);
            *permit = match Arc::clone(&source).try_acquire_many_owned(amount) {
                Ok(permit) => Some(permit),
                Err(_) => tokio::time::timeout(patience, source.acquire_many_owned(amount))
                    .await
                    .ok()
                    .and_then(Result::ok),
            };
            if permit.is_none() {
                let why = format!("{who} too many {} under way; try again", self.what);
                return Err(
                    ApiError::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", why).at(Location::Url, "")
                );
            }
        }
        Ok(loan)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut borrowers = lock(&self.borrowers);
        (self.permits, self.own) = ([None, None], None);
        if borrowers.get(&self.uid).is_some_and(|own| Arc::strong_count(own) == 1) {
            borrowers.remove(&self.uid);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_user_gets_one_share_and_is_forgotten_afterwards() {
        let shares = Shares::new("things", 3, 2);
        let borrow = async |uid| {
            shares.borrow(Uid::new(uid), Amount { of_share: 1, of_all: 1 }, Duration::from_secs(1)).await
        };
        let held = [borrow(1).await, borrow(1).await, borrow(1).await, borrow(17).await, borrow(2).await];
        assert_eq!(held.each_ref().map(Result::is_ok), [true, true, false, true, false]);
        drop(held);
        assert!(lock(&shares.borrowers).is_empty());
    }
}
