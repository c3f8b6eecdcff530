//! Starts what pgbench talks to, and reads its counters.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use pglarder_cluster::free_port;

use crate::Result;
use crate::client::Client;
use crate::flags::Kind;
use crate::process::Process;
use crate::rig::Rig;
use crate::server::Server;

const START_TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);

pub struct Contender<'a> {
    pub kind: Kind,
    pub port: u16,
    pub server: &'a Server,
    /// `None` for PostgreSQL itself.
    pub process: Option<Process>,
    metrics: Option<u16>,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub hits: f64,
    pub misses: f64,
}

impl<'a> Contender<'a> {
    pub fn start(kind: Kind, server: &'a Server, rig: &Rig) -> Result<Self> {
        let (cluster, port) = (&server.cluster, free_port()?);
        let configure = |name, template: &str| {
            let text = template.replace("{port}", &port.to_string()).replace("{upstream}", &cluster.port().to_string());
            cluster.install(name, text.replace("{directory}", &cluster.directory().to_string_lossy()))
        };
        // As the server's user: PgBouncer refuses to run as root.
        let peer = |name| find(name).map(|path| cluster.command(&path.to_string_lossy()));
        let mut command;
        match kind {
            Kind::Direct => return Ok(Self { kind, port: cluster.port(), server, process: None, metrics: None }),
            Kind::Pglarder => return Self::pglarder(server, &rig.binary, None),
            Kind::Pgbouncer => {
                command = peer("pgbouncer")?;
                command.arg(configure("pgbouncer.ini", include_str!("../pgbouncer.ini"))?);
            }
            Kind::Pgpool => {
                command = peer("pgpool")?;
                let template = include_str!("../pgpool.conf").replace("{mode}", &rig.flags.pgpool_mode);
                command.args(["-n", "-D", "-f"]).arg(configure("pgpool.conf", &template)?);
                command.arg("-F").arg(configure("pcp.conf", "")?);
            }
            Kind::Floor => {
                command = Command::new(env::current_exe()?);
                command.args(["--serve-floor", &port.to_string()]);
            }
        }
        Self::launch(kind, server, port, &mut command)
    }

    /// With its default settings, unless it is given a budget in MiB.
    pub fn pglarder(server: &'a Server, binary: &Path, budget: Option<u32>) -> Result<Self> {
        let (port, metrics) = (free_port()?, free_port()?);
        let mut command = Command::new(binary);
        command.args(["serve", "--upstream", &server.cluster.url("postgres", "shop")]);
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--metrics", &format!("127.0.0.1:{metrics}")]);
        command.env("XDG_STATE_HOME", server.cluster.directory().join(format!("state-{port}")));
        command.envs(budget.map(|budget| ("PGLARDER_MAX_MEMORY", format!("{budget}MiB"))));
        Ok(Self { metrics: Some(metrics), ..Self::launch(Kind::Pglarder, server, port, &mut command)? })
    }

    fn launch(kind: Kind, server: &'a Server, port: u16, command: &mut Command) -> Result<Self> {
        let process = Process::start(command, server.cluster.directory().join(format!("{kind}-{port}.log")))?;
        let deadline = Instant::now() + START_TIMEOUT;
        while let Err(error) = Client::connect(port) {
            if process.has_ended() || Instant::now() > deadline {
                return Err(format!("{kind} did not start: {error}\n{}", process.log_tail()).into());
            }
            thread::sleep(POLL);
        }
        Ok(Self { kind, port, server, process: Some(process), metrics: None })
    }

    /// Since its start. Zero for those that have no cache.
    pub fn counts(&self) -> Result<Counts> {
        match self.kind {
            Kind::Pglarder => {
                let page = self.scrape()?;
                let requests = |outcome| sum(&page, &format!("pglarder_requests_total{{outcome=\"{outcome}\""));
                let hits = requests("hit")? + requests("derived")?;
                Ok(Counts { hits, misses: requests("miss")? + requests("checked")? })
            }
            Kind::Pgpool => match &Client::connect(self.port)?.query("SHOW POOL_CACHE")?.values[..] {
                [hits, misses, ..] => Ok(Counts { hits: hits.parse()?, misses: misses.parse()? }),
                _ => Err("Pgpool-II did not report on its cache".into()),
            },
            Kind::Direct | Kind::Pgbouncer | Kind::Floor => Ok(Counts::default()),
        }
    }

    /// One of pglarder's metrics.
    pub fn metric(&self, name: &str) -> Result<f64> {
        sum(&self.scrape()?, &format!("pglarder_{name} "))
    }

    fn scrape(&self) -> Result<String> {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.metrics.ok_or("it has no metrics")?))?;
        socket.set_read_timeout(Some(START_TIMEOUT))?;
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut page = String::new();
        socket.read_to_string(&mut page)?;
        Ok(page)
    }
}

fn sum(page: &str, prefix: &str) -> Result<f64> {
    let series = page.lines().filter(|line| line.starts_with(prefix));
    let total = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|a, b| a + b);
    total.ok_or_else(|| format!("the metrics have no {prefix}").into())
}

pub fn find(program: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).chain(["/usr/sbin".into()]).map(|directory| directory.join(program));
    places.find(|place| place.is_absolute() && place.is_file()).ok_or_else(|| format!("{program} is missing").into())
}
