//! What the name, type, comment and values of a column say about it.

use super::{verdicts, with};

#[test]
fn names_types_and_comments_are_read() {
    let (_server, mut admin) = with("CREATE DOMAIN phone_number AS text; CREATE TYPE sex AS ENUM ('f', 'm')");
    for (column, data_type, comment, category) in [
        ("billingEmailAddress", "text", "", "email"),
        ("CUSTPHONE2", "varchar", "", "phone"),
        ("emp_nm", "text", "", "name"),
        ("customerSSN", "int", "", "national_id"),
        ("tax_id", "bigint", "", "national_id"),
        ("cc_num", "numeric", "", "card"),
        ("IPAddress", "text", "", "ip_address"),
        ("api_keys", "text[]", "", "credential"),
        ("hiv_status", "boolean", "", "health"),
        ("Straße", "text", "", "address"),
        ("Geburtsdatum", "date", "", "birth"),
        ("prénom", "text", "", "name"),
        ("teléfono", "text", "", "phone"),
        ("endereço", "text", "", "address"),
        ("salario", "money", "", "income"),
        ("c1", "cidr", "", "ip_address"),
        ("c1", "point", "", "location"),
        ("c1", "phone_number", "", "phone"),
        ("c1", "sex", "", "demographic"),
        ("c1", "text", "Date of birth, as typed", "birth"),
        ("status", "text", "PII", "personal"),
        ("status", "text", "Not PII", "∅"),
        ("address_id", "int", "The address to ship to", "∅"),
        ("email_count", "int", "", "∅"),
        ("phone_type", "text", "", "∅"),
        ("password_changed_at", "timestamptz", "", "∅"),
        ("prompt_tokens", "int", "", "∅"),
        ("product_name", "text", "", "∅"),
        ("capacity", "int", "", "∅"),
        ("passenger_count", "int", "", "∅"),
    ] {
        admin.expect(
            &format!("SELECT agentmask._personal_category('{column}', '{data_type}'::regtype, '{comment}')"),
            category,
        );
    }
}

#[test]
fn values_give_away_a_column_with_a_harmless_name() {
    let (_server, mut admin) = with("CREATE TABLE products (status text)");
    for (value, verdict) in [
        ("zelda@shop.test", "email"),
        ("+49 30 901820", "phone"),
        ("(555) 010-0123", "phone"),
        ("4111 1111 1111 1111", "card"),
        ("378282246310005", "card"),
        ("4111111111111112", "visible"),
        ("GB82 WEST 1234 5698 7654 32", "bank"),
        ("DE89370400440532013000", "bank"),
        ("DE88370400440532013000", "visible"),
        ("078-05-1120", "national_id"),
        ("QQ123456C", "national_id"),
        ("111.444.777-35", "national_id"),
        ("192.0.2.7", "ip_address"),
        ("2001:db8::7", "ip_address"),
        ("00:00:5e:00:53:01", "device"),
        ("$2b$12$abcdefghijklmnopqrstuv", "credential"),
        ("eyJhbGciOiJub25lIn0.eyJhIjoxfQ.", "credential"),
        ("postgres://app:pw@db.test/app", "credential"),
        ("48.85837, 2.29448", "location"),
        ("12 Elm Street", "address"),
        ("Lake View, Apt. 4", "address"),
        ("Port Quill, OR 97000", "address"),
        ("Maria Quill", "name"),
        (r#"{"pet": "Rex"}"#, "json"),
        ("she asked us to hold it until she is back", "free_text"),
        ("2024-05-01 10:20:30+02", "visible"),
        ("1.2.3", "visible"),
        ("in stock", "visible"),
    ] {
        admin.run(&format!(
            "TRUNCATE products; INSERT INTO products VALUES ('new'), (NULL), (''), ('{value}')"
        ));
        assert_eq!(verdicts(&mut admin, "public.products"), format!("status={verdict}"), "{value}");
    }
}

#[test]
fn what_is_not_recognised_is_hidden() {
    let (_server, mut admin) = with(
        r#"CREATE TABLE t1 (c1 text, c2 numeric, c3 int[], "生日" date, total bigint);
           INSERT INTO t1 (total) VALUES (4111111111111111), (5555555555554444);
           CREATE TABLE members (id bigint PRIMARY KEY, flagged_x boolean, weight int, name text);
           INSERT INTO members (id) VALUES (219099999), (457555462);
           CREATE TABLE plans AS SELECT 'gold' AS c1, md5(i::text) AS c2 FROM generate_series(1, 30) i;
           CREATE TABLE salaries (id serial PRIMARY KEY, amount numeric);
           CREATE TABLE sessions (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), user_id int);"#,
    );
    for (table, expected) in [
        ("public.t1", "c1=unknown c2=unknown c3=unknown 生日=unknown total=card"),
        ("public.members", "id=unknown flagged_x=unknown weight=health name=name"),
        ("public.plans", "c1=visible c2=unknown"),
        ("public.salaries", "id=visible amount=income"),
        ("public.sessions", "id=credential user_id=visible"),
    ] {
        assert_eq!(verdicts(&mut admin, table), expected);
    }
}

#[test]
fn text_keys_are_visible_when_their_values_are_surrogates() {
    let (_server, mut admin) = with("CREATE TABLE users (id text PRIMARY KEY)");
    for (values, verdict) in [
        ("C-1041,C-1042", "visible"),
        ("customer_1,customer_2,customer_30", "visible"),
        ("0b9e3c1a-7d52-4f06-9c41-5a2f8e6d7b10", "visible"),
        ("zquill84,yoakes91,xnext7", "unknown"),
        ("zelda@shop.test", "email"),
        ("", "unknown"),
    ] {
        admin.run(&format!("TRUNCATE users; INSERT INTO users SELECT unnest('{{{values}}}'::text[])"));
        assert_eq!(verdicts(&mut admin, "public.users"), format!("id={verdict}"), "{values}");
    }
}
