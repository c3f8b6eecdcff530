use pglarder_sql::{
    Admin, CacheAction, CacheReference, Comparison, Dialect, Extent, Isolation, Kind, Predicate, TableName,
};

use crate::scan;

fn kinds(sql: &str) -> Vec<Kind> {
    scan(sql, Dialect::default()).unwrap().statements().map(|each| each.kind.clone()).collect()
}

/// Each line is one statement.
#[track_caller]
fn check(lines: &str, expected: &Kind) {
    for sql in lines.lines() {
        assert_eq!(kinds(sql), std::slice::from_ref(expected), "{}", sql.trim());
    }
}

#[test]
fn queries() {
    let reads = "(select 1) union values (2)
        table t
        select share, update, delete from t
        select insert(a), merge(b), t.into, 'for update', \"into\" from t for read only
        with a as (select update x, delete from t) select (update), count(*) delete from a";
    check(reads, &Kind::Select);
    let writes = "insert into t select 1
        copy t from stdin
        truncate t
        lock t
        declare c cursor for select 1
        with a as (insert into t select 1 returning *) select * from a
        with a as (select 1) delete from t
        with a as materialized (update only (t) set x = 1) select 1
        with a as (select 1) merge into t using a on true when matched then delete
        with recursive a as (select 1 x) cycle x set y using z update \"t\" set x = 1
        explain analyze verbose delete from t
        explain (analyze, format json) select 1
        explain (select 1)";
    check(writes, &Kind::Data);
    let opaque = "select 1 into t
        select insert into t from u
        with a as (select 1) select (x) merge into t from a
        explain analyze select 1 into t
        explain (analyze) execute p
        explain create table t as select 1";
    check(opaque, &Kind::Opaque);
}

#[test]
fn locks() {
    for clause in ["update", "share", "key share", "no key update of t nowait"] {
        let scanner =
            scan(format!("select * from (table t for {clause}) s; delete from t"), Dialect::default()).unwrap();
        let found: Vec<_> = scanner.statements().map(|each| (each.kind, each.refusal)).collect();
        assert_eq!(found, [(&Kind::Data, Some(pglarder_sql::Reason::Locking)), (&Kind::Data, None)], "{clause}");
    }
}

#[test]
fn transactions() {
    check("BEGIN\nbegin work read only, not deferrable", &Kind::Begin { isolation: None, tag: "BEGIN" });
    let snapshot = Kind::Begin { isolation: Some(Isolation::Snapshot), tag: "START TRANSACTION" };
    check("start transaction isolation level read committed isolation level serializable", &snapshot);
    check("commit\nend transaction and no chain", &Kind::Commit);
    check("rollback work\nabort", &Kind::Rollback);
    check("savepoint a\nrelease savepoint\nrelease savepoint a\nrollback work to savepoint \"a\"", &Kind::Savepoint);
    check("commit and chain\nabort and chain\nprepare transaction 'a'\nset constraints all deferred", &Kind::Opaque);
    check("begin read only,\nbegin x\nstart\n\"commit\"\ncommit prepared 'a'\nabort to a\nsavepoint", &Kind::Utility);
}

#[test]
fn sessions() {
    let settings = "set search_path = a, b
        set local time zone 'UTC'
        set session characteristics as transaction read only
        set role.name = 1
        set session.role = 1
        set local application_name.x = 1
        reset work_mem";
    check(settings, &Kind::Set);
    let identities = "set role a
        set local \"ROLE\" to a
        set session authorization a
        set session session authorization default
        set session_authorization = a
        set session transaction isolation level serializable
        set transaction_isolation = 'serializable'
        reset role
        reset session authorization
        reset transaction isolation level";
    check(identities, &Kind::SetIdentity);
    check("set event_triggers = off\nset local \"Event_Triggers\" to 0", &Kind::SetTriggers);
    check("reset all", &Kind::ResetAll);
    check("discard all", &Kind::DiscardAll);
    check("deallocate all\ndeallocate prepare all", &Kind::Deallocate(None));
    check("deallocate Prepare\ndeallocate prepare \"prepare\"", &Kind::Deallocate(Some(b"prepare".into())));
    check("show all\nshow cache\nshow cache.x\nunlisten *\nclose all\ndiscard plans", &Kind::Harmless);
    check("set application_name = 'a'\nset session application_name to a", &Kind::Harmless);
    check("call p()\nexecute p\nfetch c\nprepare p as select 1\ndiscard temp", &Kind::Opaque);
    check("create global temporary table t ()\ncreate or replace temp view v as select 1", &Kind::Opaque);
}

#[test]
fn ddl() {
    let exclusive = "drop database if exists D with (force)
        alter database d rename to e
        alter database \"d\" set tablespace s
        alter database d with tablespace s
        create database e template d
        create database e with encoding 'UTF8' connection limit =-1 template = 'd'";
    check(exclusive, &Kind::Exclusive { database: "d".into() });
    let default =
        "create database template\ncreate database e template default\ncreate database e owner template oid 1";
    check(default, &Kind::Exclusive { database: "template1".into() });
    let unkey = "alter table t drop constraint t_pkey
        alter table if exists only s.t add x numeric(1, 2), drop id
        alter table only (t) replica identity nothing
        alter table t replica identity full
        alter table t add g int generated always as (id) stored
        alter table t alter g set expression as (id)
        alter table t * set unlogged";
    check(unkey, &Kind::Unkey { relations: vec!["t".into()] });
    check("drop index concurrently if exists s.a, b cascade", &Kind::Unkey { relations: vec!["a".into(), "b".into()] });
    let others = "alter table t alter x drop default
        alter table t add expressions int
        alter database d set work_mem = 1
        create table temp ()
        do $$ begin commit; end $$
        flush tables
        1";
    check(others, &Kind::Utility);
}

#[test]
fn bodies_are_not_split() {
    for sql in [
        "create rule r as on insert to t do (select 1; delete from u;)",
        "create function f() returns int begin atomic select case when a then 1 end; select 2; end",
        "create or replace procedure p() begin atomic; commit; end",
        "create procedure p() begin atomic end",
        "create procedure p() begin atomic create procedure q() begin atomic select 1; end; commit; end",
        "create function f(begin atomic) returns int return 1",
        "create view v as select begin atomic from t",
        "select (1; commit; 2)",
    ] {
        assert_eq!(kinds(&format!("{sql}; end")), [Kind::Utility, Kind::Commit], "{sql}");
    }
}

#[test]
fn admin() {
    let admin = |admin| Kind::Admin(Ok(admin));
    let flush =
        |schema: Option<&str>| Admin::Flush(Some(TableName { schema: schema.map(Into::into), name: "t".into() }));
    check("/* a */ Explain/**/CACHE  SELECT ';' ;", &admin(Admin::Explain(b"SELECT ';'".into())));
    check("show cache last", &admin(Admin::ShowLast));
    check("SHOW CACHE STATUS;", &admin(Admin::ShowStatus));
    check("show cache templates", &admin(Admin::ShowTemplates));
    check("show cache tables", &admin(Admin::ShowTables));
    check("show cache paths", &admin(Admin::ShowPaths));
    check("flush cache", &admin(Admin::Flush(None)));
    check("flush cache for table T", &admin(flush(None)));
    check("flush cache for table \"S\".t", &admin(flush(Some("S"))));
    for (sql, hint) in [
        ("explain cache -- what", "needs a query"),
        ("show cache stats", "STATUS"),
        ("show cache last 5", "one word"),
        ("flush cache t", "FOR TABLE"),
        ("create cache t", "CREATE CACHE TABLE name"),
        ("create cache table t on demand where a = 1", "CREATE CACHE TABLE name"),
        ("create cache table t where f(a) = 1", "plain constants"),
        ("create cache table t where a = $1", "plain constants"),
        ("create cache table t where a = b", "plain constants"),
        ("drop cache table a, b", "one name"),
        ("alter table t add cache key a, b", "one column"),
        ("alter table t drop cache reference from a to u", "FROM column TO table"),
        ("flush cache for table a, b", "one name"),
    ] {
        assert!(matches!(kinds(sql).as_slice(), [Kind::Admin(Err(message))] if message.contains(hint)), "{sql}");
    }
}

#[test]
fn cache_tables() {
    let name = |name: &str| TableName { schema: None, name: name.into() };
    let define = |action| Kind::Admin(Ok(Admin::Define(name("t"), action)));
    let reference = CacheReference { from: "a".into(), table: name("u"), to: "B".into() };
    let among = Predicate::Compare { column: "a".into(), op: Comparison::Eq, values: vec!["1".into(), "-2".into()] };
    let either = Predicate::Any(vec![among, Predicate::Null { column: "b".into(), negated: true }]);
    check("show cache advice", &Kind::Admin(Ok(Admin::ShowAdvice)));
    check("CREATE CACHE TABLE t", &define(CacheAction::Create(Extent::Whole)));
    check("create cache table t on demand", &define(CacheAction::Create(Extent::OnDemand)));
    check(
        "create cache table t where a in (1, -2) or b is not null",
        &define(CacheAction::Create(Extent::Where(either))),
    );
    check("drop cache table t", &define(CacheAction::Drop));
    check("alter table t add cache key a", &define(CacheAction::AddKey("a".into())));
    check("alter table t drop cache key a", &define(CacheAction::DropKey("a".into())));
    check("alter table t add cache reference from a to u (\"B\")", &define(CacheAction::AddReference(reference)));
    // These add a column named `cache`.
    for rest in ["text", "key", "key not null", "key, add b int", "reference"] {
        check(&format!("alter table t add cache {rest}"), &Kind::Utility);
    }
}
