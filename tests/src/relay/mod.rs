//! Forces a race by deciding when bytes pass between the proxy and the server.

mod link;
mod state;

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use self::state::{Shared, Trigger};
use crate::wait_until;

/// What a connection is for, going by its start-up packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Replication,
    /// Its `application_name` starts with "pglarder".
    Service,
    Client,
    Cancel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToProxy,
}

/// A loopback TCP relay that can delay, hold, cut and count. It declines encryption, so that it can read along.
#[derive(Debug)]
pub struct Relay {
    port: u16,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn start(server_port: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        relay.redirect(server_port);
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for proxy in listener.incoming().flatten().take_while(|_| !shared.lock().stopped) {
                let (shared, server_port) = (shared.clone(), shared.lock().server_port);
                thread::spawn(move || link::serve(&shared, &proxy, server_port));
            }
        });
        relay
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Leads later connections to another server, as an address does after a failover.
    pub fn redirect(&self, server_port: u16) {
        self.shared.lock().server_port = server_port;
    }

    /// Makes bytes take this much longer to arrive, without limiting their rate.
    pub fn delay(&self, class: Class, direction: Direction, delay: Duration) {
        self.shared.lock().lane(class, direction).delay = delay;
    }

    /// Holds this direction of every connection of the class, later connections included.
    pub fn hold(&self, class: Class, direction: Direction) {
        self.shared.lock().lane(class, direction).held = true;
    }

    /// Leaves the class's open connections half-open: nothing passes, not even a close. Later connections work.
    pub fn strand(&self, class: Class) {
        self.shared.lock().strand(class);
    }

    /// Holds this direction of the one connection on which `bytes` next appear, before they have all passed.
    pub fn hold_at(&self, class: Class, direction: Direction, bytes: impl AsRef<[u8]>) {
        self.shared.lock().triggers.push(Trigger::new(class, direction, bytes.as_ref(), direction));
    }

    /// Lets the next request containing `bytes` reach the server, and holds what comes back on that connection.
    pub fn hold_reply_to(&self, class: Class, bytes: impl AsRef<[u8]>) {
        self.shared.lock().triggers.push(Trigger::new(class, Direction::ToServer, bytes.as_ref(), Direction::ToProxy));
    }

    /// Ends every hold on this direction of the class, also one that has not begun yet.
    pub fn release(&self, class: Class, direction: Direction) {
        self.shared.change(|state| state.release(class, direction));
    }

    /// Whether bytes are waiting behind a hold.
    pub fn is_holding(&self, class: Class, direction: Direction) -> bool {
        self.shared.lock().is_holding(class, direction)
    }

    #[track_caller]
    pub fn wait_until_held(&self, class: Class, direction: Direction) {
        wait_until(&format!("the relay holds {class:?} bytes {direction:?}"), || self.is_holding(class, direction));
    }

    /// Closes both ends of the class's open connections. What was held is lost.
    pub fn cut(&self, class: Class) {
        self.shared.change(|state| state.cut(|other| other == class));
    }

    /// While set, a new connection of the class is closed at once.
    pub fn refuse(&self, class: Class, refuse: bool) {
        self.shared.lock().classes[class as usize].refused = refuse;
    }

    /// How many connections of the class are open.
    pub fn connections(&self, class: Class) -> usize {
        self.shared.lock().links.values().filter(|link| link.class == class).count()
    }

    /// How many bytes have been passed on.
    pub fn bytes(&self, class: Class, direction: Direction) -> usize {
        self.shared.lock().lane(class, direction).bytes
    }

    /// How often a connection of the class has turned from sending to receiving.
    pub fn round_trips(&self, class: Class) -> usize {
        self.shared.lock().classes[class as usize].round_trips
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.change(|state| {
            state.stopped = true;
            state.cut(|_| true);
        });
        // Wakes the listening thread.
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).ok();
    }
}
