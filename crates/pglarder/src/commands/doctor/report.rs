//! Findings, each with its fix.

use std::collections::BTreeSet;

use pglarder_upstream::Obstacle;

use crate::commands::{one_line, say};
use crate::error::Error;

#[derive(Clone, Copy)]
pub(super) enum Severity {
    /// Caching cannot work.
    Error,
    Warning,
    /// It works, and could work better.
    Note,
}

#[derive(Default)]
pub(super) struct Report {
    passed: usize,
    errors: usize,
    warnings: usize,
}

impl Report {
    pub(super) fn fine(&mut self, text: &str) {
        self.passed += 1;
        say!("  ok       {}", one_line(text));
    }

    pub(super) fn obstacle(&mut self, severity: Severity, obstacle: &Obstacle) {
        self.add(severity, &obstacle.problem, [&obstacle.fix]);
    }

    pub(super) fn add(&mut self, severity: Severity, problem: &str, fixes: impl IntoIterator<Item: AsRef<str>>) {
        let label = match severity {
            Severity::Error => {
                self.errors += 1;
                "error"
            }
            Severity::Warning => {
                self.warnings += 1;
                "warning"
            }
            Severity::Note => "note",
        };
        say!("  {label:<8} {}", one_line(problem));
        let fixes: BTreeSet<_> = fixes.into_iter().map(|fix| one_line(fix.as_ref())).collect();
        for (at, fix) in fixes.iter().enumerate() {
            say!("           {:<4} {fix}", if at == 0 { "Fix:" } else { "" });
        }
    }

    pub(super) fn conclude(&self) -> Result<(), Error> {
        say!("\nPassed: {}. Warnings: {}. Errors: {}.", self.passed, self.warnings, self.errors);
        if self.errors == 0 {
            Ok(())
        } else {
            Err(Error::Failed("caching cannot work until the errors are fixed".into()))
        }
    }
}
