//! Computed masks, made ready for the columns of a running query.

use super::Transform;
use super::key::{Hashing, Key};
use crate::error::Result;
use crate::pg::array;
use crate::pg::build::Type;
use crate::pg::top_node::Row;
use crate::pg::value::{Family, ShortText, Value};
use std::borrow::Cow;
use std::rc::Rc;

pub struct ColumnMask {
    pub family: Family,
    /// For an array, that of its elements.
    modifier: i32,
    transform: Rc<dyn Transform>,
}

impl ColumnMask {
    pub fn new(key: &Key, spec: &str, type_: Type) -> Result<ColumnMask> {
        let transform = key.transform(spec)?;
        let family = Family::of(type_.oid);
        let single = if family == Family::Array { super::single_type(type_) } else { type_ };
        Ok(ColumnMask { family, modifier: single.base_modifier(), transform })
    }

    /// Whether it turns text into plain tokens, which show the agent which values repeat.
    pub fn makes_text_tokens(&self) -> bool {
        self.family == Family::Text && self.transform.text_tokens().is_some()
    }

    #[inline]
    pub fn apply(&self, value: Value) -> Value {
        let single = |value| self.transform.apply(value).fitted(self.modifier);
        if self.family == Family::Array { array::map(value, single) } else { single(value) }
    }
}

/// Masks a whole row, which lets it hash the row's text tokens side by side.
pub struct RowMask {
    columns: Vec<Column>,
    hashes: Vec<Hashing>,
}

struct Column {
    index: usize,
    mask: ColumnMask,
    /// Room for its text token, if it has one, with the prefix in place.
    token: Option<ShortText>,
    is_hashing: bool,
}

impl RowMask {
    /// `specs` has the index, spec and type of each column to mask.
    pub fn new<'a>(key: &Key, specs: impl Iterator<Item = (usize, Cow<'a, str>, Type)>) -> Result<RowMask> {
        let mut columns = Vec::new();
        for (index, spec, type_) in specs {
            let mask = ColumnMask::new(key, &spec, type_)?;
            let tokens = mask.transform.text_tokens().filter(|_| mask.makes_text_tokens());
            let token = tokens.map(|tokens| ShortText::new(tokens.blank()));
            columns.push(Column { index, mask, token, is_hashing: false });
        }
        Ok(RowMask { hashes: Vec::with_capacity(columns.len()), columns })
    }

    #[inline]
    pub fn apply(&mut self, row: &mut Row) {
        self.hashes.clear();
        for Column { index, mask, token, is_hashing } in &mut self.columns {
            *is_hashing = false;
            let Some(value) = row.get(*index, mask.family) else { continue };
            if let Some(tokens) = token.as_ref().and_then(|_| mask.transform.text_tokens()) {
                let text = value.comparable_text();
                if tokens.keyed.fits_one_block(&text) {
                    tokens.keyed.start(&text, self.hashes.push_mut(Hashing::EMPTY));
                    *is_hashing = true;
                    continue;
                }
            }
            row.set(*index, mask.apply(value));
        }
        Hashing::finish(&mut self.hashes);
        for (column, hashed) in self.columns.iter_mut().filter(|column| column.is_hashing).zip(&self.hashes) {
            let token = column.token.as_mut().expect("it is hashing for a token");
            super::token::write_digits(hashed.words(), token.bytes());
            row.set(column.index, token.value());
        }
    }
}
