//! The contents of tables. Worlds differ in what their masks hide, and in nothing else.

use super::columns::{Column, GROUP, GROUPS, ID, list, quote};
use super::dice::Dice;
use super::masks::Mask;
use super::schema::{LARGE, Schema, Table};
use std::collections::BTreeMap;

/// A table this small fills one page whatever it holds, so even its NULLs may differ between worlds.
const ONE_PAGE: usize = 12;

/// A column that is not unique has at most this many values.
const MOST_DISTINCT: usize = 40;

pub fn real(schema: &Schema, world: u64) -> String {
    inserts(schema, world, |_, _, value| value)
}

/// World 0, with every hidden value replaced by its mask.
pub fn masked(schema: &Schema) -> String {
    inserts(schema, 0, |table, column, value| {
        schema.masks(table, column).into_iter().fold(value, |value, mask| mask.apply(column.kind, value))
    })
}

fn inserts(
    schema: &Schema,
    world: u64,
    store: impl Fn(&Table, Column, Option<String>) -> Option<String>,
) -> String {
    let insert = |table: &Table| {
        let seeds = Dice::new(table.seed);
        let mut rows = vec![Vec::new(); table.rows];
        for &column in &table.columns {
            for (row, n) in rows.iter_mut().zip(numbers(table, column, seeds.seed(), world)) {
                let value = store(table, column, n.map(|n| column.kind.value(n)));
                row.push(value.map_or("NULL".into(), |value| quote(&value)));
            }
        }
        format!(
            "INSERT INTO {} VALUES {};\n",
            table.name,
            list(rows.iter().map(|row| format!("({})", list(row))))
        )
    };
    schema.tables.iter().filter(|table| table.rows > 0).map(insert).collect()
}

/// Which of its kind's values each row holds.
fn numbers(table: &Table, column: Column, seed: u64, world: u64) -> Vec<Option<usize>> {
    let (shared, rows) = (Dice::new(seed), table.rows);
    if let Some(groups) = table.groups.as_ref().filter(|_| column == GROUP) {
        return (0..rows).map(|_| Some(*shared.pick(groups))).collect();
    }
    let mask = table.rule.mask(column);
    let is_free = mask.is_some_and(|mask| mask.is_constant(column.kind));
    let own = Dice::new(shared.seed().wrapping_add(if is_free { world } else { 0 }));
    let mut numbers: Vec<usize> = if column == ID {
        (table.first_id..).take(rows).collect()
    } else if table.unique == Some(column) {
        own.some(rows..=rows, 0..2 * rows)
    } else {
        let distinct =
            if column == GROUP { own.within(4..=GROUPS) } else { own.pick([2, 4, 8, 8, MOST_DISTINCT]) };
        let skewed = own.chance(40);
        (0..rows).map(|_| own.below(if skewed { own.within(1..=distinct) } else { distinct })).collect()
    };
    numbers.sort_unstable();
    match own.below(4) {
        0 => {}
        1 => numbers.reverse(),
        _ => numbers = own.shuffled(numbers),
    }
    let nulls = if rows <= ONE_PAGE { &own } else { &shared };
    // NULLs take less room, so their place in a large index could change its number of pages.
    let percent = if column == ID || rows == LARGE { 0 } else { nulls.pick([0, 0, 10, 30]) };
    if let Some(mask) = mask.filter(|mask| world > 0 && mask.shows_part(column.kind)) {
        let is_unique = column == ID || table.unique == Some(column);
        numbers = look_alikes(&Dice::new(seed.wrapping_add(world)), &numbers, column, mask, is_unique);
    }
    numbers.into_iter().map(|n| (!nulls.chance(percent)).then_some(n)).collect()
}

/// Replaces each value by one that has the same masked value. Rows that were equal may then differ,
/// and the other way round. The values of a unique column change places, so foreign keys still hold.
fn look_alikes(dice: &Dice, numbers: &[usize], column: Column, mask: Mask, is_unique: bool) -> Vec<usize> {
    let shown = |n: usize| mask.apply(column.kind, Some(column.kind.value(n)));
    let candidates = match column {
        _ if is_unique => numbers.to_vec(),
        GROUP => (0..GROUPS).collect(),
        _ => (0..MOST_DISTINCT).collect(),
    };
    let (mut classes, mut class_of) = (BTreeMap::<_, Vec<usize>>::new(), BTreeMap::new());
    for n in dice.shuffled(candidates) {
        class_of.insert(n, shown(n));
        classes.entry(class_of[&n].clone()).or_default().push(n);
    }
    let replace = |n: &usize| {
        let class = classes.get_mut(&class_of[n]).unwrap();
        if is_unique { class.pop().unwrap() } else { class[dice.below(class.len())] }
    };
    numbers.iter().map(replace).collect()
}
