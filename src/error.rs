//! The errors that agentmask raises. Each names its rule and says what to do instead.
//!
//! Many clients show a model only the main message, so the hint is sent there too.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug)]
pub struct Error {
    pub code: &'static str,
    pub rule: &'static str,
    pub message: String,
    pub hint: String,
    is_verbatim: bool,
}

impl Error {
    pub const REFUSED: &str = "42501";
    pub const LIMIT: &str = "54000";
    pub const CANCELED: &str = "57014";

    pub fn new(
        code: &'static str,
        rule: &'static str,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) -> Error {
        Error { code, rule, message: message.into(), hint: hint.into(), is_verbatim: false }
    }

    /// Marks a message that an administrator wrote, to which nothing is added.
    pub fn verbatim(self) -> Error {
        Error { is_verbatim: true, ..self }
    }

    /// The main message, as the client gets it.
    pub fn full_message(&self) -> String {
        if self.is_verbatim { self.message.clone() } else { with_advice(&self.message, &self.hint) }
    }

    pub fn refused(rule: &'static str, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error::new(Error::REFUSED, rule, message, hint)
    }

    pub fn limit(rule: &'static str, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error::new(Error::LIMIT, rule, message, hint)
    }

    pub fn bad_argument(message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error::new("22023", "bad_argument", message, hint)
    }

    /// The server is not in a state to do this.
    pub fn unavailable(rule: &'static str, message: impl Into<String>, hint: impl Into<String>) -> Error {
        Error::new("55000", rule, message, hint)
    }

    /// Stands in for a cancel that was caught together with other errors.
    pub fn canceled() -> Error {
        Error::new(Error::CANCELED, "canceled", "canceling statement", "Run it again if that was not meant.")
    }
}

pub fn with_advice(message: &str, hint: &str) -> String {
    if message.contains(hint) { message.into() } else { format!("{message}. {hint}") }
}

/// Undoes `with_advice`.
pub fn without_advice<'a>(message: &'a str, hint: &str) -> &'a str {
    message.strip_suffix(hint).and_then(|rest| rest.strip_suffix(". ")).unwrap_or(message)
}
