//! `pglarder teardown`.

use pglarder_upstream::{Objects, survey};

use super::scope::{All, Scope};
use super::script::{Script, comment};
use crate::error::Error;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    scope: Scope,
    #[command(flatten)]
    script: Script,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Error> {
    // The rules may have changed since the objects were made, so they are no guide to where those are.
    flags.scope.each_database(&flags.scope.config()?, All::Connectable, async |name, client| {
        flags.script.begin(&client, name).await?;
        if survey::streams(&client).await? > 0 {
            comment("A proxy is still streaming from here. Unless create_objects is false, it will make these again.");
        }
        let statements = Objects::inspect(&client).await?.removal_statements();
        if statements.is_empty() {
            comment("Nothing of ours is here.");
        }
        flags.script.run(&client, &statements).await
    })
}
