//! What the test and the relay's threads share.

use std::collections::HashMap;
use std::net::{Shutdown, TcpStream};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::{Class, Direction};

/// How many bytes a connection remembers, to find a pattern that two reads split.
const LONGEST_PATTERN: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub stopped: bool,
    pub server_port: u16,
    pub classes: [ClassState; 4],
    pub triggers: Vec<Trigger>,
    pub links: HashMap<u64, Link>,
    next_id: u64,
}

#[derive(Debug, Default)]
pub(super) struct ClassState {
    pub refused: bool,
    pub round_trips: usize,
    lanes: [Lane; 2],
}

/// One direction of a whole class.
#[derive(Debug, Default)]
pub(super) struct Lane {
    pub held: bool,
    pub delay: Duration,
    pub bytes: usize,
}

/// One connection.
#[derive(Debug)]
pub(super) struct Link {
    pub class: Class,
    sockets: [TcpStream; 2],
    flows: [Flow; 2],
    awaits_reply: bool,
}

/// One direction of one connection.
#[derive(Debug, Default)]
struct Flow {
    held: bool,
    waiting: bool,
    recent: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Trigger {
    class: Class,
    watched: Direction,
    pattern: Vec<u8>,
    holds: Direction,
}

impl Trigger {
    pub fn new(class: Class, watched: Direction, pattern: &[u8], holds: Direction) -> Self {
        assert!((1..=LONGEST_PATTERN).contains(&pattern.len()), "a pattern has 1 to {LONGEST_PATTERN} bytes");
        Self { class, watched, pattern: pattern.into(), holds }
    }

    /// Whether the pattern ends after the first `old` bytes.
    fn matches(&self, bytes: &[u8], old: usize) -> bool {
        bytes[old.saturating_sub(self.pattern.len() - 1)..].windows(self.pattern.len()).any(|part| part == self.pattern)
    }
}

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    /// Waits until `chunk` may pass, and counts it. An empty chunk is the end of the stream. `None` means cut.
    pub fn admit(&self, id: u64, direction: Direction, chunk: &[u8]) -> Option<()> {
        let mut state = self.lock();
        state.watch(id, direction, chunk)?;
        loop {
            let State { links, classes, .. } = &mut *state;
            let link = links.get_mut(&id)?;
            let class = &mut classes[link.class as usize];
            let (flow, lane) = (&mut link.flows[direction as usize], &mut class.lanes[direction as usize]);
            flow.waiting = flow.held || lane.held;
            if !flow.waiting {
                lane.bytes += chunk.len();
                class.round_trips +=
                    usize::from(link.awaits_reply && direction == Direction::ToProxy && !chunk.is_empty());
                link.awaits_reply = direction == Direction::ToServer;
                return Some(());
            }
            state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

impl State {
    pub fn lane(&mut self, class: Class, direction: Direction) -> &mut Lane {
        &mut self.classes[class as usize].lanes[direction as usize]
    }

    pub fn add(&mut self, class: Class, sockets: [TcpStream; 2]) -> Option<u64> {
        if self.stopped || self.classes[class as usize].refused {
            return None;
        }
        self.next_id += 1;
        self.links.insert(self.next_id, Link { class, sockets, flows: Default::default(), awaits_reply: false });
        Some(self.next_id)
    }

    pub fn is_holding(&self, class: Class, direction: Direction) -> bool {
        self.links.values().any(|link| link.class == class && link.flows[direction as usize].waiting)
    }

    pub fn strand(&mut self, class: Class) {
        for flow in self.links.values_mut().filter(|link| link.class == class).flat_map(|link| &mut link.flows) {
            flow.held = true;
        }
    }

    pub fn release(&mut self, class: Class, direction: Direction) {
        self.lane(class, direction).held = false;
        self.triggers.retain(|trigger| (trigger.class, trigger.holds) != (class, direction));
        for link in self.links.values_mut().filter(|link| link.class == class) {
            let flow = &mut link.flows[direction as usize];
            (flow.held, flow.waiting) = (false, false);
        }
    }

    pub fn cut(&mut self, chosen: impl Fn(Class) -> bool) {
        self.links.retain(|_, link| !chosen(link.class));
    }

    fn watch(&mut self, id: u64, direction: Direction, chunk: &[u8]) -> Option<()> {
        let link = self.links.get_mut(&id)?;
        let mut recent = std::mem::take(&mut link.flows[direction as usize].recent);
        let old = recent.len();
        recent.extend(chunk);
        self.triggers.retain(|trigger| {
            let fires = (trigger.class, trigger.watched) == (link.class, direction) && trigger.matches(&recent, old);
            link.flows[trigger.holds as usize].held |= fires;
            !fires
        });
        recent.drain(..recent.len().saturating_sub(LONGEST_PATTERN));
        link.flows[direction as usize].recent = recent;
        Some(())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        for socket in &self.sockets {
            socket.shutdown(Shutdown::Both).ok();
        }
    }
}
