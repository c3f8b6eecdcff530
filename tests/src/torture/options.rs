//! The command line.

use std::str::FromStr;
use std::time::Duration;

use super::checker::Promise;
use super::faults::{FAULTS, Fault};

/// A way to make a sound proxy break its promises, to see the checker notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plant {
    /// Some reads go through a function that is declared immutable and reads a table.
    Function,
    /// The proxies have an hour as their `max_staleness`.
    Staleness,
}

impl Plant {
    /// The run ends when it has seen all of these broken.
    pub fn breaks(self) -> &'static [Promise] {
        match self {
            Self::Function => &[Promise::ReadYourWrites, Promise::BoundedStaleness, Promise::Strict],
            Self::Staleness => &[Promise::BoundedStaleness, Promise::NoLeaks],
        }
    }
}

#[derive(Debug)]
pub struct Options {
    pub seed: u64,
    pub duration: Duration,
    pub rounds: usize,
    pub faults: Vec<Fault>,
    pub plant: Option<Plant>,
}

impl Options {
    pub fn usage() -> String {
        format!(
            "Usage: scripts/torture [OPTIONS]

  --seed N       Chooses the operations and the order of the faults [default: random]
  --seconds N    No fault begins later than this [default: 120]
  --rounds N     Ends sooner, once each fault has struck this often
  --faults A,B   `none`, or some of these [default: all]
                 {}
  --plant WHAT   Breaks promises on purpose, so the run has to fail: `function`, or `staleness` with `half-open`",
            FAULTS.map(|fault| fault.name).join(",")
        )
    }

    pub fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Self, String> {
        let (seed, duration) = (rand::random::<u32>().into(), Duration::from_mins(2));
        let mut options = Self { seed, duration, rounds: usize::MAX, faults: FAULTS.into(), plant: None };
        while let Some(argument) = arguments.next() {
            let (flag, value) = match argument.split_once('=') {
                Some((flag, value)) => (flag, value.to_owned()),
                None => (argument.as_str(), arguments.next().unwrap_or_default()),
            };
            match (flag, value.as_str()) {
                ("--seed", _) => options.seed = number(flag, &value)?,
                ("--seconds", _) => options.duration = Duration::from_secs(number::<u32>(flag, &value)?.into()),
                ("--rounds", _) => options.rounds = number(flag, &value)?,
                ("--faults", "none") => options.faults.clear(),
                ("--faults", names) => options.faults = names.split(',').map(fault).collect::<Result<_, _>>()?,
                ("--plant", "function") => options.plant = Some(Plant::Function),
                ("--plant", "staleness") => options.plant = Some(Plant::Staleness),
                ("--plant", _) => return Err(format!("there is nothing to plant called {value:?}")),
                _ => return Err(format!("there is no option {flag:?}")),
            }
        }
        Ok(options)
    }
}

fn number<T: FromStr>(flag: &str, value: &str) -> Result<T, String> {
    value.parse().map_err(|_| format!("{flag} takes a whole number, not {value:?}"))
}

fn fault(name: &str) -> Result<Fault, String> {
    FAULTS.into_iter().find(|fault| fault.name == name).ok_or_else(|| format!("there is no fault {name:?}"))
}
