//! The `pglarder` program.

fn main() -> std::process::ExitCode {
    pglarder::run()
}
