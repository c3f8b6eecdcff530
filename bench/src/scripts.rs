//! The pgbench scripts, and the mixes of them.

#[derive(Clone, Copy)]
pub struct Script {
    pub name: &'static str,
    pub text: &'static str,
    /// The number of distinct reads, whose key the first line draws. Zero if there is nothing to warm.
    pub keys: u32,
}

/// Scripts and their weights. An empty mix stands for pgbench's built-in script.
pub type Mix = Vec<(Script, u32)>;

macro_rules! script {
    ($directory:literal, $name:literal, $keys:literal) => {
        Script { name: $name, text: include_str!(concat!("../", $directory, "/", $name)), keys: $keys }
    };
}

pub const POINT: Script = script!("shop", "point.sql", 20_000);
const PAGE: Script = script!("shop", "page.sql", 20_000);
const LISTING: Script = script!("shop", "listing.sql", 200);
const HISTORY: Script = script!("shop", "history.sql", 10_000);
const BUY: Script = script!("shop", "buy.sql", 0);
const RATE: Script = script!("shop", "rate.sql", 0);
pub const RELAY: Script = script!("shop", "relay.sql", 0);
pub const MISS: Script = script!("probes", "miss.sql", 0);
pub const BULK: Script = script!("probes", "bulk.sql", 0);
const ENTRY: Script = script!("probes", "entry.sql", 0);

pub fn only(script: Script) -> Mix {
    vec![(script, 1)]
}

/// Uniform reads of this many distinct results.
pub fn entries(keys: u32) -> Mix {
    only(Script { keys, ..ENTRY })
}

pub fn reads() -> Mix {
    vec![(POINT, 400), (PAGE, 300), (LISTING, 150), (HISTORY, 150)]
}

/// The reads, with this percentage of write transactions.
pub fn mixed(percent: u32) -> Mix {
    let mut mix = reads();
    let each = mix.iter().map(|(_, weight)| weight).sum::<u32>() * percent / (100 - percent) / 2;
    mix.extend([(BUY, each), (RATE, each)]);
    mix
}

impl Script {
    /// The same statement, with the clients counting through the keys between them. It needs `step` to start at 0.
    pub fn in_order(self, clients: u32) -> Option<String> {
        let (draw, rest) = self.text.split_once('\n')?;
        let variable = draw.split_whitespace().nth(1)?;
        Some(format!("\\set {variable} 1 + (:step * {clients} + :client_id) % :keys\n\\set step :step + 1\n{rest}"))
    }
}
