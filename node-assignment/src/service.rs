//! The rows of `services`.

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, services, users};
pub use eyrie_shared::Service;
use eyrie_shared::db::Connection;

/// Ids differ between deployments and may change under us, so they are never remembered.
pub(crate) fn find_id(conn: &mut Connection, service: Service) -> QueryResult<Option<i32>> {
    services::table
        .filter(services::service.eq(service.name()))
        .select(services::id)
        .get_result(conn)
        .optional()
}

pub(crate) fn id_or_create(conn: &mut Connection, service: Service) -> QueryResult<i32> {
    if let Some(id) = find_id(conn, service)? {
        return Ok(id);
    }
    let pattern = format!("{{node}}{}{{uid}}", service.users_path());
    let row = (services::service.eq(service.name()), services::pattern.eq(pattern));
    conn.catch_up_id_counter("services", "id")?;
    diesel::insert_into(services::table).values(row).execute(conn)?;
    find_id(conn, service)?.ok_or(diesel::NotFound)
}

/// `users.service`, in a form that no index serves. Until PostgreSQL has looked at the table, it would go
/// through all of a service's users to find one.
pub(crate) fn of_user() -> diesel::dsl::Add<users::service, i32> {
    users::service + 0
}

/// Whether the service has a user, or anyone has been deleted.
pub(crate) fn has_had_users(conn: &mut Connection, service: Service) -> QueryResult<bool> {
    let Some(id) = find_id(conn, service)? else { return Ok(false) };
    let living = users::table.filter(users::service.eq(id)).select(users::uid).limit(1);
    let deleted = accounts::table.filter(accounts::deleted.eq(true)).select(accounts::uid).limit(1);
    Ok(!living.load::<i64>(conn)?.is_empty() || !deleted.load::<i64>(conn)?.is_empty())
}
