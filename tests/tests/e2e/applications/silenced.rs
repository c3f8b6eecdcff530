//! From version 17, the setting `event_triggers` can keep DDL from being reported.

use pglarder_tests::{Client, Lab, Script, wait_until};

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1);
    CREATE VIEW w AS SELECT v FROM t; GRANT SELECT ON w TO alice";
const READ: &str = "SELECT v FROM w";

fn await_triggers(lab: &Lab, state: &str) {
    let (mut su, mut alice) = (lab.client("postgres"), lab.client("alice"));
    wait_until(&format!("event triggers are {state}"), || {
        alice.query(READ);
        su.run("SHOW CACHE STATUS").rows().iter().any(|row| row[..] == ["event_triggers", state])
    });
}

#[test]
fn ddl_through_the_proxy_shows_at_once_with_event_triggers_off() {
    let lab = Lab::start();
    lab.direct("app").run(SCHEMA);
    let mut alice = lab.client("alice");
    alice.until_hit(READ, "1");
    let refusal = if lab.major() < 17 { "ERROR 42704" } else { "ERROR 42501" };
    alice.expect("SET event_triggers = off", refusal);
    alice.expect_hit(READ, "1");
    if lab.major() < 17 {
        return;
    }
    let by_statement = || {
        let mut su = lab.client("postgres");
        su.run("SET event_triggers = off");
        su
    };
    let by_option = || lab.proxy().client_with("postgres", &[("options", "--event-triggers=off")]);
    for silenced in [&by_statement as &dyn Fn() -> Client, &by_option] {
        await_triggers(&lab, "on");
        alice.until_hit(READ, "1");
        let mut su = silenced();
        su.run("CREATE OR REPLACE VIEW w AS SELECT v + 1 AS v FROM t");
        alice.until_hit(READ, "2");
        su.run("REVOKE SELECT ON w FROM alice");
        alice.expect(READ, "ERROR 42501");
        su.run("GRANT SELECT ON w TO alice; CREATE OR REPLACE VIEW w AS SELECT v FROM t");
        alice.until_hit(READ, "1");
        su.run("ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET v = 1; ALTER TABLE t ADD PRIMARY KEY (id)");
    }
}

#[test]
fn the_catalog_is_watched_while_a_role_has_event_triggers_off() {
    let lab = Lab::start();
    lab.direct("app").run(SCHEMA);
    await_triggers(&lab, "on");
    let silence = "ALTER ROLE app SET event_triggers = off";
    if lab.major() < 17 {
        return lab.direct("postgres").expect(silence, "ERROR 42704");
    }
    let function = "SELECT 'pglarder.on_ddl'::regproc::oid";
    let installed = lab.direct("postgres").answer(function);
    lab.direct("postgres").run(silence);
    await_triggers(&lab, "off");
    Script::new(&lab).run(&format!(
        "alice cached: {READ} => 1
         direct: CREATE OR REPLACE VIEW w AS SELECT v + 1 AS v FROM t
         alice soon: {READ} => 2
         # Making them anew would have two proxies restart each other's streams for ever.
         root: {function} => {installed}
         root: ALTER ROLE app RESET event_triggers"
    ));
    await_triggers(&lab, "on");
}

#[test]
fn a_loss_of_access_shows_however_the_triggers_were_switched_off() {
    let lab = Lab::start();
    lab.direct("app").run(
        "CREATE SCHEMA s; CREATE TABLE s.t (id int PRIMARY KEY); INSERT INTO s.t VALUES (1);
         CREATE POLICY p ON s.t USING (true); CREATE FUNCTION f(int) RETURNS int LANGUAGE sql IMMUTABLE RETURN $1;
         GRANT USAGE ON SCHEMA s TO alice; GRANT SELECT ON s.t TO alice",
    );
    let read = "SELECT f(id) FROM s.t";
    let (mut alice, mut root, mut su) = (lab.client("alice"), lab.direct("postgres"), lab.client("postgres"));
    for session in [&mut root, &mut su] {
        // Before version 17 there is no such setting, and the triggers report all of this.
        session.run("SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'event_triggers'");
    }
    for (loss, answer, repair) in [
        ("REVOKE SELECT ON s.t FROM alice", "ERROR 42501", "GRANT SELECT (id) ON s.t TO alice"),
        ("REVOKE SELECT (id) ON s.t FROM alice", "ERROR 42501", "GRANT SELECT ON s.t TO alice"),
        ("REVOKE USAGE ON SCHEMA s FROM alice", "ERROR 42501", "GRANT USAGE ON SCHEMA s TO alice"),
        ("REVOKE EXECUTE ON FUNCTION f FROM PUBLIC", "ERROR 42501", "GRANT EXECUTE ON FUNCTION f TO PUBLIC"),
        ("ALTER TABLE s.t ENABLE ROW LEVEL SECURITY; DROP POLICY p ON s.t", "", "CREATE POLICY p ON s.t USING (true)"),
        ("ALTER POLICY p ON s.t USING (false)", "", "ALTER TABLE s.t DISABLE ROW LEVEL SECURITY"),
        ("ALTER TABLE s.t ENABLE ROW LEVEL SECURITY", "", "DROP POLICY p ON s.t; CREATE POLICY p ON s.t USING (true)"),
    ] {
        alice.until_hit(read, "1");
        root.run(loss);
        alice.eventually(read, answer);
        su.run(repair);
    }
    su.run("CREATE VIEW w AS TABLE s.t; GRANT SELECT ON w TO alice");
    alice.until_hit(read, "1");
    su.run("REVOKE SELECT ON s.t FROM alice");
    alice.expect(read, "ERROR 42501");
    if lab.major() >= 15 {
        alice.until_hit("SELECT id FROM w", "1");
        su.run("ALTER VIEW w SET (security_invoker = true)");
        alice.expect("SELECT id FROM w", "ERROR 42501");
    }
}
