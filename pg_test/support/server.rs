//! A throw-away server on a private socket, copied from the template that
//! `scripts/test-server` made.

use super::{KEY, STAFF, Session, hex};
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use tempfile::TempDir;

pub struct Server {
    home: TempDir,
    programs: PathBuf,
}

fn path_from(variable: &str) -> PathBuf {
    std::env::var_os(variable).expect("run these tests through scripts/test-server").into()
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

impl Server {
    /// A server with agentmask installed, `KEY` set, and the agent `bot`.
    pub fn start() -> Server {
        Server::start_with("")
    }

    /// The same, with extra lines in postgresql.conf.
    pub fn start_with(settings: &str) -> Server {
        let server = Server::bare(&format!("shared_preload_libraries = 'agentmask'\n{settings}"));
        server.admin().run(&format!(
            "CREATE EXTENSION agentmask; SELECT agentmask.set_key('\\x{}');
             CREATE ROLE bot LOGIN; SELECT agentmask.add_agent('bot');",
            hex(KEY)
        ));
        server
    }

    /// `start`, with the tables of `STAFF`.
    pub fn with_staff() -> Server {
        let server = Server::start();
        server.admin().run(STAFF);
        server
    }

    /// A server with nothing preloaded or installed.
    pub fn bare(settings: &str) -> Server {
        let server = Server::empty();
        let template = path_from("AGENTMASK_SERVERS").join("template");
        succeeded(Command::new("cp").arg("-a").arg(template).arg(server.data()).output().unwrap());
        server.configure(
            "listen_addresses = ''\nfsync = off\nshared_buffers = 32MB\ntimezone = UTC\njit = off",
        );
        server.configure(settings);
        server.launch();
        server
    }

    /// A copy made by pg_basebackup, not yet launched. `-R` among the flags makes it a standby.
    pub fn base_backup(&self, flags: &[&str]) -> Server {
        let copy = Server::empty();
        let mut backup = self.program("pg_basebackup");
        succeeded(backup.args(["-c", "fast", "-N", "-D"]).arg(copy.data()).args(flags).output().unwrap());
        copy
    }

    /// What pg_upgrade makes of this stopped server, not yet launched. It has the same version, unless
    /// `scripts/test-pg-upgrade` has named another.
    pub fn upgraded(&self, settings: &str) -> Server {
        let mut new = Server::empty();
        if let Some(programs) = std::env::var_os("AGENTMASK_NEW_BINDIR") {
            new.programs = programs.into();
        }
        new.tool(
            "initdb",
            &["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "-N", "--wal-segsize=2"],
        );
        if new.version() >= 18 && self.version() < 18 {
            new.tool("pg_checksums", &["--disable", "-N"]);
        }
        new.configure(&format!("listen_addresses = ''\nfsync = off\ntimezone = UTC\njit = off\n{settings}"));
        let mut upgrade = new.program("pg_upgrade");
        upgrade.env_remove("PGHOST").args(["-N", "-U", "postgres"]);
        upgrade.arg("-b").arg(&self.programs).arg("-d").arg(self.data()).arg("-D").arg(new.data());
        let output = upgrade.output().unwrap();
        if !output.status.success() {
            let report = String::from_utf8_lossy(&output.stdout);
            let log = report.split('"').find(|part| part.ends_with(".log")).map(fs::read_to_string);
            let log = log.and_then(Result::ok).unwrap_or_default();
            let errors: Vec<&str> = log.lines().filter(|line| line.contains("ERROR")).collect();
            panic!("{report}\n{}", errors.join("\n"));
        }
        new
    }

    fn empty() -> Server {
        let servers = path_from("AGENTMASK_SERVERS");
        let owner = servers.metadata().unwrap();
        let home = TempDir::new_in(servers).unwrap();
        chown(home.path(), Some(owner.uid()), Some(owner.gid())).unwrap();
        Server { home, programs: path_from("AGENTMASK_BINDIR") }
    }

    /// Holds the socket and the log, and files that the server must be able to read.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn data(&self) -> PathBuf {
        self.home().join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home().join("log")).unwrap_or_default()).into_owned()
    }

    /// Appends to postgresql.conf.
    pub fn configure(&self, settings: &str) {
        let conf = fs::OpenOptions::new().append(true).open(self.data().join("postgresql.conf"));
        writeln!(conf.unwrap(), "{settings}").unwrap();
    }

    /// One of PostgreSQL's programs, run as the server's user and aimed at this server.
    pub fn program(&self, name: &str) -> Command {
        let owner = self.home().metadata().unwrap();
        let mut command = Command::new(self.programs.join(name));
        command.uid(owner.uid()).gid(owner.gid()).current_dir(self.home()).env_clear();
        command.env("PGHOST", self.home()).env("PGDATA", self.data());
        command.env("PGUSER", "postgres").env("PGDATABASE", "postgres");
        command
    }

    /// Runs a program that must succeed, and returns what it printed.
    #[track_caller]
    pub fn tool(&self, name: &str, args: &[&str]) -> String {
        succeeded(self.program(name).args(args).output().unwrap())
    }

    /// Feeds a script to psql, which stops at the first error.
    #[track_caller]
    pub fn psql(&self, role: &str, database: &str, script: &str) -> String {
        let file = self.home().join("script.sql");
        fs::write(&file, script).unwrap();
        self.tool("psql", &["-XAtq", "-v", "ON_ERROR_STOP=1", "-U", role, "-d", database, "-f", "script.sql"])
    }

    #[track_caller]
    pub fn launch(&self) {
        self.configure(&format!("unix_socket_directories = '{}'", self.home().display()));
        self.tool("pg_ctl", &["start", "-w", "-l", "log"]);
    }

    /// `mode` is pg_ctl's: fast or immediate.
    #[track_caller]
    pub fn stop(&self, mode: &str) {
        self.tool("pg_ctl", &["stop", "-w", "-m", mode]);
    }

    #[track_caller]
    pub fn restart_with(&self, settings: &str) {
        self.stop("fast");
        self.configure(settings);
        self.launch();
    }

    pub fn config(&self, role: &str, database: &str) -> postgres::Config {
        let mut config = postgres::Config::new();
        config.host_path(self.home()).user(role).dbname(database);
        config
    }

    #[track_caller]
    pub fn login_to(&self, role: &str, database: &str) -> Session {
        Session::open(self.config(role, database)).unwrap()
    }

    #[track_caller]
    pub fn login(&self, role: &str) -> Session {
        self.login_to(role, "postgres")
    }

    #[track_caller]
    pub fn admin(&self) -> Session {
        self.login("postgres")
    }

    #[track_caller]
    pub fn agent(&self) -> Session {
        self.login("bot")
    }

    pub fn version(&self) -> u32 {
        fs::read_to_string(self.data().join("PG_VERSION")).unwrap().trim().parse().unwrap()
    }

    /// Whether this installation ships an extension. Says so when it does not.
    pub fn has_extension(&self, name: &str) -> bool {
        let query = format!("SELECT count(*) FROM pg_available_extensions WHERE name = '{name}'");
        noted(name, self.admin().run(&query) == "1")
    }

    pub fn has_library(&self, name: &str) -> bool {
        let directory = self.tool("pg_config", &["--pkglibdir"]);
        noted(name, Path::new(directory.trim()).join(format!("{name}.so")).exists())
    }

    /// Whether its file system is one on which the spool has a tail.
    pub fn can_map_files(&self) -> bool {
        let kind =
            succeeded(Command::new("stat").args(["-f", "-c", "%T"]).arg(self.data()).output().unwrap());
        noted("ext4 or tmpfs", ["ext2/ext3", "tmpfs"].contains(&kind.trim()))
    }
}

fn noted(name: &str, found: bool) -> bool {
    if !found {
        // Unlike eprintln!, this is not captured.
        let note = format!("note: no {name} here, so part of a test is skipped\n");
        std::io::stderr().write_all(note.as_bytes()).unwrap();
    }
    found
}

impl Drop for Server {
    fn drop(&mut self) {
        let mut stop = self.program("pg_ctl");
        let _ = stop.args(["stop", "-m", "immediate"]).stdout(Stdio::null()).stderr(Stdio::null()).status();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("server log ends:\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
        } else {
            for crash in ["signal 11", "signal 6", "PANIC"] {
                assert!(!log.contains(crash), "the server crashed:\n{log}");
            }
        }
    }
}
