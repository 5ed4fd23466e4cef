//! The table that most parts read, and a server for each way of masking it.

use crate::report::note;
use crate::server::{Dataset, OWNER, SUPERUSER, Server};
use crate::session::same_rows;
use anyhow::{Result, ensure};

pub fn load(rows: u64) -> Result<Dataset> {
    Dataset::load(|server| server.script(OWNER, sql!("people"), &[("rows", rows.to_string())]))
}

pub fn native(data: &Dataset) -> Result<Server> {
    data.native(&[sql!("people_policy"), sql!("people_quiet")], &[])
}

/// What the agent's view of the table must be.
#[derive(Clone, Copy)]
pub enum Shows {
    RealValues,
    Tokens,
    /// Masks of another format: anything but the real values.
    OtherMasks,
}

pub struct Entrant {
    pub name: String,
    pub server: Server,
    pub shows: Shows,
}

/// Plain first, the native edition second, then whatever else this installation can run.
pub fn entrants(data: &Dataset) -> Result<Vec<Entrant>> {
    let mut entrants = vec![
        Entrant { name: "Plain".into(), server: data.plain()?, shows: Shows::RealValues },
        Entrant { name: "agentmask".into(), server: native(data)?, shows: Shows::Tokens },
    ];
    let plain = &entrants[0].server;
    let others = [
        ("The portable edition", portable(data)?),
        ("The view with pgaudit", view(data, plain)?),
        ("Anonymizer with pgaudit", anonymizer(data, plain)?),
    ];
    for (name, entrant) in others {
        match entrant {
            Some(entrant) => entrants.push(entrant),
            None => note(&format!("{name} is not measured: it cannot be installed here.")),
        }
    }
    Ok(entrants)
}

/// The version of an extension, if the installation has it.
fn available(server: &Server, extension: &str) -> Result<Option<String>> {
    let query = format!("SELECT default_version FROM pg_available_extensions WHERE name = '{extension}'");
    Ok(server.login(SUPERUSER)?.rows(&query)?.pop())
}

fn portable(data: &Dataset) -> Result<Option<Entrant>> {
    let Some(file) = std::env::var_os("AGENTMASK_PORTABLE") else {
        return Ok(None);
    };
    let server = data.serve("")?;
    if available(&server, "pgcrypto")?.is_some() {
        server.script(OWNER, "CREATE EXTENSION pgcrypto;", &[])?;
    }
    let install = format!("BEGIN;\n{}\nCOMMIT;", std::fs::read_to_string(file)?);
    if let Err(error) = server.script(OWNER, &install, &[]) {
        note(&format!("Installing the portable edition failed:\n\n```\n{error:#}\n```"));
        return Ok(None);
    }
    server.script(OWNER, &[sql!("agents"), sql!("people_policy")].concat(), &[])?;
    server.settle()?;
    Ok(Some(Entrant { name: "agentmask portable".into(), server, shows: Shows::Tokens }))
}

fn view(data: &Dataset, plain: &Server) -> Result<Option<Entrant>> {
    let (Some(_), Some(pgaudit)) = (available(plain, "pgcrypto")?, available(plain, "pgaudit")?) else {
        return Ok(None);
    };
    let server = data.serve("pgaudit")?;
    server.script(SUPERUSER, sql!("people_view"), &[])?;
    server.settle()?;
    Ok(Some(Entrant { name: format!("pgcrypto view + pgaudit {pgaudit}"), server, shows: Shows::Tokens }))
}

fn anonymizer(data: &Dataset, plain: &Server) -> Result<Option<Entrant>> {
    let anon = available(plain, "anon")?.filter(|version| !version.starts_with("1."));
    let (Some(anon), Some(pgaudit)) = (anon, available(plain, "pgaudit")?) else {
        return Ok(None);
    };
    let server = data.serve("anon,pgaudit")?;
    server.script(SUPERUSER, sql!("people_anonymizer"), &[])?;
    server.settle()?;
    Ok(Some(Entrant {
        name: format!("Anonymizer {anon} + pgaudit {pgaudit}"),
        server,
        shows: Shows::OtherMasks,
    }))
}

/// The table's rows in the order of their keys, real and masked.
pub struct Expected {
    pub real: Vec<String>,
    pub masked: Vec<String>,
}

impl Expected {
    pub fn from(plain: &Server) -> Result<Expected> {
        let mut owner = plain.login(OWNER)?;
        Ok(Expected {
            real: owner.rows("SELECT * FROM people ORDER BY id")?,
            masked: owner.rows(sql!("people_twin"))?,
        })
    }

    /// Checks a role's lookup and scan, since pgbench looks at no result. That also warms the
    /// server's buffers. Returns how many statements it took.
    pub fn check(&self, server: &Server, role: &str, shows: Shows) -> Result<u64> {
        let mut session = server.login(role)?;
        let one = session.rows("SELECT * FROM people WHERE id = 1")?;
        let all = session.rows("SELECT * FROM people ORDER BY id")?;
        for (got, rows) in [(one, 1), (all, self.real.len())] {
            match shows {
                Shows::RealValues => same_rows(&got, &self.real[..rows])?,
                Shows::Tokens => same_rows(&got, &self.masked[..rows])?,
                Shows::OtherMasks => {
                    ensure!(got.len() == rows, "expected {rows} rows, got {}", got.len());
                    ensure!(!got.iter().any(|row| row.contains("@example.com")), "an email is not masked");
                }
            }
        }
        Ok(session.statements)
    }
}
