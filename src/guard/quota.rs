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

    /// Takes one, or gives the seconds until that can be done.
    pub fn take(&mut self, limit: u64, now: i64) -> std::result::Result<(), i64> {
        self.advance(now / MINUTE);
        if self.total < limit {
            self.used[self.minute as usize % MINUTES] += 1;
            self.total += 1;
            return Ok(());
        }
        let mut left = self.total;
        let frees_one = |&minute: &i64| {
            left -= self.used[minute as usize % MINUTES];
            left < limit
        };
        let minute =
            (self.minute + 1..).take(MINUTES).find(frees_one).unwrap_or(self.minute + MINUTES as i64);
        Err((minute * MINUTE - now) / 1_000_000 + 1)
    }
}

pub fn take(agent: &Agent, unit: Unit, limit: u64) -> Result<()> {
    let (rule, noun) = match unit {
        Unit::Queries => ("max_queries_per_hour", "queries"),
        Unit::Rows => ("max_rows_per_hour", "rows"),
    };
    let (owner, now) =
        (Some((process::database().to_u32(), agent.registered.to_u32(), unit)), process::now());
    let taken = QUOTAS.with(|accounts| {
        let lapsed = |account: &Account| now / MINUTE - account.minute >= MINUTES as i64;
        let index = accounts
            .iter()
            .position(|account| account.owner == owner)
            .or_else(|| accounts.iter().position(lapsed))?;
        accounts[index].owner = owner;
        Some(accounts[index].take(limit, now))
    });
    match taken {
        Some(Ok(())) => Ok(()),
        Some(Err(seconds)) => Err(Error::limit(
            rule,
            format!(
                "agent \"{}\" has used its {limit} {noun} for this hour; retry in {seconds} seconds",
                agent.role
            ),
            format!("Wait {seconds} seconds, then retry. Aggregate in SQL to use fewer {noun}."),
        )),
        None => Err(Error::limit(
            rule,
            format!("the server is counting {ACCOUNTS} quotas already"),
            "Retry in an hour, or tell an administrator.",
        )),
    }
}
