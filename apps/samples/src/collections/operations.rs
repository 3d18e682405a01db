//! What a user's requests do in the commons.

use eyrie_app_common::Quotas;
use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Connection, Error, Idempotency, Uid};
use serde::{Deserialize, Serialize};

use super::content::{Collection, Content, Update};
use super::store::{self, Counter, Order};
use super::subscriptions;

const MAX_PAGE_SIZE: u64 = 100;
/// The database reads one index entry for each skipped collection, so the offset is limited.
pub(super) const MAX_OFFSET: u64 = 10_000;

#[derive(Serialize, Deserialize)]
pub(super) struct Read {
    pub uid: Uid,
    pub wanted: Wanted,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Wanted {
    Own,
    One(String),
    Page { order: Order, category: String, offset: u64, size: u64 },
}

#[derive(Serialize, Deserialize)]
pub(super) struct ListSubscriptions(pub Uid);

#[derive(Serialize, Deserialize)]
pub(super) struct Publish {
    pub uid: Uid,
    pub content: Content,
    pub request: Idempotency,
    pub quotas: Quotas,
}

/// Changes one collection, or a user's subscription to it.
#[derive(Serialize, Deserialize)]
pub(super) struct Change {
    pub uid: Uid,
    pub id: String,
    pub action: Action,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Action {
    Update(Update, Quotas),
    Delete,
    Count(Counter, Idempotency),
    Subscribe { limit: usize },
    Unsubscribe,
}

/// Removes what a user added while they were being deleted.
#[derive(Serialize, Deserialize)]
pub(super) struct Forget(pub Uid);

impl Operation for Read {
    const NAME: &'static str = "read-collections";
    type Reply = Vec<Collection>;

    fn user(&self) -> Option<Uid> {
        Some(self.uid)
    }

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        match &self.wanted {
            Wanted::Own => store::own(commons, self.uid),
            Wanted::One(id) => Ok(vec![store::get(commons, self.uid, id)?]),
            Wanted::Page { order, category, offset, size } => store::page(
                commons,
                self.uid,
                *order,
                category,
                MAX_OFFSET.min(*offset) as i64,
                MAX_PAGE_SIZE.min(*size) as i64,
            ),
        }
    }
}

impl Operation for ListSubscriptions {
    const NAME: &'static str = "list-subscriptions";
    type Reply = Vec<String>;

    fn user(&self) -> Option<Uid> {
        Some(self.0)
    }

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        Ok(subscriptions::of_user(commons, self.0)?)
    }
}

impl Operation for Publish {
    const NAME: &'static str = "publish-collection";
    const WRITES: bool = true;
    /// Its public identifier.
    type Reply = String;

    fn user(&self) -> Option<Uid> {
        Some(self.uid)
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<String, Error> {
        self.content.check()?;
        store::lock_member(commons, self.uid)?;
        store::publish(commons, self.uid, &self.content, self.request.digest(), &self.quotas, caller.now)
    }
}

impl Operation for Change {
    const NAME: &'static str = "change-collection";
    const WRITES: bool = true;
    /// How many packages were added, and how many removed.
    type Reply = (usize, usize);

    fn user(&self) -> Option<Uid> {
        Some(self.uid)
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Self::Reply, Error> {
        let (uid, id) = (self.uid, &self.id);
        match &self.action {
            Action::Update(update, quotas) => {
                return store::update(commons, uid, id, update, quotas, caller.now);
            }
            Action::Delete => store::delete(commons, uid, id)?,
            Action::Count(counter, request) => {
                request.once(commons, uid, |conn| store::count(conn, id, *counter))?
            }
            Action::Subscribe { limit } => subscriptions::add(commons, uid, id, *limit)?,
            Action::Unsubscribe => subscriptions::remove(commons, uid, id)?,
        }
        Ok((0, 0))
    }
}

impl Operation for Forget {
    const NAME: &'static str = "forget-collections";
    const WRITES: bool = true;
    type Reply = ();

    fn concerns(&self) -> Vec<Uid> {
        vec![self.0]
    }

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<(), Error> {
        if caller.may_erase(self.0) { Ok(store::erase(commons, self.0)?) } else { Ok(()) }
    }
}
