//! Where clients connect.

use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use tokio::net::{TcpListener, UnixListener, UnixStream};

use crate::{Error, Socket, socket};

/// `host:port`, or the absolute path of a Unix socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ListenAddress {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl FromStr for ListenAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.starts_with('/') {
            return Ok(Self::Unix(text.into()));
        }
        let tcp = text.rsplit_once(':').and_then(|(host, port)| {
            let host = match host.strip_prefix('[') {
                Some(bracketed) => bracketed.strip_suffix(']')?,
                None if host.contains(':') => return None,
                None => host,
            };
            (!host.is_empty()).then_some(Self::Tcp { host: host.to_owned(), port: port.parse().ok()? })
        });
        tcp.ok_or_else(|| {
            Error::Config(format!(
                "invalid listen address {text:?}: expected host:port, [IPv6]:port or a path such as /tmp/.s.PGSQL.6543"
            ))
        })
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "{}", path.display()),
        }
    }
}

#[derive(Debug)]
pub struct Listener {
    address: ListenAddress,
    bound: Bound,
}

#[derive(Debug)]
enum Bound {
    Tcp(TcpListener),
    Unix { listener: UnixListener, inode: u64 },
}

impl Listener {
    /// Replaces a socket file that nobody listens on, and no other kind of file.
    pub async fn bind(address: &ListenAddress) -> Result<Self, Error> {
        let bound = match address {
            ListenAddress::Tcp { host, port } => Self::bind_tcp(host, *port).await,
            ListenAddress::Unix(path) => Self::bind_unix(path).await,
        };
        bound.map_err(|cause| Error::Config(format!("could not listen on {address}: {cause}")))
    }

    async fn bind_tcp(host: &str, port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((host, port)).await?;
        let local = listener.local_addr()?;
        let address = ListenAddress::Tcp { host: local.ip().to_string(), port: local.port() };
        Ok(Self { address, bound: Bound::Tcp(listener) })
    }

    async fn bind_unix(path: &Path) -> io::Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
            && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        // As with PostgreSQL's socket, the directory and the login decide who gets in.
        fs::set_permissions(path, fs::Permissions::from_mode(0o777))?;
        let inode = fs::symlink_metadata(path)?.ino();
        Ok(Self { address: ListenAddress::Unix(path.to_owned()), bound: Bound::Unix { listener, inode } })
    }

    /// Cancel safe. An error, such as running out of file descriptors, leaves the listener usable.
    pub async fn accept(&self) -> io::Result<Socket> {
        match &self.bound {
            Bound::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                socket::tune(&stream);
                Ok(Socket::Tcp(stream))
            }
            Bound::Unix { listener, .. } => Ok(Socket::Unix(listener.accept().await?.0)),
        }
    }

    /// The address as bound: an IP address, and the real port if 0 was asked for.
    pub fn address(&self) -> &ListenAddress {
        &self.address
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // Another process may have put its own socket there since.
        if let (ListenAddress::Unix(path), Bound::Unix { inode, .. }) = (&self.address, &self.bound)
            && fs::symlink_metadata(path).is_ok_and(|file| file.ino() == *inode)
            && let Err(error) = fs::remove_file(path)
        {
            tracing::warn!(%error, path = %path.display(), "could not remove the socket file");
        }
    }
}
