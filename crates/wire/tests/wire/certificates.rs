//! Certificates made with the `openssl` command.

use std::path::PathBuf;
use std::process::Command;

use pglarder_wire::ServerTls;
use tempfile::TempDir;

pub const EC: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// Holds the root `ca`, and `server` and `proxy`, which it issued for `localhost`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let this = Self(TempDir::new().unwrap());
        this.self_signed("ca", "root", EC);
        this.issue("server", "db", "subjectAltName=DNS:localhost", 2);
        this.issue("proxy", "proxy", "subjectAltName=DNS:localhost", 2);
        this
    }

    pub fn self_signed(&self, name: &str, subject: &str, options: &str) {
        self.openssl(&format!(
            "req -x509 -nodes -days 2 {options} -subj /CN={subject} -keyout {name}.key -out {name}.crt"
        ));
    }

    /// Without extensions, OpenSSL before 3.2 makes a version 1 certificate.
    pub fn issue(&self, name: &str, subject: &str, extensions: &str, days: i32) {
        self.issue_by("ca", name, subject, extensions, days);
    }

    pub fn issue_by(&self, ca: &str, name: &str, subject: &str, extensions: &str, days: i32) {
        std::fs::write(self.0.path().join("extensions"), extensions).unwrap();
        let extensions = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!("req -new -nodes {EC} -subj /CN={subject} -keyout {name}.key -out request"));
        self.openssl(&format!(
            "x509 -req -in request -CA {ca}.crt -CAkey {ca}.key -CAcreateserial -days {days} {extensions} -out {name}.crt"
        ));
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    /// Replaces each `DIR` in a connection string with this directory.
    pub fn expand(&self, options: &str) -> String {
        options.replace("DIR", self.0.path().to_str().unwrap())
    }

    pub fn tls(&self, name: &str, required: bool) -> ServerTls {
        ServerTls::load(&self.path(&format!("{name}.crt")), &self.path(&format!("{name}.key")), required).unwrap()
    }

    fn openssl(&self, arguments: &str) {
        let output = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "openssl {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    }
}
