//! A backend's memory over a long session.

use crate::people::{self, Expected};
use crate::report::{count, kilobytes, section, table};
use crate::server::Server;
use crate::size::Size;
use anyhow::{Result, anyhow, ensure};
use postgres::error::SqlState;
use std::{slice, thread};

/// Private memory after a hundredth, a half and all of the statements.
fn memory(server: &Server, table: &[String], statements: u64) -> Result<[u64; 3]> {
    let mut session = server.login("bot")?;
    let backend = session.backend()?;
    session.rows("PREPARE lookup(integer) AS SELECT * FROM people WHERE id = $1")?;
    let mut readings = [0; 3];
    for (reading, until) in readings.iter_mut().zip([statements / 100, statements / 2, statements]) {
        while session.statements < until {
            let n = session.statements as usize;
            let id = n % table.len() + 1;
            let row = slice::from_ref(&table[id - 1]);
            if n % 100 == 10 {
                let error = session.rows(&format!("SELECT id / 0, email FROM people WHERE id = {id}")).err();
                let code = error.as_ref().and_then(|error| error.downcast_ref::<postgres::Error>()?.code());
                ensure!(code == Some(&SqlState::DIVISION_BY_ZERO), "a division by zero gave {error:?}");
            } else if n.is_multiple_of(2) {
                session.expect(&format!("EXECUTE lookup({id})"), row)?;
            } else {
                session.expect(&format!("SELECT * FROM people AS p{n} WHERE id = {id}"), row)?;
            }
        }
        *reading = backend.private_kilobytes()?;
    }
    Ok(readings)
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "A long session",
        &format!(
            "The backend's private memory (RssAnon) over {} statements: half are lookups whose text never \
             repeats, 1% end in an error, and the rest execute a prepared lookup.",
            count(size.statements)
        ),
    );
    let data = people::load(size.people)?;
    let (plain, native) = (data.plain()?, people::native(&data)?);
    let expected = Expected::from(&plain)?;
    // Nothing is timed, so both run at once.
    let (without, with) = thread::scope(|scope| {
        let without = scope.spawn(|| memory(&plain, &expected.real, size.statements));
        let with = memory(&native, &expected.masked, size.statements);
        (without.join().unwrap_or_else(|_| Err(anyhow!("the plain session panicked"))), with)
    });
    let readings = [("Plain", without?), ("agentmask", with?)];
    native.check_audit("bot", size.statements)?;
    table(
        ["Server", "After 1%", "Halfway", "At the end", "Growth"],
        readings.map(|(name, [start, middle, end])| {
            let growth = format!("{:+} kB", end as i64 - start as i64);
            [name.into(), kilobytes(start), kilobytes(middle), kilobytes(end), growth]
        }),
    );
    Ok(())
}
