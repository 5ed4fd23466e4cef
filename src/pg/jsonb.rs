//! Reading and building `jsonb` without going through its text.

use super::value::{self, Family, Value};
use pgrx::pg_sys::{self, JsonbIteratorToken as Token, JsonbValue, jbvType};
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Array,
    Object,
    Null,
    /// A string, number or boolean.
    Scalar,
}

/// A part of a document. It lives as long as the document and the current memory context.
#[derive(Clone, Copy)]
pub struct Item(JsonbValue);

impl Item {
    pub fn root(document: Value) -> Item {
        assert_eq!(document.family, Family::Jsonb);
        let mut root = JsonbValue { type_: jbvType::jbvBinary, ..Default::default() };
        // SAFETY: the family says how the datum is stored. Detoasting also aligns it.
        unsafe {
            let whole = pg_sys::pg_detoast_datum(document.datum.cast_mut_ptr());
            root.val.binary.data = &raw mut (*whole.cast::<pg_sys::Jsonb>()).root;
            root.val.binary.len = (pgrx::varsize_4b(whole) - pg_sys::VARHDRSZ) as i32;
        }
        Item(root)
    }

    /// A document that is just null counts as `Shape::Scalar`.
    pub fn shape(&self) -> Shape {
        match self.0.type_ {
            jbvType::jbvNull => Shape::Null,
            // SAFETY: the union is read as its type says.
            jbvType::jbvBinary => match unsafe { (*self.0.val.binary.data).header } {
                header if header & pg_sys::JB_FOBJECT != 0 => Shape::Object,
                header if header & pg_sys::JB_FSCALAR != 0 => Shape::Scalar,
                _ => Shape::Array,
            },
            _ => Shape::Scalar,
        }
    }

    /// An array's elements, or an object's keys and values in turn.
    pub fn parts(&self) -> impl Iterator<Item = Item> {
        assert_eq!(self.0.type_, jbvType::jbvBinary);
        let mut part = JsonbValue::default();
        // SAFETY: the type is checked. The first step opens the container.
        let mut reader = unsafe {
            let mut reader = pg_sys::JsonbIteratorInit(self.0.val.binary.data);
            pg_sys::JsonbIteratorNext(&mut reader, &mut part, true);
            reader
        };
        std::iter::from_fn(move || {
            // SAFETY: the reader is valid, or NULL after its end.
            let token = unsafe { pg_sys::JsonbIteratorNext(&mut reader, &mut part, true) };
            matches!(token, Token::WJB_KEY | Token::WJB_VALUE | Token::WJB_ELEM).then_some(Item(part))
        })
    }

    /// A string's own text, or any other value as JSON, in the server's encoding.
    pub fn text(&self) -> &[u8] {
        // SAFETY: the union is read as its type says.
        unsafe {
            if self.0.type_ == jbvType::jbvString {
                std::slice::from_raw_parts(self.0.val.string.val.cast(), self.0.val.string.len as usize)
            } else {
                value::jsonb_text(pg_sys::JsonbValueToJsonb(&mut { self.0 }).into())
            }
        }
    }

    pub fn string(ascii: &[u8]) -> Item {
        let mut string = JsonbValue { type_: jbvType::jbvString, ..Default::default() };
        // SAFETY: copies the bytes into Postgres's memory.
        string.val.string.val = unsafe { pg_sys::pnstrdup(ascii.as_ptr().cast(), ascii.len()) };
        string.val.string.len = ascii.len() as i32;
        Item(string)
    }
}

/// Takes the parts of one array or object in the order in which they are written.
pub struct Builder {
    state: *mut pg_sys::JsonbParseState,
    /// The containers that are open, outermost first.
    open: Vec<Shape>,
    latest: *mut JsonbValue,
}

impl Builder {
    pub fn new() -> Builder {
        Builder { state: null_mut(), open: Vec::new(), latest: null_mut() }
    }

    fn push(&mut self, token: Token::Type, mut item: Option<Item>) {
        let item = item.as_mut().map_or(null_mut(), |item| &raw mut item.0);
        // SAFETY: the callers below give each token the item that it takes, inside a container that takes it.
        self.latest = unsafe { pg_sys::pushJsonbValue(&mut self.state, token, item) };
    }

    pub fn begin(&mut self, shape: Shape) {
        self.open.push(shape);
        self.push(
            if shape == Shape::Object { Token::WJB_BEGIN_OBJECT } else { Token::WJB_BEGIN_ARRAY },
            None,
        );
    }

    pub fn end(&mut self) {
        let shape = self.open.pop().expect("an open container");
        self.push(if shape == Shape::Object { Token::WJB_END_OBJECT } else { Token::WJB_END_ARRAY }, None);
    }

    /// One value or container must follow.
    pub fn key(&mut self, key: Item) {
        assert!(self.open.last() == Some(&Shape::Object) && key.0.type_ == jbvType::jbvString);
        self.push(Token::WJB_KEY, Some(key));
    }

    pub fn value(&mut self, value: Item) {
        let shape = *self.open.last().expect("an open container");
        self.push(if shape == Shape::Object { Token::WJB_VALUE } else { Token::WJB_ELEM }, Some(value));
    }

    pub fn finish(self) -> Value {
        assert!(self.open.is_empty() && !self.latest.is_null());
        // SAFETY: the last step closed the outermost container, and gave it.
        Value { datum: unsafe { pg_sys::JsonbValueToJsonb(self.latest) }.into(), family: Family::Jsonb }
    }
}
