//! Codes with which a machine joins as a node. Each works once, for an hour, for one URL.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::invitations;
use eyrie_shared::db::Connection;
use eyrie_shared::join::{Claim, Offer, PROOF_PATH};
use eyrie_shared::{BaseUrl, PROTOCOL, ShortDigest, outbound, random_hex};
use serde::Serialize;

use super::probes::save_outage;
use super::registry::check_url;
use super::{Kind, NodeChange, Nodes, find, find_with_gates, insert};
use crate::error::DirectoryError;
use crate::service::Service;

const LIFETIME_MS: i64 = 3600 * 1000;
const PROOF_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub struct Invitation {
    /// What to run on the new machine.
    pub command: String,
    pub code: String,
    pub url: BaseUrl,
    pub service: Service,
    /// Unix milliseconds.
    pub expires_at: i64,
}

/// The node that an operator invites.
pub struct Guest {
    pub service: Service,
    pub url: BaseUrl,
    /// For a new node.
    pub capacity: Option<i32>,
    /// It is registered, and needs new settings.
    pub again: bool,
}

/// A stored invitation.
struct Invited {
    url: BaseUrl,
    service: Service,
    capacity: i32,
}

impl Nodes {
    /// It replaces any earlier invitation for that URL. The new machine will call `token_server`.
    pub async fn invite(&self, guest: &Guest, token_server: &BaseUrl) -> Result<Invitation, DirectoryError> {
        let Guest { service, ref url, capacity, again } = *guest;
        check_url(url)?;
        NodeChange { capacity, ..NodeChange::default() }.check()?;
        let capacity = capacity
            .or(again.then_some(0))
            .ok_or_else(|| DirectoryError::Invalid("a new node needs a capacity".into()))?;
        if !self.store.settings.offers(service) {
            return Err(DirectoryError::Invalid(format!(
                "{service} is off, since [directory] has no secret for it"
            )));
        }
        if !token_server.is_confidential() {
            return Err(DirectoryError::Invalid(format!(
                "the code and the node's secret would travel in the clear to {token_server}; the token server needs an https address"
            )));
        }
        if url == token_server && !again {
            return Err(DirectoryError::Invalid(format!("{url} is the token server; name the new machine")));
        }
        let (code, now) = (random_hex::<16>(), self.store.clock.millis());
        let (own_url, digest, expires_at) = (url.to_string(), digest_of(&code), now + LIFETIME_MS);
        let save = move |conn: &mut Connection| {
            match (is_registered(conn, service, &own_url)?, again) {
                (true, false) => {
                    return Err(DirectoryError::Conflict(format!(
                        "{own_url} is already a node; to give it new settings, invite it again (`--again`)"
                    )));
                }
                (false, true) => return Err(DirectoryError::NoSuchNode(own_url.clone(), service)),
                _ => {}
            }
            let void = invitations::url.eq(&own_url).or(invitations::expires_at.le(now));
            diesel::delete(invitations::table.filter(void)).execute(conn)?;
            let row = (
                invitations::digest.eq(&digest),
                invitations::url.eq(&own_url),
                invitations::service.eq(service.name()),
                invitations::capacity.eq(capacity),
                invitations::expires_at.eq(expires_at),
            );
            Ok(diesel::insert_into(invitations::table).values(row).execute(conn)?)
        };
        self.store.change(save).await?;
        Ok(Invitation {
            command: format!("eyrie join {token_server} {code}"),
            code,
            url: url.clone(),
            service,
            expires_at,
        })
    }

    pub async fn offer(&self, code: &str) -> Result<Offer, DirectoryError> {
        let (digest, now) = (digest_of(code), self.store.clock.millis());
        let read = move |conn: &mut Connection| {
            let Invited { url, service, .. } = Invited::with(conn, &digest, now)?;
            Ok(Offer {
                protocol: PROTOCOL,
                time: now,
                is_registered: is_registered(conn, service, url.as_str())?,
                url,
                service,
            })
        };
        self.store.read(read).await
    }

    /// Uses the code up and registers the node, if its URL leads to the machine that has the code.
    pub async fn accept(&self, Claim { code, proof }: &Claim) -> Result<Offer, DirectoryError> {
        let offer = self.offer(code).await?;
        let unreached = |why| {
            DirectoryError::Conflict(format!(
                "the token server does not reach this machine at {}: {why}",
                offer.url
            ))
        };
        self.check_proof(&offer.url, proof).await.map_err(unreached)?;
        let (digest, now) = (digest_of(code), self.store.clock.millis());
        let register = move |conn: &mut Connection| {
            let Invited { url, service, capacity } = Invited::with(conn, &digest, now)?;
            diesel::delete(invitations::table.find(&digest)).execute(conn)?;
            if !is_registered(conn, service, url.as_str())? {
                let columns =
                    NodeChange { capacity: Some(capacity), kind: Some(Kind::Eyrie), ..NodeChange::default() };
                let node = insert(conn, service, url.as_str(), columns)?;
                save_outage(conn, node.id, Some(&format!("{url} has joined, and waits to be started")), now)?;
            }
            Ok(())
        };
        self.store.change(register).await.map(|()| offer)
    }

    async fn check_proof(&self, url: &BaseUrl, proof: &str) -> Result<(), String> {
        let reply = self.client.http.get(format!("{url}{PROOF_PATH}")).timeout(PROOF_PATIENCE).send().await;
        let reply = reply.map_err(|error| outbound::describe(&error))?;
        let status = reply.status();
        match outbound::read_limited(reply, 1024).await {
            Ok(body) if status.is_success() && !proof.is_empty() && body == proof.as_bytes() => Ok(()),
            _ => Err(format!("something else answers there, with {status}")),
        }
    }
}

impl Invited {
    fn with(conn: &mut Connection, digest: &str, now: i64) -> Result<Self, DirectoryError> {
        let live = invitations::table.find(digest).filter(invitations::expires_at.gt(now));
        let row = live.select((invitations::url, invitations::service, invitations::capacity));
        let parse = |(url, service, capacity): (String, String, i32)| {
            Some(Self { url: url.parse().ok()?, service: service.parse().ok()?, capacity })
        };
        row.get_result(conn).optional()?.and_then(parse).ok_or(DirectoryError::NoSuchInvitation)
    }
}

fn is_registered(conn: &mut Connection, service: Service, url: &str) -> Result<bool, DirectoryError> {
    match find(conn, service, url)?.or(find_with_gates(conn, url)?) {
        Some(node) if node.service() != service => {
            Err(DirectoryError::Conflict(format!("{url} is already a node of another kind")))
        }
        node => Ok(node.is_some()),
    }
}

fn digest_of(code: &str) -> String {
    ShortDigest::of(code.trim().to_lowercase().as_bytes()).to_string()
}
