//! Drivers that run in another process.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use pglarder_tests::{DEADLINE, Lab, target_directory};

use super::{Driver, NONE};

pub struct Worker {
    process: Child,
    lines: Receiver<String>,
    errors: File,
}

impl Worker {
    pub fn python(lab: &Lab, port: u16, script: &str) -> Self {
        Self::start(command(lab, port, "python").args(["venv/bin/python", "-X", "utf8", script]))
    }

    pub fn node(lab: &Lab, port: u16, script: &str) -> Self {
        Self::start(command(lab, port, "node").args(["node", script]))
    }

    pub fn java(lab: &Lab, port: u16, class: &str) -> Self {
        Self::start(command(lab, port, "java").args(["java", "-cp", ".:postgresql.jar", class]))
    }

    pub fn ask(&mut self, command: &str) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{command}").expect("the worker has exited");
        self.line()
    }

    fn line(&self) -> String {
        self.lines.recv_timeout(DEADLINE).expect("the worker did not answer")
    }

    fn start(command: &mut Command) -> Self {
        let errors = tempfile::tempfile().unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.try_clone().unwrap());
        let mut process = command.spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        let (sender, lines) = mpsc::sync_channel(0);
        thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { process, lines, errors }
    }
}

impl Driver for Worker {
    fn read(&mut self, id: i32) -> String {
        self.ask(&format!("read {id}"))
    }

    fn write(&mut self, id: i32, price: i32) -> u64 {
        self.ask(&format!("write {id} {price}")).parse().unwrap()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
        let mut errors = String::new();
        if thread::panicking() && self.errors.rewind().and_then(|()| self.errors.read_to_string(&mut errors)).is_ok() {
            eprintln!("---- the worker's standard error ----\n{errors}");
        }
    }
}

/// psql needs no program around it: two of them, reading their standard input.
pub struct Psql {
    reader: Worker,
    writer: Worker,
}

impl Psql {
    pub fn start(lab: &Lab, port: u16) -> Self {
        let start = || Worker::start(lab.command("psql", port, "app").args(["-XAtq", "-F,", "-vON_ERROR_STOP=1"]));
        Self { reader: start(), writer: start() }
    }
}

impl Driver for Psql {
    fn read(&mut self, id: i32) -> String {
        let script = format!("\\set id {id}\nSELECT name, price FROM product WHERE id = :id;\n\\echo :ROW_COUNT");
        match self.reader.ask(&script) {
            count if count == "0" => NONE.into(),
            row => {
                assert_eq!(self.reader.line(), "1");
                row
            }
        }
    }

    fn write(&mut self, id: i32, price: i32) -> u64 {
        let script = format!("UPDATE product SET price = {price} WHERE id = {id};\n\\echo :ROW_COUNT");
        self.writer.ask(&script).parse().unwrap()
    }
}

/// `env`, in the directory of the language's workers, awaiting the program to run.
fn command(lab: &Lab, port: u16, language: &str) -> Command {
    let mut command = lab.command("/usr/bin/env", port, "app");
    command.current_dir(install(language));
    command
}

fn install(language: &str) -> PathBuf {
    let directory = target_directory().join("drivers");
    fs::create_dir_all(&directory).unwrap();
    // A file lock, since some runners give each test a process of its own.
    let lock = File::create(directory.join(format!("{language}.lock"))).unwrap();
    lock.lock().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("drivers/install");
    let output = Command::new("bash").arg(script).arg(language).arg(&directory).output().unwrap();
    lock.unlock().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "cannot install the {language} drivers (scripts/test sets up the tools):\n{errors}"
    );
    directory.join(language)
}
