//! One seed's database, on a server of its own.

use super::columns::list;
use super::dice::Dice;
use super::masks::functions;
use super::objects::Objects;
use super::query::Generator;
use super::schema::Schema;
use super::settings::Settings;
use super::views::Views;
use super::{Counterexample, DATABASE, Features, Setup, data, ddl};
use crate::support::{Server, Session};

const READER: &str = "
    CREATE ROLE reader LOGIN IN ROLE pg_read_all_data;
    SELECT agentmask.add_agent('reader');";

pub struct Case {
    seed: u64,
    script: String,
    pub schema: Schema,
    pub objects: Objects,
    pub views: Views,
    pub settings: Settings,
    pub generator: Generator,
    pub agents: &'static [&'static str],
    pub admin: Session,
    pub server: Server,
}

/// The dice of a case, the seed of its settings, and its schema. These need no server.
pub fn beginning(features: &Features, seed: u64) -> (Dice, u64, Schema) {
    let dice = Dice::new(seed);
    let settings_seed = dice.seed();
    let schema = Schema::generate(&dice, features);
    (dice, settings_seed, schema)
}

impl Case {
    /// Holds world 0.
    pub fn new(setup: &Setup, seed: u64) -> Case {
        let mut features = setup.features;
        let encoding = features.encodings[seed as usize % features.encodings.len()];
        let server = (setup.start)(encoding);
        features.foreign_tables = features.foreign_tables && server.has_extension("postgres_fdw");
        let mut admin = server.login_to("postgres", DATABASE);
        let (dice, settings_seed, schema) = beginning(&features, seed);
        let settings = Settings::new(settings_seed, &mut admin);
        let tables = ddl::real(&schema, &dice);
        let token_indexes =
            if setup.features.table_syntax { ddl::token_indexes(&schema, &dice) } else { String::new() };
        let agents: &[&str] = if setup.read_all_data { &["bot", "reader"] } else { &["bot"] };
        let mut generator = Generator::new(dice, features, &schema);
        let views = Views::generate(&mut generator, &schema);
        let objects = Objects::generate(&mut generator, &agents.join(", "));
        let steps = [
            if setup.read_all_data { READER.into() } else { String::new() },
            tables,
            data::real(&schema, 0),
            functions::create(features.masks),
            views.ddl.clone(),
            objects.ddl.clone(),
            ddl::policy(&schema),
            super::filters::sql(&schema, agents),
            token_indexes,
            views.access.clone(),
            objects.access.clone(),
        ];
        let script = format!("-- The database has the encoding {encoding}.\n");
        let mut case =
            Case { seed, script, schema, objects, views, settings, generator, agents, admin, server };
        steps.iter().for_each(|step| case.prepare(step));
        case.analyze();
        case
    }

    /// Runs SQL as the administrator, and keeps it for the report of a failure.
    pub fn prepare(&mut self, sql: &str) {
        self.script += sql;
        self.script += "\n";
        if let Err(failure) = self.admin.attempt(sql) {
            panic!("{}\nPROPERTY_SEED={}: the last part above failed: {failure:#?}", self.script, self.seed);
        }
    }

    pub fn login(&self, role: &str) -> Session {
        self.server.login_to(role, DATABASE)
    }

    pub fn tables(&self) -> String {
        list(self.schema.tables.iter().map(|table| &table.name))
    }

    pub fn analyze(&mut self) {
        self.prepare(&format!("ANALYZE {};", self.tables()));
    }

    pub fn counterexample(self, story: String) -> Counterexample {
        Counterexample { seed: self.seed, story, script: self.script, _server: self.server }
    }
}

/// The lines around the first that differs.
pub fn difference(left: &str, right: &str) -> [String; 2] {
    let same = left.lines().zip(right.lines()).take_while(|(left, right)| left == right).count();
    [left, right].map(|text| {
        let skipped = same.saturating_sub(10);
        let lines: Vec<&str> = text.lines().skip(skipped).take(30).collect();
        format!(
            "{} lines, which differ at line {}; from line {}:\n{}",
            text.lines().count(),
            same + 1,
            skipped + 1,
            lines.join("\n")
        )
    })
}
