//! What each mask costs over a whole table.

use crate::measure::{interleave, timed};
use crate::report::{count, section, table};
use crate::server::{Dataset, OWNER, Server};
use crate::size::Size;
use anyhow::{Result, ensure};

const COPIES: [(&str, &str); 4] = [
    ("COPY of integer tokens", "id"),
    ("COPY under `json`", "doc"),
    ("COPY under `scrub`", "note"),
    ("COPY under `function`, in SQL", "name"),
];

const QUERIES: [(&str, &str); 3] = [
    ("GROUP BY a token with 20 values", "SELECT count(*) FROM records GROUP BY city ORDER BY 1"),
    ("`count` of a token", "SELECT count(city) FROM records"),
    ("IS NULL on a token", "SELECT count(*) FROM records WHERE city IS NULL"),
];

/// Through psql, because the Rust driver takes longer for a row of COPY than the server does.
fn copy_ms(server: &Server, column: &str, rows: u64) -> Result<f64> {
    let sql = format!("COPY (SELECT {column} FROM records) TO STDOUT");
    let mut psql = server.client("psql", "bot", &sql)?;
    let (output, ms) = timed(|| Ok(psql.arg("-Xq").output()?))?;
    let lines = output.stdout.iter().filter(|&&byte| byte == b'\n').count();
    ensure!(lines as u64 == rows, "{sql} gave {lines} rows of {rows}");
    Ok(ms)
}

pub fn run(size: &Size) -> Result<()> {
    section("Each mask", "One column of a whole table, for one client.");
    let mut lines = Vec::new();
    for rows in [size.events / 10, size.events] {
        let data =
            Dataset::load(|server| server.script(OWNER, sql!("masks"), &[("rows", rows.to_string())]))?;
        let (plain, native) = (data.plain()?, data.native(&[sql!("masks_policy")], &[])?);
        let mut sessions = [plain.login("bot")?, native.login("bot")?];
        let mut measured = Vec::new();
        for (name, column) in COPIES {
            measured.push((
                name,
                interleave(size.rounds, &mut [&plain, &native], |server| copy_ms(server, column, rows))?,
            ));
        }
        for (name, query) in QUERIES {
            let expected = sessions[0].rows(query)?;
            measured.push((
                name,
                interleave(size.rounds, &mut sessions, |session| session.expect(query, &expected))?,
            ));
        }
        for (name, times) in measured {
            lines.push([
                name.into(),
                count(rows),
                format!("{:.1}", times[0].median()),
                times[1].over(&times[0]).with_range(),
            ]);
        }
    }
    table(["Work", "Rows", "ms on plain", "Times plain"], lines);
    Ok(())
}
