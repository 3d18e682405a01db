//! Whose request the current task serves, so that the log can name them.

use std::cell::Cell;

use super::ClientAddress;
use crate::Uid;

tokio::task_local! {
    static REQUESTER: (ClientAddress, Cell<Option<Uid>>);
}

pub(super) fn serving<Work: Future>(
    address: ClientAddress,
    work: Work,
) -> impl Future<Output = Work::Output> {
    REQUESTER.scope((address, Cell::new(None)), work)
}

/// Call it once the request has shown a genuine token or assertion of this user, even one that is then refused.
pub fn note_user(uid: Uid) {
    let _ = REQUESTER.try_with(|(_, user)| user.set(Some(uid)));
}

pub(super) fn current() -> (Option<ClientAddress>, Option<Uid>) {
    REQUESTER.try_with(|(address, user)| (Some(*address), user.get())).unwrap_or_default()
}
