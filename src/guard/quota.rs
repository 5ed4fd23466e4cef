//! Hourly quotas. They live in shared memory, so all of a role's connections draw on one.

use crate::error::{Error, Result};
use crate::pg::process;
use crate::pg::shared::Shared;
use crate::policy::Agent;

const MINUTES: usize = 60;
const MINUTE: i64 = 60_000_000;
const ACCOUNTS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Unit {
    Queries,
    Rows,
    Bytes,
    /// Real values that are compared with a searchable column.
    Searches,
}

impl Unit {
    pub fn setting(self) -> &'static str {
        match self {
            Unit::Queries => "max_queries_per_hour",
            Unit::Rows => "max_rows_per_hour",
            Unit::Bytes => "max_bytes_per_hour",
            Unit::Searches => "max_searches_per_hour",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Unit::Queries => "queries",
            Unit::Rows => "rows",
            Unit::Bytes => "bytes",
            Unit::Searches => "searches",
        }
    }

    fn how_to_use_fewer(self) -> String {
        match self {
            Unit::Queries | Unit::Rows => format!("Aggregate in SQL to use fewer {}.", self.noun()),
            Unit::Bytes => {
                "Select fewer columns or a part of long ones, or aggregate to counts and sums.".into()
            }
            Unit::Searches => "Filter by a token that you have seen, which is not a search.".into(),
        }
    }
}

/// What one role has used of one unit in one database, minute by minute.
#[derive(Clone, Copy)]
pub struct Account {
    owner: Option<(u32, u32, Unit)>,
    minute: i64,
    total: u64,
    used: [u64; MINUTES],
}

pub static EMPTY: [Account; ACCOUNTS] = [Account::UNUSED; ACCOUNTS];
pub static QUOTAS: Shared<[Account; ACCOUNTS]> = Shared::new(c"agentmask quotas");

impl Account {
    pub const UNUSED: Account = Account { owner: None, minute: 0, total: 0, used: [0; MINUTES] };

    fn advance(&mut self, minute: i64) {
        for expired in (self.minute + 1..=minute).take(MINUTES) {
            self.total -= std::mem::take(&mut self.used[expired as usize % MINUTES]);
        }
        self.minute = self.minute.max(minute);
    }

    /// Takes all of `count`, or takes nothing and gives the seconds until there is room for it.
    pub fn take(&mut self, count: u64, limit: u64, now: i64) -> std::result::Result<(), i64> {
        self.advance(now / MINUTE);
        if self.total + count <= limit {
            self.used[self.minute as usize % MINUTES] += count;
            self.total += count;
            return Ok(());
        }
        let mut left = self.total;
        let frees_enough = |&minute: &i64| {
            left -= self.used[minute as usize % MINUTES];
            left + count <= limit
        };
        let minute =
            (self.minute + 1..).take(MINUTES).find(frees_enough).unwrap_or(self.minute + MINUTES as i64);
        Err((minute * MINUTE - now) / 1_000_000 + 1)
    }
}

fn owner(agent: &Agent, unit: Unit) -> Option<(u32, u32, Unit)> {
    Some((process::database().to_u32(), agent.registered.to_u32(), unit))
}

pub fn remaining(agent: &Agent, unit: Unit, limit: u64) -> u64 {
    let (owner, now) = (owner(agent, unit), process::now());
    let used = QUOTAS.with(|accounts| {
        // A copy is advanced, so that a look does not keep an idle account from lapsing.
        let mut account = *accounts.iter().find(|account| account.owner == owner)?;
        account.advance(now / MINUTE);
        Some(account.total)
    });
    limit.saturating_sub(used.unwrap_or(0))
}

/// `None` if the agent has no account and none is free.
fn with_account<R>(agent: &Agent, unit: Unit, work: impl FnOnce(&mut Account, i64) -> R) -> Option<R> {
    let (owner, now) = (owner(agent, unit), process::now());
    QUOTAS.with(|accounts| {
        let lapsed = |account: &Account| now / MINUTE - account.minute >= MINUTES as i64;
        let index = accounts
            .iter()
            .position(|account| account.owner == owner)
            .or_else(|| accounts.iter().position(lapsed))?;
        accounts[index].owner = owner;
        Some(work(&mut accounts[index], now))
    })
}

/// Takes as much of `count` as is left, and says how much that was.
pub fn take_up_to(agent: &Agent, unit: Unit, count: u64, limit: u64) -> u64 {
    let taken = with_account(agent, unit, |account, now| {
        account.advance(now / MINUTE);
        let count = count.min(limit.saturating_sub(account.total));
        account.take(count, limit, now).map_or(0, |()| count)
    });
    taken.unwrap_or(0)
}

pub fn take(agent: &Agent, unit: Unit, limit: u64) -> Result<()> {
    take_many(agent, unit, 1, limit)
}

/// Takes all of `count`, or fails and takes nothing.
pub fn take_many(agent: &Agent, unit: Unit, count: u64, limit: u64) -> Result<()> {
    let (rule, noun) = (unit.setting(), unit.noun());
    if count == 0 {
        return Ok(());
    }
    if count > limit {
        return Err(Error::limit(
            rule,
            format!("the statement needs {count} {noun}, and agent \"{}\" has {limit} an hour", agent.role),
            unit.how_to_use_fewer(),
        ));
    }
    match with_account(agent, unit, |account, now| account.take(count, limit, now)) {
        Some(Ok(())) => Ok(()),
        Some(Err(seconds)) => {
            let problem = match count {
                1 => format!("has used its {limit} {noun}"),
                _ => format!("has fewer than {count} of its {limit} {noun} left"),
            };
            Err(Error::limit(
                rule,
                format!("agent \"{}\" {problem} for this hour", agent.role),
                format!("Wait {seconds} seconds, then retry. {}", unit.how_to_use_fewer()),
            ))
        }
        None => Err(Error::limit(
            rule,
            format!("the server is counting {ACCOUNTS} quotas already"),
            "Retry in an hour, or tell an administrator.",
        )),
    }
}
