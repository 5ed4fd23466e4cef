//! The statements that make and drop temporary tables, and what such a table takes.

use super::utility::Statement;
use super::{Oid, catalog, list, text, value};
use pgrx::pg_sys::{self, NodeTag};

pub enum Command {
    /// CREATE TEMP TABLE AS or SELECT INTO TEMP. `is_plain`: it fills the table from a query, and names no storage.
    Create { name: String, query: Statement, is_plain: bool },
    /// CREATE TEMP TABLE with a list of columns.
    CreateEmpty,
    /// DROP TABLE, with those of its tables that exist.
    Drop(Vec<Oid>),
}

fn is_temporary(table: &pg_sys::RangeVar) -> bool {
    table.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
}

impl Command {
    /// A raw SELECT INTO TEMP loses its INTO, and is the command's query.
    pub fn of(statement: Statement) -> Option<Command> {
        let node = statement.ptr();
        // SAFETY: each cast follows the node's tag, and DROP TABLE holds a list of qualified names.
        unsafe {
            match (*node).type_ {
                NodeTag::T_CreateTableAsStmt => {
                    let create = &*node.cast::<pg_sys::CreateTableAsStmt>();
                    let is_table = create.objtype == pg_sys::ObjectType::OBJECT_TABLE;
                    Command::create(&*create.into, Statement::new(create.query)).filter(|_| is_table)
                }
                NodeTag::T_SelectStmt => {
                    let mut leftmost = &mut *node.cast::<pg_sys::SelectStmt>();
                    while let Some(left) = leftmost.larg.as_mut() {
                        leftmost = left;
                    }
                    let into = leftmost.intoClause.as_ref().filter(|into| is_temporary(&*into.rel))?;
                    leftmost.intoClause = std::ptr::null_mut();
                    Command::create(into, statement)
                }
                NodeTag::T_CreateStmt => is_temporary(&*(*node.cast::<pg_sys::CreateStmt>()).relation)
                    .then_some(Command::CreateEmpty),
                NodeTag::T_DropStmt => {
                    let drop = &*node.cast::<pg_sys::DropStmt>();
                    if drop.removeType != pg_sys::ObjectType::OBJECT_TABLE {
                        return None;
                    }
                    let names = list::items::<pg_sys::List>(drop.objects);
                    let tables =
                        names.map(|name| catalog::relation_named(pg_sys::makeRangeVarFromNameList(name)));
                    Some(Command::Drop(tables.flatten().collect()))
                }
                _ => None,
            }
        }
    }

    /// # Safety
    /// `into` is valid.
    unsafe fn create(into: &pg_sys::IntoClause, query: Statement) -> Option<Command> {
        // SAFETY: the caller's promise.
        let (table, name) = unsafe { (&*into.rel, text::from_c((*into.rel).relname).into_owned()) };
        let names_storage =
            !into.accessMethod.is_null() || !into.options.is_null() || !into.tableSpaceName.is_null();
        let is_plain =
            !names_storage && !into.skipData && matches!(query.kind(), super::utility::Kind::Query);
        is_temporary(table).then_some(Command::Create { name, query, is_plain })
    }
}

/// This session's temporary table of that name.
pub fn named(name: &str) -> Option<Oid> {
    // SAFETY: the name is made of C strings.
    unsafe { catalog::relation_named(pg_sys::makeRangeVar(text::to_c("pg_temp"), text::to_c(name), -1)) }
}

pub fn is_own(table: Oid) -> bool {
    // SAFETY: takes any OID.
    super::catalog::class(table).is_some_and(|class| unsafe { pg_sys::isTempNamespace(class.schema) })
}

/// Whether a type that is not temporary has this name, in any schema. Each table and view has one.
pub fn would_shadow(name: &str) -> bool {
    let (lock, mut found) = (pg_sys::AccessShareLock as i32, false);
    // SAFETY: a scan of pg_type on the first column of its index, with a key of type `name`.
    unsafe {
        let (mut key, mut wanted) = (pg_sys::ScanKeyData::default(), pg_sys::NameData::default());
        pg_sys::namestrcpy(&mut wanted, text::to_c(name));
        let (column, strategy) = (pg_sys::Anum_pg_type_typname as i16, pg_sys::BTEqualStrategyNumber as u16);
        pg_sys::ScanKeyInit(&mut key, column, strategy, pg_sys::F_NAMEEQ.into(), (&raw mut wanted).into());
        let types = pg_sys::table_open(pg_sys::TypeRelationId, lock);
        let scan = pg_sys::systable_beginscan(
            types,
            pg_sys::TypeNameNspIndexId.into(),
            true,
            std::ptr::null_mut(),
            1,
            &mut key,
        );
        while !found && let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            found = !pg_sys::isAnyTempNamespace(
                (*pg_sys::GETSTRUCT(row).cast::<pg_sys::FormData_pg_type>()).typnamespace,
            );
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(types, lock);
    }
    found
}

/// Its bytes on disk, with its TOAST table's. The table must exist.
pub fn size(table: Oid) -> u64 {
    // SAFETY: pg_total_relation_size(regclass).
    unsafe { value::call(pg_sys::F_PG_TOTAL_RELATION_SIZE, &[table.into()]) }.value() as u64
}

/// Rises with each block that this session writes to a temporary table.
pub fn blocks_written() -> i64 {
    // SAFETY: reads a global.
    unsafe { pg_sys::pgBufferUsage.local_blks_dirtied }
}
