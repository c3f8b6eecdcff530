//! One module for each command.

pub(crate) mod completions;
pub(crate) mod config;
pub(crate) mod demo;
pub(crate) mod doctor;
mod scope;
mod script;
pub(crate) mod serve;
pub(crate) mod setup;
pub(crate) mod teardown;

use std::path::PathBuf;

use crate::config::Sources;

/// Prints a line. A reader that has gone away, such as `head`, does not stop a command halfway.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($text)*).ok();
    }};
}
use say;

/// The flags of every command that reads the configuration.
#[derive(clap::Args)]
pub(crate) struct Common {
    /// The server and the service role, as a URL or as key=value pairs
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// A TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Common {
    fn sources(&self) -> Sources {
        Sources::new(self.config.clone()).flag("upstream", self.upstream.as_slice())
    }
}

/// Names come from the database, and must not end a comment or move the cursor.
fn one_line(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
