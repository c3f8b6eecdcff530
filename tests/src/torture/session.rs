//! A connection that expects to be lost, and has its reads judged.

use std::collections::HashMap;
use std::io::{self, ErrorKind};

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Client, DATABASE, DEADLINE, Reply};

use super::checker::{Fact, Promise, Read};
use super::model::{Consistency, GRANTED, MAX_AGE, REVOKED, Role, Route, Table, Time};
use super::query::{Query, Statement};
use super::run::Run;

const DENIED: &str = "ERROR 42501";
/// No fault explains these, and a proxy could: a protocol violation, a statement or portal that is missing or there
/// twice, and a write that a publication forbids.
const HARMFUL: [&str; 7] = ["08P01", "26000", "34000", "42P03", "42P05", "42P10", "55000"];

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Simple,
    Unnamed,
    Prepared,
}

#[derive(Clone, Copy, Debug)]
pub struct Profile {
    pub route: Route,
    pub role: Role,
    pub consistency: Consistency,
}

#[derive(Clone, Copy, Debug)]
struct Transaction {
    began: Time,
    repeatable: bool,
}

/// Every method gives `None` once the connection is of no more use. Dropping it ends its transaction.
pub struct Session<'a> {
    run: &'a Run,
    profile: Profile,
    client: Client,
    tenant: u32,
    transaction: Option<Transaction>,
    prepared: HashMap<String, String>,
}

impl<'a> Session<'a> {
    /// `options` are more `-c` flags for the server.
    pub fn open(run: &'a Run, profile: Profile, options: &str) -> Option<Self> {
        let setting = match profile.consistency {
            Consistency::Default => String::new(),
            Consistency::Strict => "-c pglarder.consistency=strict".into(),
            Consistency::Aged => format!("-c pglarder.max_age={}ms", MAX_AGE.as_millis()),
        };
        let (user, options) = (profile.role.name(), format!("-c app.tenant=0 {setting} {options}"));
        let client = Client::try_open(run.port(profile.route)?).ok()?;
        let mut session = Self { run, profile, client, tenant: 0, transaction: None, prepared: HashMap::new() };
        let parameters = [("user", user.as_str()), ("database", DATABASE), ("options", &options)];
        session.client.try_send(&[frames::startup(frames::PROTOCOL_3_0, &parameters)]).ok()?;
        session.receive("the login").map(|_| session)
    }

    pub fn send(&mut self, statement: &Statement, protocol: Protocol) -> Option<()> {
        let Statement(sql, values) = statement;
        let texts: Vec<_> = values.iter().map(u32::to_string).collect();
        let values: Vec<_> = texts.iter().map(|text| Value::Text(text)).collect();
        let frames = match protocol {
            Protocol::Simple => vec![frames::query(statement.with_literals())],
            Protocol::Unnamed => vec![frames::extended(sql, &values), frames::sync()],
            Protocol::Prepared => {
                let (mut frames, unused) = (Vec::new(), format!("s{}", self.prepared.len()));
                let name = self.prepared.entry(sql.clone()).or_insert_with(|| {
                    frames.push(frames::parse(&unused, sql, &[]));
                    unused
                });
                frames.extend([frames::bind("", name, &values), frames::execute("", 0), frames::sync()]);
                frames
            }
        };
        self.client.try_send(&frames).ok()
    }

    /// The next reply, unless it is an error other than a denial.
    pub fn receive(&mut self, what: &str) -> Option<Reply> {
        let mut reply = Reply::default();
        let ended = self.collect(&mut reply);
        if ended.as_ref().is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)) {
            self.run.hang(format!("{:?} had no answer to {what} in {DEADLINE:?}", self.profile));
            return None;
        }
        let error = match reply.error() {
            Some(_) if reply.answer() == DENIED => return ended.ok().map(|()| reply),
            Some(error) => error.field(b'C').unwrap_or_default(),
            None if ended.is_ok() => return Some(reply),
            None => "closed".into(),
        };
        if HARMFUL.contains(&error.as_str()) && !self.run.tally().errors.contains_key(&error) {
            let text = reply.error().and_then(|error| error.field(b'M')).unwrap_or_default();
            self.run.failure(format!("{:?} got error {error} for {what}: {text}", self.profile));
        }
        *self.run.tally().errors.entry(error).or_default() += 1;
        None
    }

    pub fn execute(&mut self, statement: &Statement, protocol: Protocol) -> Option<Reply> {
        self.send(statement, protocol)?;
        self.receive(&statement.0)
    }

    pub fn command(&mut self, sql: &str) -> Option<Reply> {
        self.execute(&Statement(sql.into(), Vec::new()), Protocol::Simple)
    }

    pub fn set_tenant(&mut self, tenant: u32) -> Option<()> {
        self.tenant = tenant;
        self.command(&format!("SET app.tenant = '{tenant}'")).map(drop)
    }

    pub fn begin(&mut self, repeatable: bool) -> Option<()> {
        self.transaction = Some(Transaction { began: self.run.now(), repeatable });
        self.command(if repeatable { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" }).map(drop)
    }

    /// Ends the transaction, if there is one.
    pub fn end(&mut self, sql: &str) -> Option<()> {
        self.transaction.take().map_or(Some(()), |_| self.command(sql).map(drop))
    }

    pub fn read(&mut self, query: Query, protocol: Protocol) -> Option<()> {
        let sent = self.run.now();
        let reply = self.execute(&query.statement(), protocol)?;
        let Profile { route, role, consistency } = self.profile;
        let began = self.transaction.filter(|open| open.repeatable).map_or(sent, |open| open.began);
        let read = Read { route, consistency, began, answered: self.run.now() };
        self.run.tally().reads += 1;

        let (denied, permit) = (reply.error().is_some(), role.permit().filter(|_| query.table == Table::Vault));
        let facts = if denied { permit.map(|_| Vec::new()) } else { query.facts(&reply.rows(), role, self.tenant) };
        // PostgreSQL itself need not notice a change of privileges before the next transaction.
        let allowed = Read { began: self.transaction.map_or(sent, |open| open.began), ..read };
        let permit = permit.map(|permit| (allowed, Fact::Among(permit, 1 << if denied { REVOKED } else { GRANTED })));
        let breach = match facts {
            Some(facts) => self.find_breach(facts.into_iter().map(|fact| (read, fact)).chain(permit)),
            None => Some((Promise::NoLeaks, "no state of the data gives this session that answer".into())),
        };
        if let Some((promise, why)) = breach {
            self.run.violation(promise, || {
                let (sql, answer, origin) = (query.statement().with_literals(), reply.answer(), self.origin());
                let Self { profile, tenant, transaction, .. } = self;
                let who = format!("{profile:?}, tenant {tenant}, {protocol:?}, in {transaction:?}");
                format!(
                    "`{sql}` gave `{answer}` ({origin})\n    to {who}\n    from {sent:?} to {:?}: {why}",
                    read.answered
                )
            });
        }
        if denied { self.end("ROLLBACK") } else { Some(()) }
    }

    /// Where the last answer came from, by the proxy's account.
    pub fn origin(&mut self) -> String {
        let proxied = self.profile.route != Route::Direct;
        proxied.then(|| self.command("SHOW CACHE LAST")).flatten().map_or("server".into(), |reply| reply.answer())
    }

    fn find_breach(&self, mut facts: impl Iterator<Item = (Read, Fact)>) -> Option<(Promise, String)> {
        let history = self.run.history();
        facts.find_map(|(read, fact)| {
            let promise = read.judge(fact, &history)?;
            let writes: Vec<_> = history.writes(fact.register()).take(4).map(|write| format!("{write:?}")).collect();
            Some((promise, format!("{fact:?}, whose last writes are\n    {}", writes.join("\n    "))))
        })
    }

    fn collect(&mut self, reply: &mut Reply) -> io::Result<()> {
        while reply.0.last().is_none_or(|message| message.tag != b'Z') {
            reply.0.push(self.client.try_read()?.ok_or(ErrorKind::UnexpectedEof)?);
        }
        Ok(())
    }
}
