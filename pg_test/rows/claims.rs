//! Claims of roles, and of the tokens in `agentmask.identity`.

use super::{IDS, shop};
use crate::support::{Server, Session, hex};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

const SECRET: &[u8] = b"a key of thirty-two bytes or more";
/// The start of the year 2100.
const LATER: u64 = 4_102_444_800;

fn signed(header: Value, claims: Value, key: &[u8]) -> String {
    let text = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let mac = Hmac::<sha2::Sha256>::new_from_slice(key).unwrap().chain_update(&text);
    format!("{text}.{}", URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes()))
}

fn jwt(claims: Value) -> String {
    signed(json!({"alg": "HS256", "typ": "JWT"}), claims, SECRET)
}

fn of_tenant(tenant: u32) -> String {
    jwt(json!({"tenant": tenant, "exp": LATER}))
}

fn set(token: &str) -> String {
    format!("SET agentmask.identity = '{token}';")
}

/// `bot` has no claims of its own.
fn pooled() -> (Server, Session, Session) {
    let (server, mut admin, agent) = shop();
    admin.run(&format!(
        "SELECT agentmask.set_claims('bot', NULL), agentmask.set_identity_key('\\x{}')",
        hex(SECRET)
    ));
    (server, admin, agent)
}

#[test]
fn a_roles_claims_win_over_its_groups_and_a_tokens() {
    let (server, mut admin, _) = pooled();
    admin.run(
        r#"CREATE ROLE north; CREATE ROLE south; CREATE ROLE member LOGIN IN ROLE bot, north, south;
           SELECT agentmask.set_claims('bot', '{"tenant": 1, "team": "a"}'), agentmask.set_claims('member', '{"tenant": 2, "none": null}'),
                  agentmask.set_claims('north', '{"region": "n"}'), agentmask.set_claims('south', '{"region": "s"}')"#,
    );
    let token =
        jwt(json!({"tenant": 1, "none": 1, "region": "n", "sub": "é", "list": [1, true], "exp": LATER}));
    let mut member = server.login("member");
    member.expect(&format!("{} {IDS}; SET ROLE bot; {IDS}", set(&token)), "3\n3");
    member.expect(
        "SELECT agentmask.claim(name) FROM unnest('{tenant,team,region,none,sub,list,missing,NULL}'::text[]) name",
        "2\na\n∅\n∅\né\n[1,true]\n∅\n∅",
    );
    admin
        .expect(&format!("{} SELECT agentmask.claim('tenant'); SET ROLE member; {IDS}", set(&token)), "∅\n3");
}

#[test]
fn a_bad_token_gives_a_clear_error_and_is_never_quoted() {
    let (server, mut admin, mut agent) = pooled();
    agent.expect(IDS, "∅");
    let (good, claims) = (of_tenant(2), json!({"tenant": 2, "exp": LATER}));
    let unsigned = signed(json!({"alg": "none"}), claims.clone(), SECRET);
    let swapped =
        format!("{}.{}", good.rsplit_once('.').unwrap().0, of_tenant(1).rsplit_once('.').unwrap().1);
    let bad = [
        ("not-a-token-at-all".to_owned(), "is not a JWT"),
        (format!("{good}.more"), "is not a JWT"),
        (format!("{}.", unsigned.rsplit_once('.').unwrap().0), "is not signed with plain HS256"),
        (signed(json!({"alg": "HS512"}), claims.clone(), SECRET), "is not signed with plain HS256"),
        (
            signed(json!({"alg": "HS256", "crit": ["b64"]}), claims.clone(), SECRET),
            "is not signed with plain HS256",
        ),
        (signed(json!({"alg": "HS256"}), claims, b"another key"), "has a wrong signature"),
        (format!("{}.", good.rsplit_once('.').unwrap().0), "has a wrong signature"),
        (swapped, "has a wrong signature"),
        (jwt(json!([2])), "is not a JWT"),
        (jwt(json!({"tenant": 2})), "has no numeric exp"),
        (jwt(json!({"tenant": 2, "exp": LATER.to_string()})), "has no numeric exp"),
        (jwt(json!({"tenant": 2, "exp": 1})), "has expired"),
        (jwt(json!({"tenant": 2, "exp": LATER + 1, "nbf": LATER})), "is not valid yet"),
        (jwt(json!({"tenant": "2\0", "exp": LATER})), "has a character"),
        (jwt(json!({"tenant": 2, "exp": LATER, "more": "x".repeat(9000)})), "is longer than 8192 bytes"),
    ];
    for (token, problem) in &bad {
        agent.run(&set(token));
        for query in [IDS, "TABLE customers", "SELECT agentmask.claim('tenant')"] {
            let failure = agent.refused(query, "identity");
            assert!(failure.message.contains(problem), "{failure:?}");
        }
        // A pool can still test the connection, and give it the next token.
        agent.run(&format!("SELECT 1; SELECT set_config('agentmask.' || 'identity', '{good}', false)"));
        agent.expect(IDS, "3");
    }
    agent.fails(&format!("SET agentmask.identity = \"{}\"; SELECT 1 / 0 -- {good}", "x".repeat(30)));
    agent.fails(&format!("{} SELECT nothing", set(&good)));
    admin.run(r#"SELECT agentmask.configure('{"audit_parameters": true}')"#);
    agent.client.execute("SELECT set_config($1, $2, false)", &[&"agentmask.identity", &good]).unwrap();
    agent.expect(
        "SHOW agentmask.identity; SELECT count(*) FROM pg_settings WHERE name = 'agentmask.identity'",
        "(hidden)\n0",
    );

    let told = admin.audit("audit::text", "true") + &server.log();
    for token in bad.iter().map(|(token, _)| token).chain([&good]) {
        assert!(!told.contains(&token[token.len() - 18..]), "{token}\n{told}");
    }
    assert!(!told.contains(&hex(SECRET)));

    admin.run("SELECT agentmask.set_identity_key(NULL)");
    assert!(agent.refused(IDS, "identity").message.contains("has no identity key"));
}

#[test]
fn a_token_expires_in_an_open_session_and_its_cursors() {
    let (_server, mut admin, mut agent) = pooled();
    // A slow machine may need a second try.
    let opened = (1..).find_map(|seconds| {
        let end: f64 = admin.run(&format!("SELECT extract(epoch FROM now()) + {seconds}")).parse().unwrap();
        let open = format!(
            "{} {IDS}; DECLARE c CURSOR WITH HOLD FOR TABLE orders",
            set(&jwt(json!({"tenant": 1, "exp": end})))
        );
        agent.attempt(&open).ok().map(|rows| (rows, end))
    });
    let (rows, end) = opened.unwrap();
    assert_eq!(rows, "1,2");
    admin.run(&format!("SELECT pg_sleep_until(to_timestamp({end}) + '10ms')"));
    for statement in [IDS, "FETCH c"] {
        assert!(agent.refused(statement, "identity").message.contains("has expired"));
    }
}

#[test]
fn plans_and_cursors_never_carry_claims_to_the_next_person() {
    let (_server, mut admin, mut agent) = pooled();
    admin.run(
        "CREATE FUNCTION ids() RETURNS SETOF int LANGUAGE plpgsql AS $$BEGIN RETURN QUERY SELECT id FROM orders; END$$;
         CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql
         AS $$DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT id FROM orders; RETURN c; END$$",
    );
    let [one, two] = [1, 2].map(|tenant| set(&of_tenant(tenant)));
    agent.run(&format!("SET plan_cache_mode = force_generic_plan; PREPARE p AS {IDS}"));
    for (identity, ids) in
        [(&*one, "1,2\n2"), (&two, "3\n1"), ("RESET agentmask.identity;", "∅\n0"), (&one, "1,2\n2")]
    {
        agent.expect(&format!("{identity} EXECUTE p; SELECT count(*) FROM ids()"), ids);
    }

    for open in [
        "DECLARE c CURSOR FOR SELECT id FROM orders",
        "DECLARE c CURSOR FOR SELECT * FROM ids()",
        "SELECT opened()",
    ] {
        agent.run(&format!("BEGIN; {one} {open}"));
        agent.expect("FETCH c", "1");
        agent.refused(&format!("{two} FETCH c"), "identity");
        agent.run("ROLLBACK");
    }
    // As behind a pooler, the token ends with the transaction and the cursor does not.
    agent.run("RESET ALL");
    agent.run(&format!(
        "BEGIN; {} DECLARE c CURSOR WITH HOLD FOR SELECT id FROM orders; COMMIT",
        one.replace("SET", "SET LOCAL")
    ));
    agent.refused("FETCH c", "identity");
    agent.refused(&format!("{two} FETCH c"), "identity");
    agent.expect(&format!("{one} FETCH c; CLOSE c"), "1");
    agent.refused(&format!("BEGIN; DECLARE c CURSOR WITH HOLD FOR TABLE orders; {two} COMMIT"), "identity");

    agent.run(&one);
    let mut transaction = agent.client.transaction().unwrap();
    let portal = transaction.bind("SELECT id FROM orders", &[]).unwrap();
    assert_eq!(transaction.query_portal(&portal, 1).unwrap().len(), 1);
    transaction.batch_execute(&two).unwrap();
    assert_eq!(transaction.query_portal(&portal, 1).unwrap_err().code().unwrap().code(), "42501");
    drop(transaction);

    agent.run(&one);
    let switch = format!("SELECT set_config('agentmask.identity', '{}', true), ({IDS})", of_tenant(2));
    assert!(agent.refused(&switch, "identity").message.contains("a statement of its own"));
}

#[test]
fn nor_does_a_function_that_is_wrongly_declared_immutable() {
    let (_server, mut admin, mut agent) = pooled();
    admin.run(
        "CREATE FUNCTION tenant() RETURNS int LANGUAGE sql IMMUTABLE RETURN agentmask.claim('tenant')::int;
         CREATE FUNCTION is_own(int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$BEGIN RETURN $1 = tenant(); END$$;
         SELECT agentmask.filter_rows('orders', 'is_own(tenant)')",
    );
    let prepared = agent.client.prepare("SELECT tenant(), sum(total) FROM orders").unwrap();
    for (tenant, total) in [(1, 30), (2, 777), (1, 30)] {
        agent.run(&set(&of_tenant(tenant)));
        let row = agent.client.query_one(&prepared, &[]).unwrap();
        assert_eq!((row.get(0), row.get(1)), (tenant as i32, total as i64));
    }
}

#[test]
fn a_policy_can_refuse_tokens_that_outlast_their_transaction() {
    let (_server, mut admin, mut agent) = pooled();
    admin.run(r#"SELECT agentmask.configure('{"identity_scope": "transaction"}')"#);
    let local = format!(
        "BEGIN; SELECT FROM set_config('agentmask.identity', '{}', true); {IDS}; COMMIT; {IDS}",
        of_tenant(2)
    );
    agent.expect(&local, "\n3\n∅");
    agent.run(&set(&of_tenant(1)));
    assert!(agent.refused(IDS, "identity").message.contains("SET LOCAL"));
}

#[test]
fn workers_have_their_leaders_token() {
    let (server, mut admin, mut agent) = pooled();
    admin.run("CREATE FUNCTION own() RETURNS bigint LANGUAGE sql STABLE PARALLEL SAFE AS 'SELECT sum(total) FROM orders'");
    let force = if server.version() == 15 { "force_parallel_mode" } else { "debug_parallel_query" };
    agent.run(&format!("{} SET {force} = on", set(&of_tenant(2))));
    assert!(agent.run("EXPLAIN SELECT own()").contains("Gather"));
    agent.expect("SELECT own()", "777");
}

#[test]
fn the_audit_has_the_claims_in_force() {
    let (_server, mut admin, mut agent) = pooled();
    agent.run("SELECT 'mark' FROM orders");
    admin.run(r#"SELECT agentmask.set_claims('bot', '{"team": "a"}')"#);
    agent.run("SELECT 'mark' FROM orders");
    agent.run(&format!("BEGIN; SET LOCAL agentmask.identity = '{}'", of_tenant(2)));
    agent.run("SELECT 'mark' FROM orders; COMMIT");
    agent.fails("SELECT 'mark' FROM FROM");
    agent.run(&set(&jwt(json!({"tenant": 2, "exp": 1}))));
    agent.fails("SELECT 'mark' FROM orders");
    let team = r#"{"team": "a"}"#;
    assert_eq!(
        admin.audit("claims", "statement LIKE '%''mark''%'"),
        format!("∅\n{team}\n{{\"exp\": {LATER}, \"team\": \"a\", \"tenant\": 2}}\n{team}\n{team}")
    );
}

#[test]
fn a_claim_reaches_another_encoding_whole_or_not_at_all() {
    let server = Server::start();
    server.admin().run("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'");
    server.login_to("postgres", "latin").run(&format!(
        "CREATE EXTENSION agentmask; SELECT agentmask.add_agent('bot'), agentmask.set_identity_key('\\x{}');
         SELECT agentmask.set_claims('bot', '{{\"é\": \"ü\"}}')",
        hex(SECRET)
    ));
    let mut agent = server.login_to("bot", "latin");
    let read = |name: &str| {
        format!(
            "{} SELECT agentmask.claim('name'), agentmask.claim('é')",
            set(&jwt(json!({"name": name, "exp": LATER})))
        )
    };
    agent.expect(&read("Zoë"), "Zoë|ü");
    agent.refused(&read("Łukasz"), "identity");
}

#[test]
fn a_rollback_brings_back_nobody_elses_token() {
    let (_server, _admin, mut agent) = pooled();
    let [one, two] = [1, 2].map(|tenant| set(&of_tenant(tenant)));
    let local = two.replace("SET", "SET LOCAL");
    for undone in [
        format!("BEGIN; {two} ROLLBACK"),
        format!("BEGIN; {local} ROLLBACK"),
        format!("BEGIN; {two} RESET agentmask.identity; ROLLBACK"),
        format!("BEGIN; SAVEPOINT s; {two} ROLLBACK TO s"),
        format!("BEGIN; SAVEPOINT s; {two} ROLLBACK TO s; SET LOCAL agentmask.identity = 'x'; COMMIT"),
        format!("{two} SELECT 1 / 0"),
    ] {
        agent.run(&one);
        agent.expect(IDS, "1,2");
        assert_eq!(agent.attempt(&undone).is_err(), undone.contains("1 / 0"));
        assert!(agent.refused(IDS, "identity").message.contains("a rollback"), "{undone}");
        agent.run("ROLLBACK");
    }
    // A rollback that changes no token takes none away.
    agent.run(&one);
    agent.expect(&format!("BEGIN; {one} ROLLBACK; {IDS}"), "1,2");
    agent.expect(&format!("BEGIN; {local} SAVEPOINT s; ROLLBACK TO s; {IDS}; COMMIT; {IDS}"), "3\n1,2");
    agent.run("RESET agentmask.identity");
    agent.expect(&format!("BEGIN; {local} {IDS}; ROLLBACK; {IDS}"), "3\n∅");
}

#[test]
fn a_token_is_in_no_context_error_or_notice() {
    let (server, mut admin, mut agent) = pooled();
    let token = of_tenant(1);
    agent.run(&format!("SET agentmask.identity = \"{token}\"; RESET agentmask.identity"));
    assert_eq!(agent.notices(), [r#"NOTICE: identifier "?" will be truncated to "?""#]);
    let mut told = String::new();
    for failing in ["'@'::int", "'{\"a\": \"@\",}'::jsonb", "'Bearer-@'::date", "1 '@'"] {
        told += &format!("{:?}", agent.fails(&format!("SELECT {}", failing.replace('@', &token))));
    }
    assert!(told.contains(r#"integer: \"?\""#), "{told}");
    agent.run(&format!("SELECT 1 /*jwt='{token}'*/"));
    agent.run(&format!("SELECT 1 /*auth='Bearer%20{token}'*/"));
    agent.run(&format!(r#"SELECT agentmask.log_event('{token}', '{{"{token}": ["a\n{token}"]}}')"#));
    agent.run(&format!(r#"SET agentmask.context = '{{"t": "{token}"}}'; SELECT 2"#));
    told += &(admin.audit("audit::text", "true") + &server.log());
    assert!(!told.contains(token.rsplit('.').next().unwrap()), "{told}");
    let contexts = admin.audit("context", "context IS NOT NULL");
    for kept in [r#"{"jwt": "?"}"#, r#"{"auth": "Bearer ?"}"#, r#"{"?": ["a\n?"]}"#, r#"{"t": "?"}"#] {
        assert!(contexts.contains(kept), "{contexts}");
    }
}

#[test]
fn any_key_is_only_a_key() {
    let (server, mut admin, _) = pooled();
    for (key, value) in [("Number", "x"), ("Number", "1"), ("RawValue", "[2]"), ("$-", r"$-\u0024")] {
        let odd = json!({format!("$serde_json::private::{key}"): value});
        admin.run(&format!("SELECT agentmask.set_claims('bot', '{}')", json!({"a": odd})));
        let mut agent = server.agent();
        agent.run(&set(&jwt(json!({"b": [odd], "exp": LATER}))));
        agent.expect("SELECT agentmask.claim('a'), agentmask.claim('b')", &format!("{odd}|[{odd}]"));
        agent.run(&format!("SET agentmask.context = '{}'", json!({"c": odd})));
        agent.run(&format!("SELECT agentmask.log_event('odd', '{odd}')"));
        let is_whole = format!(
            "claims -> 'a' = '{odd}' AND context -> 'c' = '{odd}' AND context -> 'payload' = '{odd}'"
        );
        assert_eq!(admin.audit("outcome", &is_whole), "event");
    }
    let deep = format!(r#"{{"$": {}{}}}"#, "[".repeat(3000), "]".repeat(3000));
    server.agent().rejects(&format!("SET agentmask.context = '{deep}'"), "agentmask.context");
}
