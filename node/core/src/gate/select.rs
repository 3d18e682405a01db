//! Reading a user's rows and their gate in one statement.

use diesel::backend::Backend;
use diesel::dsl::SqlTypeOf;
use diesel::query_builder::{AsQuery, AstPass, Query, QueryFragment, QueryId};
use diesel::serialize::ToSql;
use diesel::sql_types::{BigInt, HasSqlType, Nullable};
use diesel::{AppearsOnTable, QueryResult, RunQueryDsl, SelectableExpression, Table};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, LoadNatively};

use super::GateClaims;
use super::admission::admit;
use super::store::{Gate, GateColumns};
use crate::error::Error;

const SELECT_GATE: &str =
    "SELECT g.state, g.epoch, g.reason, g.last_removal, g.account, g.move_number, g.is_busy, ";

/// A Diesel `SELECT` or a [`Lookup`] whose rows load as `Row` on every database. It is implemented for you.
pub trait Select<Row>: Send + 'static {
    /// The rows, if the user's gate admits `claims`.
    #[doc(hidden)]
    fn load_through_gate(&self, conn: &mut Connection, claims: GateClaims) -> Result<Vec<Row>, Error>;
}

/// Some columns of the rows of one table that meet a condition.
///
/// Any other `SELECT` becomes a subquery beside the gate. This needs none, which saves MariaDB a third of its work.
#[derive(Clone, Copy, Debug)]
pub struct Lookup<Source, Condition, Columns> {
    table: Source,
    condition: Condition,
    columns: Columns,
}

impl<Source, Condition, Columns> Lookup<Source, Condition, Columns>
where
    Source: Table,
    Condition: AppearsOnTable<Source>,
    Columns: SelectableExpression<Source>,
{
    /// Like `table.filter(condition).select(columns)`. Name plain columns only, and no expression.
    pub fn new(table: Source, condition: Condition, columns: Columns) -> Self {
        Self { table, condition, columns }
    }

    /// Pairs each row with each row of a lookup in another table, or with `None` if that has none.
    ///
    /// It is faster than a `SELECT` with a join, which SQLite would first copy into a temporary table.
    pub fn left_join<OtherSource, OtherCondition, OtherColumns>(
        self,
        other: Lookup<OtherSource, OtherCondition, OtherColumns>,
    ) -> JoinedLookup<Self, Lookup<OtherSource, OtherCondition, OtherColumns>> {
        JoinedLookup(self, other)
    }
}

/// What [`Lookup::left_join`] makes.
#[derive(Clone, Copy, Debug)]
pub struct JoinedLookup<Left, Right>(Left, Right);

impl<Row, Q> Select<Row> for Q
where
    Q: AsQuery + Clone + Send + 'static,
    WithGate<Subquery<Q::Query>>: LoadNatively<(Gate, Option<Row>)>,
{
    fn load_through_gate(&self, conn: &mut Connection, claims: GateClaims) -> Result<Vec<Row>, Error> {
        load(Subquery(self.clone().as_query()), conn, claims)
    }
}

impl<Row, Source, Condition, Columns> Select<Row> for Lookup<Source, Condition, Columns>
where
    Self: Clone + Send + 'static,
    WithGate<Self>: LoadNatively<(Gate, Option<Row>)>,
{
    fn load_through_gate(&self, conn: &mut Connection, claims: GateClaims) -> Result<Vec<Row>, Error> {
        load(self.clone(), conn, claims)
    }
}

impl<Row, Left, Right> Select<Row> for JoinedLookup<Left, Right>
where
    Self: Clone + Send + 'static,
    WithGate<Self>: LoadNatively<(Gate, Option<Row>)>,
{
    fn load_through_gate(&self, conn: &mut Connection, claims: GateClaims) -> Result<Vec<Row>, Error> {
        load(self.clone(), conn, claims)
    }
}

fn load<Row, J>(join: J, conn: &mut Connection, claims: GateClaims) -> Result<Vec<Row>, Error>
where
    WithGate<J>: LoadNatively<(Gate, Option<Row>)>,
{
    let rows = WithGate { uid: claims.uid, join }.load_natively(conn)?;
    // A user without a gate has no rows either.
    admit(conn, rows.first().map(|(gate, _)| *gate), claims)?;
    Ok(rows.into_iter().filter_map(|(_, row)| row).collect())
}

/// The part of the statement between the gate's columns and its `WHERE`.
pub trait Join {
    type SqlType;
    type QueryId: 'static;
    const HAS_STATIC_QUERY_ID: bool;
}

pub struct Subquery<Q>(Q);

impl<Q: Query + QueryId> Join for Subquery<Q> {
    type SqlType = Q::SqlType;
    type QueryId = Subquery<Q::QueryId>;
    const HAS_STATIC_QUERY_ID: bool = Q::HAS_STATIC_QUERY_ID;
}

impl<DB: Backend, Q: QueryFragment<DB>> QueryFragment<DB> for Subquery<Q> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        pass.push_sql("r.* FROM gates g LEFT JOIN (");
        self.0.walk_ast(pass.reborrow())?;
        pass.push_sql(") r ON 1 = 1");
        Ok(())
    }
}

impl<Source: QueryId, Condition: QueryId, Columns> Join for Lookup<Source, Condition, Columns>
where
    Columns: diesel::Expression + QueryId,
{
    type SqlType = Columns::SqlType;
    type QueryId = Lookup<Source::QueryId, Condition::QueryId, Columns::QueryId>;
    const HAS_STATIC_QUERY_ID: bool =
        Source::HAS_STATIC_QUERY_ID && Condition::HAS_STATIC_QUERY_ID && Columns::HAS_STATIC_QUERY_ID;
}

impl<Left: Join, Right: Join> Join for JoinedLookup<Left, Right> {
    type SqlType = (Left::SqlType, Nullable<Right::SqlType>);
    type QueryId = JoinedLookup<Left::QueryId, Right::QueryId>;
    const HAS_STATIC_QUERY_ID: bool = Left::HAS_STATIC_QUERY_ID && Right::HAS_STATIC_QUERY_ID;
}

/// The two places in a statement where a [`Lookup`] stands.
pub trait LookupSql<DB: Backend> {
    fn walk_columns<'b>(&'b self, pass: AstPass<'_, 'b, DB>) -> QueryResult<()>;
    fn walk_join<'b>(&'b self, pass: AstPass<'_, 'b, DB>) -> QueryResult<()>;
}

impl<DB: Backend, Source, Condition, Columns> LookupSql<DB> for Lookup<Source, Condition, Columns>
where
    Source: QueryFragment<DB>,
    Condition: QueryFragment<DB>,
    Columns: QueryFragment<DB>,
{
    fn walk_columns<'b>(&'b self, pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.columns.walk_ast(pass)
    }

    fn walk_join<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        pass.push_sql(" LEFT JOIN ");
        self.table.walk_ast(pass.reborrow())?;
        pass.push_sql(" ON ");
        self.condition.walk_ast(pass)
    }
}

impl<DB: Backend, Source, Condition, Columns> QueryFragment<DB> for Lookup<Source, Condition, Columns>
where
    Self: LookupSql<DB>,
{
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.walk_columns(pass.reborrow())?;
        pass.push_sql(" FROM gates g");
        self.walk_join(pass)
    }
}

impl<DB: Backend, Left: LookupSql<DB>, Right: LookupSql<DB>> QueryFragment<DB> for JoinedLookup<Left, Right> {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.0.walk_columns(pass.reborrow())?;
        pass.push_sql(", ");
        self.1.walk_columns(pass.reborrow())?;
        pass.push_sql(" FROM gates g");
        self.0.walk_join(pass.reborrow())?;
        self.1.walk_join(pass)
    }
}

pub struct WithGate<J> {
    uid: Uid,
    join: J,
}

impl<J: Join> Query for WithGate<J> {
    type SqlType = (SqlTypeOf<GateColumns>, Nullable<J::SqlType>);
}

impl<J: Join> QueryId for WithGate<J> {
    type QueryId = WithGate<J::QueryId>;
    const HAS_STATIC_QUERY_ID: bool = J::HAS_STATIC_QUERY_ID;
}

impl<J, Conn> RunQueryDsl<Conn> for WithGate<J> {}

impl<DB, J> QueryFragment<DB> for WithGate<J>
where
    DB: Backend + HasSqlType<BigInt>,
    J: QueryFragment<DB>,
    Uid: ToSql<BigInt, DB>,
{
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        pass.push_sql(SELECT_GATE);
        self.join.walk_ast(pass.reborrow())?;
        pass.push_sql(" WHERE g.uid = ");
        pass.push_bind_param::<BigInt, _>(&self.uid)
    }
}
