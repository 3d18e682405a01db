//! The collections' rows in the commons.

use axum::http::StatusCode;
use diesel::prelude::*;
use eyrie_app_common::Quotas;
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_shared::db::ExecuteCached;
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;
use time::macros::format_description;

use super::content::{Collection, Content, Update};
use super::schema::{change_counter, changes, collections, members, subscriptions};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Order {
    Latest,
    Top,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Counter {
    Views,
    Installations,
}

#[derive(Queryable)]
struct Row {
    seq: i64,
    id: String,
    owner: Uid,
    _request: Option<String>,
    _size: i64,
    published_at: i64,
    views: i64,
    installations: i64,
    category: String,
    author: String,
    name: String,
    icon: String,
    community: bool,
    description: String,
    packages: String,
}

#[derive(Insertable, AsChangeset)]
#[diesel(table_name = collections, treat_none_as_default_value = false)]
struct Columns<'a> {
    size: i64,
    category: &'a str,
    author: &'a str,
    name: &'a str,
    icon: &'a str,
    community: bool,
    description: &'a str,
    packages: String,
}

/// Gives its public identifier.
pub(super) fn publish(
    conn: &mut Connection,
    uid: Uid,
    content: &Content,
    request: Option<&str>,
    quotas: &Quotas,
    now: i64,
) -> Result<String, Error> {
    let own = collections::table.filter(collections::owner.eq(uid));
    if let Some(id) =
        own.filter(collections::request.eq(request)).select(collections::id).first(conn).optional()?
    {
        return Ok(id);
    }
    let id = uuid::Uuid::new_v4().to_string();
    let fresh = (
        collections::id.eq(&id),
        collections::owner.eq(uid),
        collections::request.eq(request),
        collections::published_at.eq(now),
        collections::views.eq(0),
        collections::installations.eq(0),
    );
    diesel::insert_into(collections::table).values((fresh, Columns::of(content)?)).execute(conn)?;
    check_quota(conn, uid, quotas).map(|()| id)
}

pub(super) fn get(conn: &mut Connection, uid: Uid, id: &str) -> Result<Collection, Error> {
    row(conn, id)?.seen_by(uid)
}

/// The user's collections, the newest first, each with its number of subscribers.
pub(super) fn own(conn: &mut Connection, uid: Uid) -> Result<Vec<Collection>, Error> {
    let subscribers =
        subscriptions::table.filter(subscriptions::collection.eq(collections::seq)).count().single_value();
    let rows = collections::table.filter(collections::owner.eq(uid)).order(collections::seq.desc());
    let rows: Vec<(Row, Option<i64>)> = rows.select((collections::all_columns, subscribers)).load(conn)?;
    rows.into_iter()
        .map(|(row, subscriptions)| Ok(Collection { subscriptions, ..row.seen_by(uid)? }))
        .collect()
}

/// One page of a category. Ties go to the newer collection.
///
/// The page is picked from the index alone: asked for whole rows, MySQL may sort the category instead.
pub(super) fn page(
    conn: &mut Connection,
    uid: Uid,
    order: Order,
    category: &str,
    offset: i64,
    size: i64,
) -> Result<Vec<Collection>, Error> {
    let in_category = collections::table
        .filter(collections::category.eq(category))
        .select(collections::seq)
        .offset(offset)
        .limit(size);
    let seqs: Vec<i64> = match order {
        Order::Latest => in_category.order(collections::seq.desc()).load(conn)?,
        Order::Top => in_category.order((collections::views.desc(), collections::seq.desc())).load(conn)?,
    };
    let mut rows: Vec<Row> = collections::table.filter(collections::seq.eq_any(&seqs)).load(conn)?;
    rows.sort_by_key(|row| seqs.iter().position(|seq| *seq == row.seq));
    rows.into_iter().map(|row| row.seen_by(uid)).collect()
}

/// Gives the number of packages that were added, and of those that were removed.
pub(super) fn update(
    conn: &mut Connection,
    uid: Uid,
    id: &str,
    update: &Update,
    quotas: &Quotas,
    now: i64,
) -> Result<(usize, usize), Error> {
    let row = owned(conn, uid, id)?;
    let (seq, old) = (row.seq, row.seen_by(uid)?.content);
    let new = update.applied_to(&old);
    new.check()?;
    let columns = Columns::of(&new)?;
    let grows = columns.size > Columns::of(&old)?.size;
    diesel::update(collections::table.find(seq)).set(columns).execute_cached(conn)?;
    if grows {
        check_quota(conn, uid, quotas)?;
    }
    let added: Vec<&String> = new.packages.difference(&old.packages).collect();
    let subscribed =
        subscriptions::table.filter(subscriptions::collection.eq(seq)).select(subscriptions::uid);
    if !added.is_empty() && subscribed.first::<i64>(conn).optional()?.is_some() {
        diesel::update(change_counter::table)
            .set(change_counter::last_id.eq(change_counter::last_id + 1))
            .execute_cached(conn)?;
        let id: i64 = change_counter::table.select(change_counter::last_id).get_result(conn)?;
        let change = (
            changes::id.eq(id),
            changes::collection.eq(seq),
            changes::created_at.eq(now),
            changes::added.eq(to_json(&added)?),
        );
        diesel::insert_into(changes::table).values(change).execute(conn)?;
    }
    Ok((added.len(), old.packages.difference(&new.packages).count()))
}

pub(super) fn delete(conn: &mut Connection, uid: Uid, id: &str) -> Result<(), Error> {
    let seq = owned(conn, uid, id)?.seq;
    Ok(remove(conn, seq)?)
}

pub(super) fn count(conn: &mut Connection, id: &str, counter: Counter) -> Result<(), Error> {
    let collection = diesel::update(collections::table.filter(collections::id.eq(id)));
    let counted = match counter {
        Counter::Views => {
            collection.set(collections::views.eq(collections::views + 1)).execute_cached(conn)?
        }
        Counter::Installations => collection
            .set(collections::installations.eq(collections::installations + 1))
            .execute_cached(conn)?,
    };
    if counted == 0 { Err(no_such_collection()) } else { Ok(()) }
}

/// Removes a user's collections and subscriptions.
pub(super) fn erase(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    diesel::delete(members::table.find(uid)).execute(conn)?;
    diesel::delete(subscriptions::table.filter(subscriptions::uid.eq(uid))).execute(conn)?;
    let own: Vec<i64> =
        collections::table.filter(collections::owner.eq(uid)).select(collections::seq).load(conn)?;
    own.into_iter().try_for_each(|seq| remove(conn, seq))
}

/// Makes a user's additions to the commons run one at a time.
pub(super) fn lock_member(conn: &mut Connection, uid: Uid) -> QueryResult<()> {
    if diesel::update(members::table.find(uid))
        .set(members::writes.eq(members::writes + 1))
        .execute_cached(conn)?
        == 0
    {
        diesel::insert_into(members::table)
            .values((members::uid.eq(uid), members::writes.eq(1)))
            .execute(conn)?;
    }
    Ok(())
}

/// Locks a collection until the transaction ends, so that it is not deleted meanwhile.
pub(super) fn lock(conn: &mut Connection, id: &str) -> Result<i64, Error> {
    let collection = collections::table.filter(collections::id.eq(id));
    diesel::update(collection).set(collections::size.eq(collections::size)).execute_cached(conn)?;
    collection.select(collections::seq).get_result(conn).optional()?.ok_or_else(no_such_collection)
}

fn owned(conn: &mut Connection, uid: Uid, id: &str) -> Result<Row, Error> {
    lock(conn, id)?;
    let refusal =
        || Error::new(StatusCode::FORBIDDEN, "not-the-author", "only its author can change a collection");
    Some(row(conn, id)?).filter(|row| row.owner == uid).ok_or_else(refusal)
}

fn row(conn: &mut Connection, id: &str) -> Result<Row, Error> {
    collections::table
        .filter(collections::id.eq(id))
        .get_result(conn)
        .optional()?
        .ok_or_else(no_such_collection)
}

fn remove(conn: &mut Connection, seq: i64) -> QueryResult<()> {
    diesel::delete(collections::table.find(seq)).execute(conn)?;
    diesel::delete(subscriptions::table.filter(subscriptions::collection.eq(seq))).execute(conn)?;
    diesel::delete(changes::table.filter(changes::collection.eq(seq))).execute(conn).map(drop)
}

/// Call it after the write, in the same transaction. Its error rolls the write back.
fn check_quota(conn: &mut Connection, uid: Uid, quotas: &Quotas) -> Result<(), Error> {
    let sizes: Vec<i64> =
        collections::table.filter(collections::owner.eq(uid)).select(collections::size).load(conn)?;
    if sizes.len() > quotas.collections || sizes.iter().sum::<i64>().unsigned_abs() > quotas.user_bytes as u64
    {
        let Quotas { collections, user_bytes, .. } = quotas;
        return Err(Error::over_quota(format!(
            "a user may have at most {collections} collections, of {user_bytes} bytes in all"
        )));
    }
    Ok(())
}

fn to_json(value: &impl Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(Error::internal)
}

impl<'a> Columns<'a> {
    fn of(content: &'a Content) -> Result<Self, Error> {
        let Content { author, name, description, category, icon, community, packages } = content;
        let packages = to_json(packages)?;
        let size =
            [author, name, description, category, icon, &packages].iter().map(|text| text.len() as i64).sum();
        Ok(Self { size, category, author, name, icon, community: *community, description, packages })
    }
}

impl Row {
    fn seen_by(self, uid: Uid) -> Result<Collection, Error> {
        let Self { author, name, description, category, icon, community, .. } = self;
        let packages = serde_json::from_str(&self.packages).map_err(Error::internal)?;
        let time = OffsetDateTime::from_unix_timestamp_nanos(i128::from(self.published_at) * 1_000_000)
            .map_err(Error::internal)?;
        let format =
            format_description!("[year]-[month]-[day]T[hour]:[minute]:[second].[subsecond digits:3]+0000");
        Ok(Collection {
            public_identifier: self.id,
            published_on: time.format(format).map_err(Error::internal)?,
            content: Content { author, name, description, category, icon, community, packages },
            views: self.views,
            installations: self.installations,
            owned: self.owner == uid,
            subscriptions: None,
        })
    }
}

fn no_such_collection() -> Error {
    Error::not_found("there is no such collection")
}
