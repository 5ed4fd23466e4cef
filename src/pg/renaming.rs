//! The command that has fired an event trigger, as far as it renames something.

use super::call::Call;
use super::text;
use pgrx::pg_sys::{self, NodeTag, ObjectType};

pub enum Renaming {
    Nothing,
    /// A column, a relation, a schema or an enum's label that has this name now.
    Named(String),
    /// Something else, such as a function or a type.
    Other,
}

impl Renaming {
    pub fn of(call: Call) -> Renaming {
        let Some(command) = call.event_command() else { return Renaming::Nothing };
        // SAFETY: each cast follows the node's tag, and the names are NULL or C strings.
        unsafe {
            let named = |name| Renaming::Named(text::from_c(name).into_owned());
            let relation = |relation: *mut pg_sys::RangeVar| {
                relation.as_ref().map_or(Renaming::Other, |relation| named(relation.relname))
            };
            match (*command).type_ {
                NodeTag::T_RenameStmt => match &*command.cast::<pg_sys::RenameStmt>() {
                    rename if rename.renameType == ObjectType::OBJECT_TABCONSTRAINT => Renaming::Nothing,
                    rename if rename.subname.is_null() => relation(rename.relation),
                    rename => named(rename.subname),
                },
                NodeTag::T_AlterObjectSchemaStmt => {
                    relation((*command.cast::<pg_sys::AlterObjectSchemaStmt>()).relation)
                }
                NodeTag::T_AlterEnumStmt => match (*command.cast::<pg_sys::AlterEnumStmt>()).oldVal {
                    label if label.is_null() => Renaming::Nothing,
                    label => named(label),
                },
                _ => Renaming::Nothing,
            }
        }
    }
}
