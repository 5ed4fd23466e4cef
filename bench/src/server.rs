//! Throw-away servers on private sockets, inside the directory that `scripts/bench` made.

use crate::session::Session;
use crate::size::is_quick;
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

pub const SUPERUSER: &str = "postgres";
/// Owns the database and its tables, and is no superuser.
pub const OWNER: &str = "keeper";
pub const DATABASE: &str = "bench";

/// Only for filling tables. Nothing is timed under these settings.
const LOADING: &str = "-c fsync=off -c wal_level=minimal -c max_wal_senders=0 -c max_wal_size=128MB \
                       -c autovacuum=off -c maintenance_work_mem=256MB";

fn path_from(variable: &str) -> Result<PathBuf> {
    Ok(std::env::var_os(variable).context("run the benchmark through scripts/bench")?.into())
}

/// One of PostgreSQL's programs, deaf to the caller's PG* variables.
pub fn program(name: &str) -> Result<Command> {
    let mut command = Command::new(path_from("AGENTMASK_BINDIR")?.join(name));
    command.env_clear();
    Ok(command)
}

fn succeed(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// A stopped server's files. Servers copied from it share its page layout and statistics.
pub struct Dataset(Server);

impl Dataset {
    pub fn load(fill: impl FnOnce(&Server) -> Result<()>) -> Result<Dataset> {
        let server = Server::copy_of(&path_from("AGENTMASK_SERVERS")?.join("template"), "")?;
        server.start(LOADING)?;
        server.psql(SUPERUSER, "postgres", sql!("database"), &[])?;
        fill(&server)?;
        server.script(SUPERUSER, "VACUUM (FREEZE, ANALYZE)", &[])?;
        server.stop()?;
        Ok(Dataset(server))
    }

    /// A server with default settings, apart from the libraries that it preloads.
    pub fn serve(&self, libraries: &'static str) -> Result<Server> {
        let server = Server::copy_of(&self.0.data, libraries)?;
        server.start("")?;
        Ok(server)
    }

    pub fn plain(&self) -> Result<Server> {
        let server = self.serve("")?;
        server.script(OWNER, sql!("plain"), &[])?;
        server.settle()?;
        Ok(server)
    }

    /// A server with the extension, on which `bot` is an agent under this policy.
    pub fn native(&self, policy: &[&str], variables: &[(&str, String)]) -> Result<Server> {
        let server = self.serve("agentmask")?;
        let script = ["CREATE EXTENSION agentmask;\n", sql!("agents"), &policy.concat()].concat();
        server.script(SUPERUSER, &script, variables)?;
        server.settle()?;
        Ok(server)
    }
}

pub struct Server {
    /// Also holds the socket and the log.
    data: PathBuf,
    libraries: &'static str,
}

impl Server {
    fn copy_of(source: &Path, libraries: &'static str) -> Result<Server> {
        static COPIES: AtomicU32 = AtomicU32::new(0);
        let data = source.with_file_name(COPIES.fetch_add(1, Ordering::Relaxed).to_string());
        succeed(Command::new("cp").arg("-a").arg(source).arg(&data))?;
        writeln!(
            File::options().append(true).open(data.join("postgresql.conf"))?,
            "listen_addresses = ''\nunix_socket_directories = '{}'\nshared_preload_libraries = '{libraries}'",
            data.display()
        )?;
        Ok(Server { data, libraries })
    }

    fn pg_ctl(&self, arguments: &[&str]) -> Result<()> {
        let owner = self.data.metadata()?;
        let mut pg_ctl = program("pg_ctl")?;
        pg_ctl.uid(owner.uid()).gid(owner.gid()).current_dir(&self.data).env("PGDATA", &self.data);
        succeed(pg_ctl.args(["-w", "-t", "300"]).args(arguments)).with_context(|| self.end_of_log())
    }

    fn start(&self, options: &str) -> Result<()> {
        self.pg_ctl(&["start", "-l", "log", "-o", options])
    }

    fn stop(&self) -> Result<()> {
        self.pg_ctl(&["stop", "-m", "fast"])
    }

    /// Runs a script that writes much, under the settings for loading.
    pub fn bulk_load(&self, script: &str, variables: &[(&str, String)]) -> Result<()> {
        self.stop()?;
        self.start(LOADING)?;
        self.script(SUPERUSER, script, variables)?;
        self.stop()?;
        self.start("")?;
        self.settle()
    }

    /// Finishes the writing that setup left behind, which would otherwise fall into a round.
    pub fn settle(&self) -> Result<()> {
        self.flush_audit()?;
        if is_quick()? {
            return Ok(());
        }
        succeed(Command::new("sync").arg("-f").arg(&self.data))
    }

    pub fn end_of_log(&self) -> String {
        let mut end = Vec::new();
        if let Ok(mut log) = File::open(self.data.join("log")) {
            // A short log cannot be wound back that far, and is read whole.
            let _ = log.seek(SeekFrom::End(-1500));
            let _ = log.read_to_end(&mut end);
        }
        format!("the server's log ends:\n{}", String::from_utf8_lossy(&end))
    }

    /// psql or pgbench, aimed at this server and given a script.
    pub fn client(&self, name: &str, role: &str, script: &str) -> Result<Command> {
        let file = self.data.join("script.sql");
        fs::write(&file, script)?;
        let mut command = program(name)?;
        command.env("PGHOST", &self.data).env("PGUSER", role).env("PGDATABASE", DATABASE).arg("-f").arg(file);
        Ok(command)
    }

    fn psql(&self, role: &str, database: &str, script: &str, variables: &[(&str, String)]) -> Result<()> {
        let mut psql = self.client("psql", role, script)?;
        // Only setup goes through psql, and some of it commits thousands of times.
        psql.env("PGOPTIONS", "-c synchronous_commit=off");
        psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-d", database]);
        succeed(psql.args(variables.iter().map(|(name, value)| format!("--set={name}={value}"))))
    }

    pub fn script(&self, role: &str, script: &str, variables: &[(&str, String)]) -> Result<()> {
        self.psql(role, DATABASE, script, variables)
    }

    pub fn login(&self, role: &str) -> Result<Session> {
        Session::open(postgres::Config::new().host_path(&self.data).user(role).dbname(DATABASE))
    }

    pub fn has_audit(&self) -> bool {
        self.libraries == "agentmask"
    }

    /// Waits for the audit worker, so that its work does not slow the next contender.
    pub fn flush_audit(&self) -> Result<()> {
        if self.has_audit() {
            self.login(SUPERUSER)?.rows("SELECT agentmask.flush_audit()")?;
        }
        Ok(())
    }

    /// Fails unless the audit has exactly one row for each statement that a role ever ran.
    pub fn check_audit(&self, role: &str, statements: u64) -> Result<u64> {
        self.flush_audit()?;
        let query = format!("SELECT count(*) FROM agentmask.audit WHERE role = '{role}'");
        let rows = self.login(SUPERUSER)?.number(&query)?;
        ensure!(rows == statements, "the audit has {rows} rows for {role}, and should have {statements}");
        Ok(rows)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.pg_ctl(&["stop", "-m", "immediate"]);
        let _ = fs::remove_dir_all(&self.data);
    }
}
