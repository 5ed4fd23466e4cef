//! The rules of tables and views.

use super::columns::{Column, GROUP, ID, SPECIAL, list, quote};
use super::dice::Dice;
use super::masks::Mask;
use std::collections::{BTreeMap, BTreeSet};

/// The masks of a table's hidden columns.
#[derive(Clone, Default)]
pub struct Rule(BTreeMap<&'static str, Mask>);

impl Rule {
    pub fn generate(dice: &Dice, columns: &[Column], masks: &[Mask]) -> Rule {
        let mut rule = Rule::default();
        for &column in columns {
            if dice.chance(if [ID, GROUP].contains(&column) { 10 } else { 60 }) {
                rule.hide(dice, column, masks);
            }
        }
        rule
    }

    pub fn hide(&mut self, dice: &Dice, column: Column, masks: &[Mask]) {
        let mut fitting: Vec<Mask> = masks.iter().copied().filter(|mask| mask.fits(column)).collect();
        // Few columns can have the masks that show part of a value, so those get a share of their own.
        let shows_part = |mask: &Mask| mask.shows_part(column.kind);
        let share = if SPECIAL.contains(&column) { 70 } else { 35 };
        let wanted = dice.chance(share);
        if fitting.iter().any(|mask| shows_part(mask) == wanted) {
            fitting.retain(|mask| shows_part(mask) == wanted);
        }
        // A name is chosen first, so that a mask with many options does not crowd out the others.
        let name_of = |mask: &Mask| mask.call(column).0;
        let name = dice.pick(BTreeSet::from_iter(fitting.iter().map(name_of)));
        self.set(column, Some(dice.pick(fitting.into_iter().filter(|mask| name_of(mask) == name))));
    }

    pub fn set(&mut self, column: Column, mask: Option<Mask>) {
        match mask {
            Some(mask) => self.0.insert(column.name, mask),
            None => self.0.remove(column.name),
        };
    }

    pub fn mask(&self, column: Column) -> Option<Mask> {
        self.0.get(column.name).copied()
    }

    pub fn hides(&self, column: Column) -> bool {
        self.mask(column).is_some()
    }

    pub fn sql(&self, table: &str, columns: &[Column]) -> String {
        let table = quote(&format!("public.{table}"));
        let visible =
            list(columns.iter().filter(|&&column| !self.hides(column)).map(|column| quote(column.name)));
        let mut sql = format!("SELECT agentmask.allow_table({table}, ARRAY[{visible}]::text[]);\n");
        for &column in columns {
            let call = self.mask(column).map(|mask| mask.call(column));
            if let Some((mask, options)) = call.filter(|&(mask, _)| mask != "auto") {
                let (name, options) = (quote(column.name), quote(&options.to_string()));
                sql += &format!("SELECT agentmask.mask_column({table}, {name}, '{mask}', {options});\n");
            }
        }
        sql
    }
}
