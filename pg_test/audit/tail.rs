//! The mapped file that a busy spool's records pass through.

use super::{LOADER, NO_LOADER, spool};
use crate::support::{Server, Session, eventually};
use std::fs;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const HEADER: usize = 16;

/// All are of one length.
fn statement(number: usize) -> String {
    format!("SELECT {}", 10_000 + number)
}

fn send(bot: &mut Session, numbers: Range<usize>) {
    numbers.for_each(|number| _ = bot.run(&statement(number)));
}

fn statements(numbers: Range<usize>) -> String {
    numbers.map(statement).collect::<Vec<_>>().join("\n")
}

fn recorded(server: &Server) -> String {
    server.admin().audit("statement", "role = 'bot' AND outcome = 'allowed'")
}

fn tail(server: &Server) -> Option<PathBuf> {
    let mut files = spool(server).read_dir().unwrap().map(|file| file.unwrap().path());
    files.find(|file| file.to_string_lossy().contains("pgsql_tmp.tail"))
}

/// A server on which nothing loads the spool, after 1,000 statements, and its tail.
fn busy() -> Option<(Server, Session, PathBuf)> {
    let server = Some(Server::start()).filter(Server::can_map_files)?;
    server.restart_with(NO_LOADER);
    let mut bot = server.agent();
    send(&mut bot, 0..1000);
    let tail = tail(&server).expect("a tail");
    Some((server, bot, tail))
}

fn launch_with_loader(server: &Server) {
    server.configure(LOADER);
    server.launch();
}

/// Stands in for a full disk, or its end: the spool's files and directory take no more writes.
fn set_writable(spool: &Path, writable: bool) {
    let write = if writable { 0o200 } else { 0 };
    for file in spool.read_dir().unwrap() {
        fs::set_permissions(file.unwrap().path(), fs::Permissions::from_mode(0o400 | write)).unwrap();
    }
    fs::set_permissions(spool, fs::Permissions::from_mode(0o500 | write)).unwrap();
}

#[test]
fn its_records_outlive_a_crash_once_and_in_order() {
    let Some((server, mut bot, _)) = busy() else { return };
    // This one is too large for the tail, and must not overtake it.
    let large = format!("SELECT '{}'", "x".repeat(40_000));
    bot.run(&large);
    send(&mut bot, 1000..1010);
    server.stop("immediate");
    launch_with_loader(&server);
    assert_eq!(recorded(&server), [statements(0..1000), large, statements(1000..1010)].join("\n"));
    assert_eq!(tail(&server), None);
    server.admin().expect("SELECT agentmask.status() -> 'audit_damaged'", "0");
}

#[test]
fn its_records_are_pending_and_in_a_base_backup() {
    let Some((server, mut bot, _)) = busy() else { return };
    server.admin().expect("SELECT count(*) FROM agentmask.audit_pending WHERE role = 'bot'", "1000");
    send(&mut bot, 1000..1010);
    let copy = server.base_backup(&[]);
    launch_with_loader(&copy);
    assert_eq!(recorded(&copy), statements(0..1010));
}

#[test]
fn one_that_a_crash_left_is_in_a_base_backup() {
    let Some((server, _, _)) = busy() else { return };
    server.stop("immediate");
    server.launch();
    let copy = server.base_backup(&[]);
    launch_with_loader(&copy);
    assert_eq!(recorded(&copy), statements(0..1000));
}

#[test]
fn it_is_read_where_it_cannot_be_emptied() {
    const PENDING: &str =
        "SELECT count(*) FROM agentmask.audit_pending WHERE role = 'bot' AND outcome = 'allowed'";
    let Some((server, _bot, _)) = busy() else { return };
    set_writable(&spool(&server), false);
    server.admin().expect(PENDING, "1000");
    server.stop("immediate");
    server.launch();
    server.admin().expect(PENDING, "1000");
    server.restart_with(LOADER);
    assert_eq!(recorded(&server), statements(0..1000));
    assert!(tail(&server).is_some());

    set_writable(&spool(&server), true);
    send(&mut server.agent(), 1000..1010);
    assert_eq!(recorded(&server), statements(0..1010));
    assert_eq!(tail(&server), None);
    server.admin().expect("SELECT agentmask.status() -> 'audit_damaged'", "0");
}

#[test]
fn a_crash_while_it_is_emptied_loses_and_doubles_nothing() {
    for cut in [0, 1, 300] {
        let Some((server, mut bot, _)) = busy() else { return };
        let empty_it = || server.admin().run("SELECT count(*) FROM agentmask.audit_pending");
        empty_it();
        send(&mut bot, 1000..1010);
        empty_it();
        server.stop("immediate");
        let files = spool(&server).read_dir().unwrap().map(|file| file.unwrap().path());
        let segment = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
        let bytes = fs::read(&segment).unwrap();
        fs::write(&segment, &bytes[..bytes.len() - cut]).unwrap();
        launch_with_loader(&server);
        assert_eq!(recorded(&server), statements(0..1010), "{cut} bytes were not written");
        server.admin().expect("SELECT agentmask.status() -> 'audit_damaged'", "0");
    }
}

#[test]
fn old_pages_under_a_new_header_are_damage_and_not_records() {
    let Some((server, mut bot, tail)) = busy() else { return };
    let old = fs::read(&tail).unwrap();
    server.admin().run("SELECT count(*) FROM agentmask.audit_pending");
    send(&mut bot, 1000..1010);
    server.stop("immediate");
    // As a power cut can leave it.
    fs::write(&tail, [&fs::read(&tail).unwrap()[..HEADER], &old[HEADER..]].concat()).unwrap();
    launch_with_loader(&server);
    assert_eq!(recorded(&server), statements(0..1000));
    server.admin().expect("SELECT agentmask.status() -> 'audit_damaged'", "1");
}

#[test]
fn its_deletion_is_reported_and_writing_goes_on() {
    let Some((server, mut bot, tail)) = busy() else { return };
    let mut admin = server.admin();
    admin.run("SELECT count(*) FROM agentmask.audit_pending");
    bot.run("SELECT 'lost'");
    fs::remove_file(tail).unwrap();
    admin.run("SELECT count(*) FROM agentmask.audit_pending");
    send(&mut bot, 1000..1010);
    server.restart_with(LOADER);
    assert_eq!(recorded(&server), statements(0..1010));
    assert!(server.admin().audit("statement", "rule = 'spool_damaged'").contains("missing"));
}

#[test]
fn it_goes_when_the_load_does() {
    let Some(server) = Some(Server::start()).filter(Server::can_map_files) else { return };
    let (mut bot, mut sent) = (server.agent(), 0);
    let padded = format!("SELECT '{}'", "x".repeat(10_000));
    for _ in 0..2 {
        eventually("a tail", || {
            (0..10).for_each(|_| _ = bot.run(&padded));
            sent += 10;
            tail(&server).is_some()
        });
        eventually("no tail", || tail(&server).is_none());
    }
    assert_eq!(recorded(&server).lines().count(), sent);
}

fn set_length(file: &Path, length: u64) {
    fs::File::options().write(true).open(file).unwrap().set_len(length).unwrap();
}

#[test]
fn shortening_it_is_reported_and_crashes_nobody() {
    for length in [0, 100, 8192] {
        let Some((server, mut bot, tail)) = busy() else { return };
        server.admin().run("SELECT count(*) FROM agentmask.audit_pending");
        bot.run("SELECT 'in the tail'");
        set_length(&tail, length);
        send(&mut bot, 1000..1500);
        server.restart_with(LOADER);
        let (recorded, mut admin) = (recorded(&server), server.admin());
        assert!(recorded.starts_with(&statements(0..1000)) && recorded.ends_with(&statements(1100..1500)));
        let is_whole = recorded.lines().count() == 1501;
        assert_eq!(admin.audit("1", "rule = 'spool_damaged'").is_empty(), is_whole, "cut to {length}");
        admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    }
}

#[test]
fn files_that_have_grown_are_read_in_pieces() {
    let Some((server, _, tail)) = busy() else { return };
    server.stop("immediate");
    set_length(&tail, 1 << 40);
    // The same records again, as another stream, after a stretch of zeroes that ends in the first of them.
    let files = spool(&server).read_dir().unwrap().map(|file| file.unwrap().path());
    let segment =
        files.filter(|file| *file != tail).max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let records = fs::read(&segment).unwrap();
    fs::write(
        spool(&server).join(format!("p{0}.{0}", "0".repeat(16))),
        [vec![0; (16 << 20) - 20], records].concat(),
    )
    .unwrap();
    launch_with_loader(&server);
    let mut admin = server.admin();
    assert_eq!(admin.audit("1", &format!("statement = '{}'", statement(0))), "1\n1");
    assert!(recorded(&server).contains(&statements(0..1000)));
    assert_eq!(admin.audit("split_part(statement, ' ', 1)", "rule = 'spool_damaged'"), "16777196");
}
