//! `pglarder config`.

use std::io::Write;

use super::serve::Flags;
use crate::error::Error;

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    let config = flags.sources().load()?;
    config.settings()?;
    Ok(std::io::stdout().write_all(config.to_toml().as_bytes())?)
}
