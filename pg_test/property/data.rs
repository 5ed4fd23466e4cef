//! The contents of tables. Worlds differ in what their masks and filters hide, and in nothing else.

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
    inserts(schema, world, true, |_, _, value| value)
}

/// World 0, with every hidden value replaced by its mask, and without the filtered rows.
pub fn masked(schema: &Schema) -> String {
    inserts(schema, 0, false, |table, column, value| {
        schema.masks(table, column).into_iter().fold(value, |value, mask| mask.apply(column.kind, value))
    })
}

fn inserts(
    schema: &Schema,
    world: u64,
    with_filtered: bool,
    store: impl Fn(&Table, Column, Option<String>) -> Option<String>,
) -> String {
    let insert = |table: &Table| {
        let seeds = Dice::new(table.seed);
        let mut columns: Vec<_> = table
            .columns
            .iter()
            .map(|&column| (column, numbers(table, column, seeds.seed(), world)))
            .collect();
        let is_filtered: Vec<bool> = (0..table.rows)
            .map(|row| {
                let number_in = |wanted| columns.iter().find(|(column, _)| *column == wanted).unwrap().1[row];
                schema.filters(table).any(|filter| filter.drops(number_in(filter.column)))
            })
            .collect();
        for (column, numbers) in columns.iter_mut().filter(|_| world > 0) {
            change_filtered(schema, table, *column, numbers, &is_filtered, &Dice::new(seeds.seed()));
        }
        let row = |row: usize| {
            let values = columns.iter().map(|(column, numbers)| {
                let value = store(table, *column, numbers[row].map(|n| column.kind.value(n)));
                value.map_or("NULL".into(), |value| quote(&value))
            });
            format!("({})", list(values))
        };
        let rows: Vec<String> =
            (0..table.rows).filter(|&row| with_filtered || !is_filtered[row]).map(row).collect();
        (!rows.is_empty()).then(|| format!("INSERT INTO {} VALUES {};\n", table.name, list(rows)))
    };
    schema.tables.iter().filter(|table| table.rows > 0).filter_map(insert).collect()
}

/// Gives the filtered rows other values in a column. They stay filtered, and keep their keys and their partition.
fn change_filtered(
    schema: &Schema,
    table: &Table,
    column: Column,
    numbers: &mut [Option<usize>],
    is_filtered: &[bool],
    dice: &Dice,
) {
    let is_tested = schema.filters(table).any(|filter| filter.column == column);
    if is_tested || column == ID || table.unique == Some(column) {
        return;
    }
    let filtered = numbers.iter_mut().zip(is_filtered).filter(|(_, is_filtered)| **is_filtered);
    for number in filtered.filter_map(|(number, _)| number.as_mut()) {
        *number = match &table.groups {
            Some(groups) if column == GROUP => *dice.pick(groups),
            _ => dice.below(if column == GROUP { GROUPS } else { 8 }),
        };
    }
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
