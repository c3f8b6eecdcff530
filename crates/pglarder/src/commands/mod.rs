//! One module for each command.

pub(crate) mod completions;
pub(crate) mod config;
pub(crate) mod serve;

use std::path::PathBuf;

use crate::config::Sources;

/// Prints a line. A reader that has gone away, such as `head`, does not stop a command halfway.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($text)*).ok();
    }};
}
pub(crate) use say;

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
