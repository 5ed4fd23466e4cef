//! The contents of tables. Worlds differ in their hidden values, and in nothing else.

use super::columns::{Column, GROUP, GROUPS, ID, list, quote};
use super::dice::Dice;
use super::schema::{LARGE, Schema, Table};

/// A table this small fills one page whatever it holds, so even its NULLs may differ between worlds.
const ONE_PAGE: usize = 12;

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
    let own = Dice::new(shared.seed().wrapping_add(if table.rule.hides(column) { world } else { 0 }));
    let mut numbers: Vec<usize> = if column == ID {
        (table.first_id..).take(rows).collect()
    } else if table.unique == Some(column) {
        own.some(rows..=rows, 0..2 * rows)
    } else {
        let distinct = if column == GROUP { own.within(4..=GROUPS) } else { own.pick([2, 4, 8, 8, 40]) };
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
    numbers.into_iter().map(|n| (!nulls.chance(percent)).then_some(n)).collect()
}
