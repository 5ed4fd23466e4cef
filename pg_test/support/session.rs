//! A connection whose results read like `psql -At`.

use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use std::io::Read;
use std::sync::{Arc, Mutex};

pub struct Session {
    pub client: Client,
    notices: Arc<Mutex<Vec<String>>>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Failure {
    pub code: String,
    pub message: String,
    pub detail: String,
    pub hint: String,
    pub context: String,
}

impl From<postgres::Error> for Failure {
    fn from(error: postgres::Error) -> Failure {
        let Some(error) = error.as_db_error() else {
            return Failure { message: error.to_string(), ..Failure::default() };
        };
        Failure {
            code: error.code().code().into(),
            message: error.message().into(),
            detail: error.detail().unwrap_or_default().into(),
            hint: error.hint().unwrap_or_default().into(),
            context: error.where_().unwrap_or_default().into(),
        }
    }
}

impl Session {
    pub fn open(mut config: Config) -> Result<Session, Failure> {
        let notices = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&notices);
        config.notice_callback(move |notice| {
            let detail = notice.detail().map(|detail| format!(" ({detail})")).unwrap_or_default();
            sink.lock().unwrap().push(format!("{}: {}{detail}", notice.severity(), notice.message()));
        });
        Ok(Session { client: config.connect(NoTls)?, notices })
    }

    /// Every row of every statement, one a line, with `|` between values and NULL as `∅`.
    pub fn attempt(&mut self, sql: &str) -> Result<String, Failure> {
        let mut lines = Vec::new();
        for message in self.client.simple_query(sql)? {
            if let SimpleQueryMessage::Row(row) = message {
                lines.push((0..row.len()).map(|i| row.get(i).unwrap_or("∅")).collect::<Vec<_>>().join("|"));
            }
        }
        Ok(lines.join("\n"))
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        match self.attempt(sql) {
            Ok(rows) => rows,
            Err(failure) => panic!("{sql}\nfailed: {failure:#?}"),
        }
    }

    #[track_caller]
    pub fn expect(&mut self, sql: &str, rows: &str) {
        assert_eq!(self.run(sql), rows, "{sql}");
    }

    #[track_caller]
    pub fn fails(&mut self, sql: &str) -> Failure {
        match self.attempt(sql) {
            Ok(rows) => panic!("{sql}\nshould have failed, but gave:\n{rows}"),
            Err(failure) => failure,
        }
    }

    /// Asserts an error of agentmask's own: this SQLSTATE, this rule, and a hint.
    #[track_caller]
    pub fn fails_under(&mut self, sql: &str, code: &str, rule: &str) -> Failure {
        let failure = self.fails(sql);
        let named = failure.detail.lines().next().and_then(|line| line.strip_prefix("rule: "));
        assert_eq!((failure.code.as_str(), named), (code, Some(rule)), "{sql}\n{failure:#?}");
        assert!(!failure.hint.is_empty(), "{sql}\n{failure:#?}");
        failure
    }

    #[track_caller]
    pub fn refused(&mut self, sql: &str, rule: &str) -> Failure {
        self.fails_under(sql, "42501", rule)
    }

    /// Asserts a bad-argument error whose message contains `names`.
    #[track_caller]
    pub fn rejects(&mut self, sql: &str, names: &str) -> Failure {
        let failure = self.fails_under(sql, "22023", "bad_argument");
        assert!(failure.message.contains(names), "{sql}\n{failure:#?}");
        failure
    }

    pub fn copy_out(&mut self, sql: &str) -> Result<String, Failure> {
        let mut text = String::new();
        match self.client.copy_out(sql)?.read_to_string(&mut text) {
            Ok(_) => Ok(text),
            Err(error) => Err(error.downcast::<postgres::Error>().unwrap().into()),
        }
    }

    /// The notices and warnings since the last call.
    pub fn notices(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock().unwrap())
    }

    /// Flushes the audit, then selects `columns` from the rows that match `filter`, in order.
    #[track_caller]
    pub fn audit(&mut self, columns: &str, filter: &str) -> String {
        self.run("SELECT agentmask.flush_audit()");
        self.run(&format!("SELECT {columns} FROM agentmask.audit WHERE {filter} ORDER BY seq"))
    }
}
