//! The registered nodes.

use diesel::prelude::*;
use eyrie_migrations::directory::{
    jobs, leftovers, moves, node_sizes, nodes, outages, outbox, own_sync_nodes, removed_nodes, services,
    shards, users,
};
use eyrie_shared::BaseUrl;
use eyrie_shared::db::{Connection, Space};
use serde::{Deserialize, Serialize};

use super::probes::save_outage;
use super::{Kind, Nodes, kinds, sizes};
use crate::error::DirectoryError;
use crate::service::{self, Service};

/// The width of `nodes.node`.
pub const MAX_URL_CHARACTERS: usize = 64;

/// A node, as an operator sees it.
#[derive(Clone, Debug, Serialize)]
pub struct NodeInfo {
    pub url: String,
    pub service: String,
    pub kind: Kind,
    pub capacity: i32,
    /// The stored load: the users who live here, and those on their way in.
    pub users: i32,
    pub available: i32,
    pub downed: bool,
    pub backoff: bool,
    /// A drain of it is running.
    pub draining: bool,
    /// False while the node fails its probes.
    pub healthy: bool,
    /// Why it fails them.
    pub problem: Option<String>,
    pub id: i64,
    /// The size of its shard, as last measured.
    pub stored_bytes: Option<i64>,
    /// What was left of its disk then, if the shard is a file.
    pub free_bytes: Option<i64>,
}

impl NodeInfo {
    pub fn takes_new_users(&self) -> bool {
        self.healthy && !self.downed && !self.backoff && self.users < self.capacity
    }
}

/// The columns of a node that an operator may set. `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct NodeChange {
    pub capacity: Option<i32>,
    pub available: Option<i32>,
    pub current_load: Option<i32>,
    pub downed: Option<bool>,
    pub backoff: Option<bool>,
    /// A new `sync-1.5` node is Mozilla's unless this says otherwise.
    pub kind: Option<Kind>,
}

#[derive(Clone, Debug, Queryable)]
pub(crate) struct Node {
    pub id: i64,
    pub service_id: i32,
    pub url: String,
    pub available: i32,
    pub load: i32,
    pub capacity: i32,
    pub downed: i32,
    pub backoff: i32,
    pub problem: Option<String>,
    /// Set for one of Eyrie's own `sync-1.5` nodes.
    pub own_sync_url: Option<String>,
    pub space: Option<Space>,
}

impl Nodes {
    /// Registers a node. Unless `columns` say otherwise, all of its capacity is available.
    pub async fn add(
        &self,
        service: Service,
        url: &BaseUrl,
        columns: NodeChange,
    ) -> Result<NodeInfo, DirectoryError> {
        self.add_with_problem(service, url, columns, None).await
    }

    /// With a `problem`, it gets no users until it passes a probe.
    pub(super) async fn add_with_problem(
        &self,
        service: Service,
        url: &BaseUrl,
        columns: NodeChange,
        problem: Option<String>,
    ) -> Result<NodeInfo, DirectoryError> {
        let now = self.store.clock.millis();
        columns.check()?;
        columns.capacity.ok_or_else(|| DirectoryError::Invalid("a new node needs a capacity".into()))?;
        check_url(url)?;
        let url = url.clone();
        self.store
            .change(move |conn| {
                if find(conn, service, url.as_str())?.is_some() {
                    let cure = "change that one instead (`eyrie nodes set`)";
                    return Err(DirectoryError::Conflict(format!(
                        "{url} is already a {service} node; {cure}"
                    )));
                }
                let node = insert(conn, service, url.as_str(), columns)?;
                save_outage(conn, node.id, problem.as_deref(), now)?;
                Ok(Node { problem: problem.clone(), ..node }.info(service.name()))
            })
            .await
    }

    /// Registers a node unless it is there already or was removed, and tells whether it was new.
    pub async fn ensure(
        &self,
        service: Service,
        kind: Kind,
        url: &BaseUrl,
        capacity: i32,
    ) -> Result<bool, DirectoryError> {
        let removed = removed_nodes::table.find(url.to_string()).count();
        if self.store.read(move |conn| Ok(removed.clone().get_result::<i64>(conn)?)).await? > 0 {
            tracing::warn!(%url, "this node was removed, and gets no users until `eyrie nodes add`");
            return Ok(false);
        }
        match self
            .add(
                service,
                url,
                NodeChange { capacity: Some(capacity), kind: Some(kind), ..NodeChange::default() },
            )
            .await
        {
            Err(DirectoryError::Conflict(_)) => Ok(false),
            added => added.map(|_| true),
        }
    }

    /// The service that an operator means: the one that they name, or that of their node, or else the usual one.
    pub async fn service_meant(
        &self,
        named: Option<Service>,
        node: Option<&BaseUrl>,
    ) -> Result<Service, DirectoryError> {
        let usual = self.store.settings.usual_service();
        let (None, Some(url)) = (named, node.cloned()) else { return Ok(named.unwrap_or(usual)) };
        let look = move |conn: &mut Connection| {
            for service in [usual, Service::App, Service::Sync] {
                if find(conn, service, url.as_str())?.is_some() {
                    return Ok(service);
                }
            }
            Ok(usual)
        };
        self.store.read(look).await
    }

    /// The nodes of every service, in the order they were added.
    pub async fn list(&self) -> Result<Vec<NodeInfo>, DirectoryError> {
        let now = self.store.clock.millis();
        self.store
            .snapshot(move |conn| {
                let names: Vec<Option<String>> = services::table.select(services::service).load(conn)?;
                let mut all = Vec::new();
                for name in names.into_iter().flatten() {
                    all.extend(named(conn, &name)?.into_iter().map(|node| node.info(&name)));
                }
                all.sort_by_key(|node| node.id);
                let drained = being_drained(conn, now)?;
                all.iter_mut().for_each(|node| node.draining = drained.contains(&canonical(&node.url)));
                Ok(all)
            })
            .await
    }

    pub async fn set(
        &self,
        service: Service,
        url: &BaseUrl,
        change: NodeChange,
    ) -> Result<NodeInfo, DirectoryError> {
        change.check()?;
        let (url, now) = (url.clone(), self.store.clock.millis());
        self.store
            .change(move |conn| {
                let node = get(conn, service, url.as_str())?;
                let draining = being_drained(conn, now)?.contains(&url.to_string());
                if draining && change.backoff == Some(false) {
                    return Err(still_draining(url.as_str()));
                }
                if let Some(kind) = change.kind {
                    kinds::record(conn, service, url.as_str(), kind)?;
                    // The kind is looked up by this spelling.
                    diesel::update(nodes::table.find(node.id))
                        .set(nodes::node.eq(url.as_str()))
                        .execute(conn)?;
                }
                let (capacity, load) =
                    (change.capacity.unwrap_or(node.capacity), change.current_load.unwrap_or(node.load));
                // `sync-1.5` releases room by its own rule; for `app-1.0` all of it is available.
                let room = (service == Service::App).then(|| capacity.saturating_sub(load).max(0));
                let columns = (
                    nodes::capacity.eq(capacity),
                    nodes::current_load.eq(load),
                    nodes::available.eq(change.available.or(room).unwrap_or(node.available)),
                    nodes::downed.eq(change.downed.map_or(node.downed, i32::from)),
                    nodes::backoff.eq(change.backoff.map_or(node.backoff, i32::from)),
                );
                diesel::update(nodes::table.find(node.id)).set(columns).execute(conn)?;
                Ok(NodeInfo { draining, ..get(conn, service, url.as_str())?.info(service.name()) })
            })
            .await
    }

    /// Removes a node that nobody lives on. Calls that it has not confirmed are still retried, in
    /// case it returns, unless `forget` is set.
    pub async fn remove(&self, service: Service, url: &BaseUrl, forget: bool) -> Result<(), DirectoryError> {
        let url = url.clone();
        self.store
            .change(move |conn| {
                let forgotten = if forget {
                    diesel::delete(leftovers::table.filter(leftovers::url.eq(url.as_str()))).execute(conn)?
                        + diesel::delete(outbox::table.filter(outbox::url.eq(url.as_str()))).execute(conn)?
                } else {
                    0
                };
                let node = match get(conn, service, url.as_str()) {
                    Err(DirectoryError::NoSuchNode(..)) if forgotten > 0 => return Ok(()),
                    node => node?,
                };
                let living = count_users(conn, service, node.id)?;
                if living > 0 {
                    let cure = match node.service() == service {
                        true => "drain it first (`eyrie nodes drain`)",
                        false => "release them first with `eyrie nodes unassign`",
                    };
                    return Err(DirectoryError::Conflict(format!(
                        "{url} still has {living} user(s); {cure}"
                    )));
                }
                diesel::delete(outages::table.find(node.id)).execute(conn)?;
                sizes::save(conn, node.id, None)?;
                diesel::delete(shards::table.find(url.as_str())).execute(conn)?;
                diesel::delete(nodes::table.find(node.id)).execute(conn)?;
                diesel::delete(removed_nodes::table.find(url.as_str())).execute(conn)?;
                diesel::insert_into(removed_nodes::table)
                    .values(removed_nodes::url.eq(url.as_str()))
                    .execute(conn)?;
                Ok(())
            })
            .await
    }

    /// Lets the nodes that were removed register themselves again.
    pub async fn forget_removals(&self) -> Result<(), DirectoryError> {
        self.store.change(|conn| Ok(diesel::delete(removed_nodes::table).execute(conn).map(drop)?)).await
    }
}

impl NodeChange {
    pub(super) fn check(&self) -> Result<(), DirectoryError> {
        let counts =
            [("capacity", self.capacity), ("available", self.available), ("current_load", self.current_load)];
        match counts.into_iter().find(|(_, count)| count.is_some_and(i32::is_negative)) {
            Some((name, _)) => Err(DirectoryError::Invalid(format!("`{name}` cannot be negative"))),
            None => Ok(()),
        }
    }
}

impl Node {
    /// Whether the operator and the probes let new users in.
    pub fn is_welcoming(&self) -> bool {
        self.downed == 0 && self.backoff == 0 && self.problem.is_none()
    }

    pub fn has_room(&self) -> bool {
        self.load < self.capacity
    }

    pub(crate) fn info(self, service: &str) -> NodeInfo {
        NodeInfo {
            url: self.url,
            service: service.to_owned(),
            kind: if service == Service::App.name() || self.own_sync_url.is_some() {
                Kind::Eyrie
            } else {
                Kind::Mozilla
            },
            capacity: self.capacity,
            users: self.load,
            available: self.available,
            downed: self.downed != 0,
            backoff: self.backoff != 0,
            draining: false,
            healthy: self.problem.is_none(),
            problem: self.problem,
            id: self.id,
            stored_bytes: self.space.map(|space| space.stored_bytes),
            free_bytes: self.space.and_then(|space| space.free_bytes),
        }
    }
}

pub(crate) fn insert(
    conn: &mut Connection,
    service: Service,
    url: &str,
    columns: NodeChange,
) -> Result<Node, DirectoryError> {
    let usual = if service == Service::App { Kind::Eyrie } else { Kind::Mozilla };
    kinds::record(conn, service, url, columns.kind.unwrap_or(usual))?;
    let (capacity, load) = (columns.capacity.unwrap_or(0), columns.current_load.unwrap_or(0));
    let row = (
        nodes::service.eq(service::id_or_create(conn, service)?),
        nodes::node.eq(url),
        nodes::available.eq(columns.available.unwrap_or((capacity - load).max(0))),
        nodes::current_load.eq(load),
        nodes::capacity.eq(capacity),
        nodes::downed.eq(i32::from(columns.downed == Some(true))),
        nodes::backoff.eq(i32::from(columns.backoff == Some(true))),
    );
    diesel::delete(removed_nodes::table.find(url)).execute(conn)?;
    conn.catch_up_id_counter("nodes", "id")?;
    diesel::insert_into(nodes::table).values(row).execute(conn)?;
    // If a node was deleted with plain SQL, its id may be reused. Clear what is recorded under it.
    let id = conn.last_insert_id("nodes")?;
    diesel::delete(outages::table.find(id)).execute(conn)?;
    sizes::save(conn, id, None)?;
    get(conn, service, url)
}

pub(crate) fn check_url(url: &BaseUrl) -> Result<(), DirectoryError> {
    if url.as_str().len() > MAX_URL_CHARACTERS {
        return Err(DirectoryError::Invalid(format!(
            "a node's URL has at most {MAX_URL_CHARACTERS} characters"
        )));
    }
    Ok(())
}

/// The service's nodes, in the order they were added.
pub(crate) fn of_service(conn: &mut Connection, service: Service) -> QueryResult<Vec<Node>> {
    named(conn, service.name())
}

pub(crate) fn find(conn: &mut Connection, service: Service, url: &str) -> QueryResult<Option<Node>> {
    Ok(of_service(conn, service)?.into_iter().find(|node| canonical(&node.url) == url))
}

pub(crate) fn get(conn: &mut Connection, service: Service, url: &str) -> Result<Node, DirectoryError> {
    find(conn, service, url)?.ok_or_else(|| DirectoryError::NoSuchNode(url.to_owned(), service))
}

/// A URL that plain SQL may have stored in any spelling, in the one that we compare and sign.
pub fn canonical(url: &str) -> String {
    url.parse::<BaseUrl>().map_or_else(|_| url.to_owned(), |url| url.to_string())
}

/// The users who live on a node, or are moving to it.
pub(crate) fn count_users(conn: &mut Connection, service: Service, node: i64) -> QueryResult<i64> {
    let rows = users::table.filter(users::nodeid.eq(node));
    let living: i64 = match service {
        Service::Sync => rows.filter(users::replaced_at.is_null()).count().get_result(conn)?,
        // Replaced `app-1.0` rows count too, since their data is still on the node.
        Service::App => rows.count().get_result(conn)?,
    };
    Ok(living + moves::table.filter(moves::to_node.eq(node)).count().get_result::<i64>(conn)?)
}

pub(super) fn still_draining(url: &str) -> DirectoryError {
    DirectoryError::Conflict(format!("{url} is being drained; stop that first (`eyrie jobs stop`)"))
}

pub(super) fn being_drained(conn: &mut Connection, now: i64) -> QueryResult<Vec<String>> {
    let urls: Vec<Option<String>> =
        jobs::table.filter(jobs::claimed_until.gt(now)).select(jobs::drains).load(conn)?;
    Ok(urls.into_iter().flatten().collect())
}

fn named(conn: &mut Connection, service: &str) -> QueryResult<Vec<Node>> {
    let mut found: Vec<Node> = eyrie_shared::on_backend!(
        conn,
        nodes::table
            .inner_join(services::table.on(services::id.eq(nodes::service)))
            .left_join(outages::table.on(outages::nodeid.eq(nodes::id)))
            .left_join(node_sizes::table.on(node_sizes::nodeid.eq(nodes::id)))
            .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
            .filter(services::service.eq(service))
            .select((
                nodes::id,
                nodes::service,
                nodes::node,
                nodes::available,
                nodes::current_load,
                nodes::capacity,
                nodes::downed,
                nodes::backoff,
                outages::cause.nullable(),
                own_sync_nodes::url.nullable(),
                (node_sizes::stored_bytes, node_sizes::free_bytes).nullable(),
            ))
            .load(conn)
    )?;
    found.sort_by_key(|node| node.id);
    Ok(found)
}
