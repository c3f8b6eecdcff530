//! A real server, spoken to in raw frames.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use pglarder_cluster::Cluster;
use pglarder_predict::containment::{Bound, Formats, Rewritten, Wanted};
use pglarder_sql::{Arguments, Catalog, Dialect, Parameter, Scanner, Shape};
use pglarder_wire::frame::{self, Bind};
use tokio::runtime::Runtime;
use tokio_postgres::{Client, NoTls};

pub const DESCRIBED: Wanted = Wanted { description: true, row_limit: 0 };

#[derive(Clone, Debug, Default)]
pub struct Query {
    pub sql: String,
    /// Each with its declared type and whether it is binary.
    pub parameters: Vec<(u32, bool, Option<Vec<u8>>)>,
    pub formats: Vec<u8>,
}

impl Query {
    pub fn text(sql: &str) -> Self {
        Self { sql: sql.to_owned(), ..Self::default() }
    }

    fn arguments(&self) -> Vec<u8> {
        let mut out = count(self.parameters.len());
        out.extend(self.parameters.iter().flat_map(|(_, binary, _)| [0, u8::from(*binary)]));
        out.extend(count(self.parameters.len()));
        for (_, _, bytes) in &self.parameters {
            out.extend(bytes.as_ref().map_or(-1, |bytes| i32::try_from(bytes.len()).unwrap()).to_be_bytes());
            out.extend(bytes.iter().flatten());
        }
        out.extend(count(self.formats.len()));
        out.extend(self.formats.iter().flat_map(|&format| [0, format]));
        out
    }
}

fn count(count: usize) -> Vec<u8> {
    u16::try_from(count).unwrap().to_be_bytes().to_vec()
}

fn message(tag: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [tag, &u32::try_from(body.len() + 4).unwrap().to_be_bytes(), &body].concat()
}

/// A reply's rows in text, as `1,a;2,null`.
pub fn show(reply: &[u8]) -> String {
    let cell = |cell: Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or(b"null")).into_owned();
    let row = |(_, body)| frame::data_row(body).unwrap().into_iter().map(cell).collect::<Vec<_>>().join(",");
    frame::split(reply).filter(|(tag, _)| *tag == b'D').map(row).collect::<Vec<_>>().join(";")
}

pub struct Server {
    pub dialect: Dialect,
    socket: BufReader<TcpStream>,
    service: Client,
    catalog: Catalog,
    runtime: Runtime,
    _cluster: Cluster,
}

impl Server {
    pub fn start() -> Self {
        let cluster = Cluster::start().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let service = runtime.block_on(async {
            let (client, connection) =
                tokio_postgres::connect(&cluster.url("postgres", "postgres"), NoTls).await.unwrap();
            tokio::spawn(connection);
            client.batch_execute(include_str!("schema.sql")).await.unwrap();
            client.batch_execute("SET jit = off; SET search_path = pg_catalog, pg_temp").await.unwrap();
            client
        });
        let socket = BufReader::new(TcpStream::connect(("127.0.0.1", cluster.port())).unwrap());
        let (dialect, catalog) = (Dialect::default(), Catalog::default());
        let mut server = Self { dialect, socket, service, catalog, runtime, _cluster: cluster };
        server.exchange(&message(b"", &[b"\0\x03\0\0user\0postgres\0\0"]));
        server
    }

    /// The frames of the result, or of the error.
    fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        self.socket.get_mut().write_all(request).unwrap();
        let mut reply = Vec::new();
        loop {
            let mut bytes = vec![0; 5];
            self.socket.read_exact(&mut bytes).unwrap();
            bytes.resize(frame::header(&bytes).unwrap().unwrap().len, 0);
            self.socket.read_exact(&mut bytes[5..]).unwrap();
            match bytes[0] {
                b'Z' => return reply,
                b'T' | b'D' | b'C' | b's' | b'E' => reply.extend(bytes),
                _ => {}
            }
        }
    }

    fn execute(&mut self, sql: &str, types: &[u32], arguments: &[u8], wanted: Wanted) -> Vec<u8> {
        let oids: Vec<_> = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
        let request = [
            message(b"P", &[b"\0", sql.as_bytes(), b"\0", &count(types.len()), &oids]),
            message(b"B", &[b"\0\0", arguments]),
            if wanted.description { message(b"D", &[b"P\0"]) } else { Vec::new() },
            message(b"E", &[b"\0", &wanted.row_limit.to_be_bytes()]),
            message(b"S", &[]),
        ];
        self.exchange(&request.concat())
    }

    pub fn run(&mut self, query: &Query, wanted: Wanted) -> Vec<u8> {
        let types: Vec<_> = query.parameters.iter().map(|parameter| parameter.0).collect();
        self.execute(&query.sql, &types, &query.arguments(), wanted)
    }

    pub fn set(&mut self, setting: &str) {
        assert_eq!(self.run(&Query::text(&format!("SET {setting}")), Wanted::default())[0], b'C');
    }

    /// It also checks that the statement can be cached.
    pub fn run_rewritten(&mut self, Rewritten { sql, arguments }: &Rewritten) -> Vec<u8> {
        assert!(Bind::read(&[b"\0\0", arguments.as_slice()].concat()).is_some());
        assert!(self.analyse(sql).0.is_some_and(|plan| !plan.user_code), "{sql}");
        let reply = self.execute(sql, &[], arguments, DESCRIBED);
        assert_eq!(reply[0], b'T', "{sql}: {}", String::from_utf8_lossy(&reply));
        reply
    }

    /// The plan, and the literals.
    fn analyse(&mut self, sql: &str) -> (Option<pglarder_sql::Plan>, Vec<u8>) {
        let mut scanner = Scanner::default();
        scanner.scan(sql.as_bytes(), Dialect::default()).unwrap();
        let statement = scanner.statements().next().unwrap();
        loop {
            match pglarder_sql::analyse(statement.template, &["pg_catalog".into(), "public".into()], &self.catalog) {
                Ok(analysis) => return (analysis.plan.ok(), statement.literals.to_vec()),
                Err(missing) => {
                    let fragment = self.runtime.block_on(pglarder_upstream::catalog::load(&self.service, &missing));
                    self.catalog.extend(fragment.unwrap());
                }
            }
        }
    }

    pub fn shape(&mut self, sql: &str) -> Option<Arc<Shape>> {
        self.analyse(sql).0?.shape
    }

    pub fn bind(&mut self, query: &Query) -> Option<Bound> {
        let (plan, literals) = self.analyse(&query.sql);
        let parameters = query.parameters.iter();
        let parameters: Vec<_> = parameters
            .map(|&(type_oid, binary, ref bytes)| Parameter { type_oid, binary, bytes: bytes.as_deref() })
            .collect();
        let arguments = Arguments::new(&literals, &parameters, self.dialect);
        Bound::new(&*plan?.shape?, &arguments, Formats::Bind(&query.arguments()))
    }

    pub fn bound(&mut self, sql: &str) -> Bound {
        self.bind(&Query::text(sql)).unwrap_or_else(|| panic!("not bound: {sql}"))
    }

    /// Compares our frames with the server's: in order if it is defined, and otherwise as multisets.
    pub fn verify(&mut self, query: &Query, wanted: Wanted, ours: &[u8], context: &dyn std::fmt::Debug) {
        let theirs = self.run(query, wanted);
        let total = self.shape(&query.sql).unwrap().total;
        let frames = |reply| {
            let mut frames: Vec<_> = frame::split(reply).collect();
            frames.chunk_by_mut(|a, b| a.0 == b.0).filter(|_| !total).for_each(<[_]>::sort_unstable);
            frames
        };
        let [our_text, their_text] = [ours, &theirs].map(String::from_utf8_lossy);
        assert!(
            frames(ours) == frames(&theirs),
            "{query:?}\nfrom {context:?}\nours   {our_text:?}\ntheirs {their_text:?}"
        );
    }
}
