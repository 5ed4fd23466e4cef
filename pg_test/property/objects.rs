//! Generates views and functions. Each becomes something that later ones, and queries, can read.

use super::columns::{Kind, list, quote};
use super::query::{Field, Generator, Lookup, Query, Relation, Storage, for_twin};

#[derive(Default)]
pub struct Objects {
    pub ddl: String,
    /// Here a view with a rule of its own returns the mask.
    pub twin_ddl: String,
    /// How agents come to read the views.
    pub access: String,
}

impl Objects {
    pub fn generate(generator: &mut Generator, agents: &str) -> Objects {
        let mut objects = Objects::default();
        for n in 0..6 {
            if generator.features.allowed_views {
                objects.add_view(generator, &format!("v{n}"), agents);
            }
            if generator.features.functions {
                match n % 3 {
                    0 => objects.add_table_function(generator, &format!("f{n}")),
                    1 => objects.add_query_function(generator, &format!("f{n}")),
                    _ => objects.add_lookup(generator, &format!("f{n}")),
                }
            }
        }
        objects
    }

    fn add_function(&mut self, name: &str, rest: &str) {
        let create = format!("CREATE FUNCTION {name}(bigint) RETURNS {rest};\n");
        self.ddl += &create;
        // A setting keeps it from being inlined. Where Postgres inlines one whose row type has a
        // dropped column, it wrongly takes `row IS NOT NULL` to be false.
        self.twin_ddl += &format!("{}ALTER FUNCTION {name} SET search_path = twin;\n", for_twin(&create));
    }

    fn add_view(&mut self, generator: &mut Generator, name: &str, agents: &str) {
        let dice = &generator.dice;
        let Query { sql, columns, rows, .. } = if dice.chance(40) {
            let Relation { sql, columns, rows, .. } = dice.pick(&generator.relations).clone();
            Query { sql: format!("SELECT * FROM {sql} whole"), columns, rows, ordered: false }
        } else {
            generator.body()
        };
        let options = match generator.features.views {
            true => dice.pick(["", "", "WITH (security_barrier)", "WITH (security_invoker)"]),
            false => dice.pick(["WITH (security_invoker)", "WITH (security_invoker, security_barrier)"]),
        };
        let (create, mut masked) = (format!("CREATE VIEW {name} {options} AS"), sql.clone());
        if dice.chance(50) && generator.features.views {
            self.access += &format!("GRANT SELECT ON {name} TO {agents};\n");
        } else {
            self.access += &format!("SELECT agentmask.allow_table('public.{name}', '{{*}}');\n");
            let simple = columns.iter().filter(|column| [Kind::INT, Kind::TEXT].contains(&column.kind));
            if let Some(Field { sql: hidden, kind }) = dice.any(simple).filter(|_| dice.chance(50)) {
                let column = format!("(parse_ident({}))[1]", quote(hidden));
                self.access +=
                    &format!("SELECT agentmask.mask_column('public.{name}', {column}, 'redact');\n");
                let constant = format!("{} AS {hidden}", kind.literal(kind.redacted().unwrap()));
                let targets =
                    columns.iter().map(|column| if column.sql == *hidden { &constant } else { &column.sql });
                masked = format!("SELECT {} FROM ({sql}) q", list(targets));
            }
        }
        self.ddl += &format!("{create} {sql};\n");
        self.twin_ddl += &format!("{create} {};\n", for_twin(&masked));
        // Its result may be small where its work is not.
        let relation = Relation { sql: name.into(), columns, rows: rows.max(20), storage: Storage::Computed };
        generator.relations.extend([relation.clone(), relation]);
    }

    /// Returns a table's own row type.
    fn add_table_function(&mut self, generator: &mut Generator, name: &str) {
        let table =
            generator.dice.pick(generator.relations.iter().filter(|relation| relation.is_table())).clone();
        let target = generator.dice.pick(["*", "(t).*"]);
        let body = format!("SELECT {target} FROM {} t WHERE k IS DISTINCT FROM $1", table.sql);
        self.add_set_function(generator, name, &format!("SETOF {}", table.sql), &body);
        generator.relations.push(Relation { sql: format!("{name}(1)"), storage: Storage::Computed, ..table });
    }

    fn add_query_function(&mut self, generator: &mut Generator, name: &str) {
        let Query { sql, mut columns, rows, .. } = generator.body();
        let casts = list(columns.iter().map(|column| format!("q.{}::{}", column.sql, column.kind.0)));
        for (column, n) in columns.iter_mut().zip(1..) {
            column.sql = format!("{name}_{n}");
        }
        let declared = list(columns.iter().map(|column| format!("{} {}", column.sql, column.kind.0)));
        // A second column keeps its whole row a record.
        let (result, body) =
            (format!("TABLE ({declared}, given bigint)"), format!("SELECT {casts}, $1 FROM ({sql}) q"));
        self.add_set_function(generator, name, &result, &body);
        columns.push(Field { sql: "given".into(), kind: Kind::INT });
        generator.relations.push(Relation {
            sql: format!("{name}(2)"),
            columns,
            rows: rows.max(30),
            storage: Storage::Computed,
        });
    }

    fn add_set_function(&mut self, generator: &Generator, name: &str, result: &str, body: &str) {
        let dice = &generator.dice;
        let definition = dice.pick([
            format!("LANGUAGE sql AS {}", quote(body)),
            format!("LANGUAGE sql BEGIN ATOMIC {body}; END"),
            format!("LANGUAGE plpgsql AS $body$ BEGIN RETURN QUERY {body}; END $body$"),
            format!(
                "LANGUAGE plpgsql AS $body$ BEGIN RETURN QUERY EXECUTE {} USING $1; END $body$",
                quote(body)
            ),
        ]);
        let traits =
            dice.pick(["STABLE", "STABLE", "STABLE PARALLEL SAFE", "VOLATILE", "STABLE SECURITY DEFINER"]);
        self.add_function(name, &format!("{result} ROWS 20 {traits} {definition}"));
    }

    fn add_lookup(&mut self, generator: &mut Generator, name: &str) {
        let dice = &generator.dice;
        let table = dice
            .pick(generator.relations.iter().filter(|relation| relation.is_table() && relation.rows < 40));
        // IMMUTABLE is a lie that makes the planner call it.
        let traits = dice.pick(["STABLE", "STABLE PARALLEL SAFE", "IMMUTABLE", "STABLE SECURITY DEFINER"]);
        // A cached plan keeps such a result, so the settings must not change how it prints.
        let prints_alike = |column: &&Field| column.kind == Kind::INT || column.kind.is_text();
        let value = match traits {
            "IMMUTABLE" => &dice.pick(table.columns.iter().filter(prints_alike)).sql,
            _ if dice.chance(30) => "t",
            _ => &dice.pick(&table.columns).sql,
        };
        let body = format!("(SELECT max({value}::text) FROM {} t WHERE k <= $1)", table.sql);
        let definition = dice.pick([
            format!("LANGUAGE sql RETURN {body}"),
            format!("LANGUAGE sql AS {}", quote(&format!("SELECT {body}"))),
            format!(
                "LANGUAGE plpgsql AS $body$ DECLARE answer text := {body}; \
                 BEGIN RAISE NOTICE 'found %', answer; RETURN answer; END $body$"
            ),
        ]);
        self.add_function(name, &format!("text {traits} {definition}"));
        let rows = table.rows;
        generator.lookups.push(Lookup { name: name.into(), rows });
    }
}
