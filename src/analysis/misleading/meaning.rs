//! How an expression's value on masked data relates to its value on real data.

use crate::mask::{Effect, Grain, JsonPlace, TokenKind};
use crate::pg::expr::Expr;
use serde::{Deserialize, Serialize};
use std::rc::Rc;

/// A message names one column, so a value need not remember many.
const MOST_COLUMNS: usize = 4;
/// Rows of rows could double at each level of a query. Past this many parts, a value is taken as a whole.
const MOST_PARTS: usize = 4096;
const MOST_GIVEN: usize = 10_000;

#[derive(Clone)]
pub enum Meaning {
    /// It is the same on both.
    Real,
    Null,
    /// It is the value, or an element, of one of these expressions, which are known before the query runs.
    Given(Rc<[Expr]>),
    Hidden(Rc<Hidden>),
}

/// A value that is, or holds, a placeholder.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Hidden {
    pub sources: Vec<Source>,
    pub shape: Shape,
    /// It is NULL just where the real value is.
    pub keeps_null: bool,
    /// Grouping by it gives the real groups, or if it `is_rounded`, whole buckets.
    pub keeps_groups: bool,
    pub is_rounded: bool,
    /// It can stand inside a longer text and still be taken for what it is.
    pub fits_in_text: bool,
    /// In some rows a constant of the query's stands in its place, as after COALESCE.
    pub has_default: bool,
    /// A view has masked what held placeholders already.
    pub is_remasked: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Source {
    Column {
        name: String,
        effect: Rc<Effect>,
    },
    /// The result of a user's function, or one column of it, counted from 0. What it holds is known only when
    /// the function runs.
    Function {
        oid: u32,
        column: Option<usize>,
    },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Shape {
    Token(TokenKind),
    Bucket(Grain),
    Json(JsonPlace),
    Array(Rc<Hidden>),
    /// A row, or a JSON object that the query built.
    Row(Vec<Field>),
    /// Text that was put together. `is_separated`: a constant stands between its parts.
    Text {
        is_separated: bool,
    },
    /// What a function returns, unchanged. `is_query`: it is the result of a query that the function runs.
    Returned {
        is_query: bool,
    },
    Other,
}

/// A dropped column has an empty name.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub hidden: Option<Rc<Hidden>>,
}

impl From<Hidden> for Meaning {
    fn from(hidden: Hidden) -> Meaning {
        Meaning::Hidden(Rc::new(hidden))
    }
}

impl From<Option<Rc<Hidden>>> for Meaning {
    fn from(hidden: Option<Rc<Hidden>>) -> Meaning {
        hidden.map_or(Meaning::Real, Meaning::Hidden)
    }
}

impl Meaning {
    pub fn hidden(&self) -> Option<&Rc<Hidden>> {
        if let Meaning::Hidden(hidden) = self { Some(hidden) } else { None }
    }

    /// Whether it stands for this very expression, and not for constants elsewhere in the query.
    pub fn is_given_by(&self, expr: Expr) -> bool {
        matches!(self, Meaning::Given(given) if given[..] == [expr])
    }

    /// The meaning of a value that is one of these, as after CASE or UNION.
    pub fn either(all: &[Meaning]) -> Meaning {
        let (mut merged, mut given, mut has_real) = (None::<Rc<Hidden>>, Vec::new(), false);
        for meaning in all {
            match meaning {
                Meaning::Null => {}
                Meaning::Real => has_real = true,
                Meaning::Given(more) if given.len() + more.len() > MOST_GIVEN => has_real = true,
                Meaning::Given(more) => given.extend_from_slice(more),
                Meaning::Hidden(next) => {
                    merged = Some(merged.map_or_else(|| Rc::clone(next), |known| known.merged_with(next)))
                }
            }
        }
        match merged {
            Some(hidden) if has_real => Hidden { keeps_groups: false, ..hidden.unshaped() }.into(),
            Some(hidden) if !given.is_empty() => hidden.with_default().into(),
            Some(hidden) => Meaning::Hidden(hidden),
            None if has_real => Meaning::Real,
            None if given.is_empty() => Meaning::Null,
            None => Meaning::Given(given.into()),
        }
    }

    pub fn array_of(element: &Meaning) -> Meaning {
        match element {
            Meaning::Hidden(element) => Hidden::holding(Shape::Array(Rc::clone(element)), [element]).into(),
            other => other.clone(),
        }
    }

    pub fn row_of(fields: Vec<Field>) -> Meaning {
        let parts: Vec<Rc<Hidden>> = fields.iter().filter_map(|field| field.hidden.clone()).collect();
        if parts.is_empty() { Meaning::Real } else { Hidden::holding(Shape::Row(fields), &parts).into() }
    }
}

impl Hidden {
    pub fn of_column(name: &str, effect: Effect, is_array: bool) -> Hidden {
        let (shape, keeps_null, keeps_groups, fits_in_text) = match &effect {
            Effect::Null => (Shape::Other, false, false, false),
            Effect::Redact { keep_null } => (Shape::Other, *keep_null, false, false),
            Effect::Tokens(kind) => (Shape::Token(kind.clone()), true, true, true),
            Effect::Bucket(grain) if !grain.has_edges => (Shape::Other, true, true, true),
            Effect::Bucket(grain) => (Shape::Bucket(grain.clone()), true, true, true),
            Effect::Json(spec) => (Shape::Json(JsonPlace::root(spec)), true, false, true),
            Effect::Partial | Effect::Scrub => (Shape::Other, true, false, true),
            Effect::Function => (Shape::Other, false, false, true),
        };
        let (is_token, is_rounded) = (matches!(shape, Shape::Token(_)), matches!(effect, Effect::Bucket(_)));
        let sources = vec![Source::Column { name: name.into(), effect: Rc::new(effect) }];
        let value = Hidden {
            sources,
            shape,
            keeps_null,
            keeps_groups,
            fits_in_text,
            has_default: false,
            is_remasked: false,
            is_rounded,
        };
        if is_array && is_token {
            let element = Rc::new(value);
            return Hidden::holding(Shape::Array(Rc::clone(&element)), [&element]);
        }
        value
    }

    pub fn of_function(oid: u32, column: Option<usize>, is_query: bool) -> Hidden {
        Hidden {
            sources: vec![Source::Function { oid, column }],
            shape: Shape::Returned { is_query },
            keeps_null: false,
            keeps_groups: false,
            fits_in_text: false,
            has_default: false,
            is_remasked: false,
            is_rounded: false,
        }
    }

    /// A value that is made of these parts, and is NULL for no reason of theirs.
    pub fn holding<'a>(shape: Shape, parts: impl IntoIterator<Item = &'a Rc<Hidden>>) -> Hidden {
        let mut whole = Hidden {
            sources: Vec::new(),
            shape,
            keeps_null: true,
            keeps_groups: true,
            fits_in_text: true,
            has_default: false,
            is_remasked: false,
            is_rounded: false,
        };
        for part in parts {
            whole.add_sources(part);
            whole.keeps_groups &= part.keeps_groups;
            whole.is_rounded |= part.is_rounded;
            whole.fits_in_text &= part.fits_in_text;
        }
        if whole.parts() > MOST_PARTS {
            whole.shape = Shape::Other;
        }
        whole
    }

    /// Counts a level of nesting as many parts, which bounds the depth too.
    fn parts(&self) -> usize {
        const LEVEL: usize = MOST_PARTS / 64;
        match &self.shape {
            Shape::Array(element) => LEVEL + element.parts(),
            Shape::Row(fields) => {
                let inner = fields.iter().filter_map(|field| field.hidden.as_ref());
                LEVEL + inner.map(|part| part.parts()).sum::<usize>()
            }
            _ => 1,
        }
    }

    fn add_sources(&mut self, other: &Hidden) {
        for source in &other.sources {
            let has_room = self.sources.len() < MOST_COLUMNS || matches!(source, Source::Function { .. });
            if has_room && !self.sources.contains(source) {
                self.sources.push(source.clone());
            }
        }
    }

    /// The same value, of which nothing but its flags is known any more.
    pub fn unshaped(&self) -> Hidden {
        self.with_shape(Shape::Other)
    }

    pub fn with_shape(&self, shape: Shape) -> Hidden {
        Hidden { shape, ..self.clone() }
    }

    fn with_default(&self) -> Hidden {
        match &self.shape {
            Shape::Array(element) => self.with_shape(Shape::Array(Rc::new(element.with_default()))),
            // A default that is no bucket's edge would compare otherwise than the buckets do.
            Shape::Bucket(_) | Shape::Row(_) => Hidden { has_default: true, ..self.unshaped() },
            _ => Hidden { has_default: true, ..self.clone() },
        }
    }

    fn merged_with(self: &Rc<Hidden>, other: &Rc<Hidden>) -> Rc<Hidden> {
        if self == other {
            return Rc::clone(self);
        }
        let shape = match (&self.shape, &other.shape) {
            (Shape::Token(one), Shape::Token(others))
                if one.agrees_with(others) && self.is_remasked == other.is_remasked =>
            {
                let search = one.search.clone().filter(|_| others.search.is_some());
                Some(Shape::Token(TokenKind { search, ..one.clone() }))
            }
            (Shape::Array(one), Shape::Array(other)) => Some(Shape::Array(one.merged_with(other))),
            // Each row keeps its own names, by which JSON finds a member.
            (Shape::Row(one), Shape::Row(other)) if names(one).eq(names(other)) => {
                Some(Shape::Row(one.iter().zip(other).map(|(one, other)| one.merged_with(other)).collect()))
            }
            (Shape::Bucket(_) | Shape::Json(_), shape) if *shape == self.shape => Some(shape.clone()),
            _ => None,
        };
        let parts_keep_groups = match &shape {
            Some(Shape::Array(element)) => element.keeps_groups,
            Some(Shape::Row(fields)) => {
                fields.iter().flat_map(|field| &field.hidden).all(|part| part.keeps_groups)
            }
            shape => shape.is_some(),
        };
        let mut merged = Hidden {
            sources: self.sources.clone(),
            shape: shape.unwrap_or(Shape::Other),
            keeps_null: self.keeps_null && other.keeps_null,
            keeps_groups: parts_keep_groups && self.keeps_groups && other.keeps_groups,
            fits_in_text: self.fits_in_text && other.fits_in_text,
            has_default: self.has_default || other.has_default,
            is_rounded: self.is_rounded || other.is_rounded,
            is_remasked: self.is_remasked || other.is_remasked,
        };
        merged.add_sources(other);
        Rc::new(merged)
    }

    /// A column of a row, counted from 0 without the dropped ones. Any other value is its own only column.
    pub fn column(self: &Rc<Hidden>, position: usize) -> Option<Rc<Hidden>> {
        match (&self.shape, &self.sources[..]) {
            (Shape::Row(fields), _) => {
                fields.iter().filter(|field| !field.name.is_empty()).nth(position)?.hidden.clone()
            }
            (&Shape::Returned { is_query }, &[Source::Function { oid, column: None }]) => {
                Some(Rc::new(Hidden::of_function(oid, Some(position), is_query)))
            }
            _ => Some(self.part()),
        }
    }

    /// Some part of a value whose parts are not known apart.
    pub fn part(&self) -> Rc<Hidden> {
        Rc::new(Hidden { keeps_null: false, keeps_groups: false, ..self.unshaped() })
    }
}

fn names(fields: &[Field]) -> impl Iterator<Item = &str> {
    fields.iter().map(|field| field.name.as_str())
}

impl Field {
    pub fn new(name: impl Into<String>, meaning: &Meaning) -> Field {
        Field { name: name.into(), hidden: meaning.hidden().cloned() }
    }

    fn merged_with(&self, other: &Field) -> Field {
        let both = [self.hidden.clone().into(), other.hidden.clone().into()];
        Field::new(self.name.clone(), &Meaning::either(&both))
    }
}
