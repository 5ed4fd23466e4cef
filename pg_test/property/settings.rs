//! Settings that any role may change, chosen at random.

use super::columns::quote;
use super::dice::Dice;
use crate::support::Session;

/// These change what code means or how values print, so they are changed often.
const STEERING: [(&str, &[&str]); 12] = [
    ("standard_conforming_strings", &["off"]),
    ("transform_null_equals", &["on"]),
    ("array_nulls", &["off"]),
    ("DateStyle", &["SQL, DMY", "German", "Postgres, YMD"]),
    ("IntervalStyle", &["sql_standard", "iso_8601", "postgres_verbose"]),
    ("TimeZone", &["Asia/Tokyo", "America/St_Johns"]),
    ("timezone_abbreviations", &["Australia"]),
    ("extra_float_digits", &["-14", "3"]),
    ("bytea_output", &["escape"]),
    ("default_text_search_config", &["simple"]),
    ("join_collapse_limit", &["1"]),
    ("from_collapse_limit", &["1"]),
];

/// Every other switch that the server offers, with each of its values. Those left out would end the
/// session, make queries fail or crawl, start workers, or report on the server's own work.
const SWITCHES: &str = "
    SELECT format('SET %s = %L;', name, value)
    FROM pg_settings, unnest(coalesce(enumvals, '{on,off}')) value
    WHERE context = 'user' AND vartype IN ('bool', 'enum') AND value <> setting
      AND name !~ '^(debug_|trace_|jit|transaction_|default_transaction_|agentmask)'
      AND name NOT IN ('exit_on_error', 'row_security', 'client_min_messages', 'force_parallel_mode')
    ORDER BY name COLLATE \"C\", value COLLATE \"C\"";

pub struct Settings {
    dice: Dice,
    switches: Vec<String>,
}

impl Settings {
    pub fn new(seed: u64, session: &mut Session) -> Settings {
        Settings {
            dice: Dice::new(seed),
            switches: session.run(SWITCHES).lines().map(String::from).collect(),
        }
    }

    /// Returns statements that replace a session's settings by new ones.
    pub fn change(&self) -> String {
        // The server's version decides how many switches there are, which must not disturb later throws.
        let dice = Dice::new(self.dice.seed());
        let mut sql = vec!["RESET ALL;".to_string()];
        let percent = dice.pick([0, 30, 60, 60]);
        for (name, values) in STEERING {
            if dice.chance(percent) {
                sql.push(format!("SET {name} = {};", quote(dice.pick(values))));
            }
        }
        sql.extend(dice.some(0..=3, self.switches.iter().cloned()));
        sql.join(" ")
    }
}
