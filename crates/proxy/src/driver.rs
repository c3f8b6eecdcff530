//! Moves a session's bytes between its two sockets, and does its waiting.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures_util::task::AtomicWaker;
use pglarder_wire::{Canceller, LoggedIn, Socket};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout_at;

use crate::Proxy;
use crate::proxy::Listed;
use crate::session::{Finished, Job, Session, Wait};

const SMALL_READ: usize = 2 << 10;
const LARGE_READ: usize = 64 << 10;
/// How much is read for a client that has gone, in the hope of seeing its write end.
const MAX_UNDELIVERED: usize = 1 << 20;
const INTERRUPT_WAIT: Duration = Duration::from_secs(10);

/// What other tasks have to tell a session.
#[derive(Default)]
pub(crate) struct Interrupts {
    cancelled: AtomicBool,
    woken: AtomicBool,
    waker: AtomicWaker,
}

impl Interrupts {
    pub(crate) fn wake(&self) {
        self.woken.store(true, Release);
        self.waker.wake();
    }

    /// Takes effect when the session is woken, or at once if the request may end a read of the session's own: the
    /// statement that waits for that read would otherwise go on.
    pub(crate) fn cancel(&self) {
        self.cancelled.store(true, Release);
    }
}

#[expect(clippy::struct_excessive_bools, reason = "independent facts about the two directions")]
struct Side {
    socket: Socket,
    input: BytesMut,
    /// The last read filled its buffer, so more is probably on its way.
    flooding: bool,
    ended: bool,
    /// TLS keeps what the socket would not take.
    unflushed: bool,
    broken: bool,
    /// The bytes that were written since it broke.
    undelivered: usize,
}

impl Side {
    fn new(socket: Socket, input: BytesMut) -> Self {
        Self { socket, input, flooding: false, ended: false, unflushed: false, broken: false, undelivered: 0 }
    }

    /// Says whether anything happened.
    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        if self.ended {
            return false;
        }
        if !self.flooding {
            shrink(&mut self.input);
        }
        let wanted = if self.flooding { LARGE_READ } else { SMALL_READ };
        if self.input.capacity() - self.input.len() < wanted / 2 {
            self.input.reserve(wanted);
        }
        let room = self.input.capacity() - self.input.len();
        let Poll::Ready(result) = pin!(self.socket.read_buf(&mut self.input)).poll(cx) else { return false };
        let read = result.unwrap_or(0);
        (self.flooding, self.ended) = (read == room, read == 0);
        true
    }

    /// Says how many bytes are done with. A broken socket swallows everything.
    fn write(&mut self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> usize {
        let mut socket = Pin::new(&mut self.socket);
        let written = match slices {
            _ if self.broken => Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
            [] => Poll::Pending,
            [one] => socket.as_mut().poll_write(cx, one),
            many => socket.as_mut().poll_write_vectored(cx, many),
        };
        let written = match written {
            Poll::Pending => 0,
            Poll::Ready(Ok(0) | Err(_)) => {
                (self.broken, self.unflushed) = (true, false);
                let len = slices.iter().map(|slice| slice.len()).sum();
                self.undelivered = self.undelivered.saturating_add(len);
                return len;
            }
            Poll::Ready(Ok(written)) => written,
        };
        if written > 0 || self.unflushed {
            self.unflushed = socket.poll_flush(cx).is_pending();
        }
        written
    }
}

/// An idle connection keeps only small buffers.
fn shrink(buffer: &mut BytesMut) {
    if buffer.is_empty() && buffer.try_reclaim(4 * SMALL_READ + 1) {
        *buffer = BytesMut::new();
    }
}

pub(crate) struct Driver {
    proxy: Arc<Proxy>,
    client: Side,
    server: Side,
    canceller: Canceller,
    /// `None` for a database that has no cache, whose bytes are only copied.
    session: Option<Session>,
}

/// The futures that a running session is waiting on.
#[derive(Default)]
struct Waits {
    /// The client's next statement cannot go on until this ends.
    statement: Option<Job>,
    /// Only the rest of the statement's messages is awaited, so their arrival ends the wait too.
    for_input: bool,
    /// Nothing may be written to the client until this ends.
    gate: Option<Job>,
    /// Ends when one of the session's own reads has taken too long, which is at this time.
    alarm: Option<(Instant, Job)>,
    /// Cancels that read.
    interrupt: Option<Job>,
}

impl Driver {
    pub(crate) fn new(proxy: Arc<Proxy>, login: LoggedIn, session: Option<Session>) -> Self {
        let (client, server) = (Side::new(login.client, login.from_client), Side::new(login.server, login.from_server));
        Self { proxy, client, server, canceller: login.canceller, session }
    }

    pub(crate) async fn run(&mut self) {
        let Self { proxy, client, server, canceller, session } = self;
        let Some(session) = session else { return drop(Box::pin(copy(client, server)).await) };
        let (interrupts, mut waits) = (Arc::new(Interrupts::default()), Waits::default());
        let (mut listed, mut half_closed): (Option<Listed>, _) = (None, false);
        poll_fn(|cx| {
            interrupts.waker.register(cx.waker());
            loop {
                let now = Instant::now();
                let woken = interrupts.woken.load(Acquire) && interrupts.woken.swap(false, AcqRel);
                if (woken || session.is_reading_ahead()) && interrupts.cancelled.swap(false, AcqRel) && session.cancel()
                {
                    waits.statement = None;
                }
                session.on_server(&mut server.input, now);
                if let Some(key) = session.take_cancel_key() {
                    listed = Some(proxy.list(key, canceller.clone(), Arc::clone(&interrupts)));
                }
                let stalled = waits.advance(session, &mut client.input, now);
                if proxy.is_draining() && client.input.is_empty() {
                    session.shut_down();
                }
                let mut moved = waits.poll(session, cx) | waits.watch(session, listed.as_ref(), now, cx);

                if waits.gate.is_none() {
                    let mut slices = [IoSlice::new(&[]); 8];
                    let used = session.to_client.slices(&mut slices);
                    let written = client.write(cx, slices.get(..used).unwrap_or_default());
                    session.to_client.advance(written);
                    moved |= written > 0 && (stalled || !session.to_client.is_empty() || !server.input.is_empty());
                }
                let unsent = [IoSlice::new(&session.to_server)];
                let written = server.write(cx, if session.to_server.is_empty() { &[] } else { &unsent });
                session.to_server.advance(written);
                moved |= written > 0 && (stalled || !session.to_server.is_empty());

                let over = session.is_closed() || (server.ended && !moved);
                let gone = client.broken && (client.undelivered > MAX_UNDELIVERED || !session.may_commit_unseen());
                if gone || (over && waits.gate.is_none() && session.to_client.is_empty() && !client.unflushed) {
                    return Poll::Ready(());
                }
                // The server answers what it has, and then closes too.
                if client.ended && !stalled && !half_closed && session.to_server.is_empty() {
                    half_closed = Pin::new(&mut server.socket).poll_shutdown(cx).is_ready();
                }
                if !over && session.wants_from_server() {
                    moved |= server.read(cx);
                }
                if !over && (!stalled || waits.for_input || client.input.len() < SMALL_READ) && client.read(cx) {
                    moved = true;
                    waits.input_arrived();
                }
                if !moved {
                    shrink(&mut session.to_client.tail);
                    shrink(&mut session.to_server);
                    return Poll::Pending;
                }
                ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
            }
        })
        .await;
        drop(listed);
        if session.may_commit_unseen() {
            session.database().wrote(None);
        }
    }
}

impl Waits {
    /// Lets the session take the client's messages, and says whether it stopped before their end.
    fn advance(&mut self, session: &mut Session, input: &mut BytesMut, now: Instant) -> bool {
        if self.statement.is_some() {
            return true;
        }
        let Some(wait) = session.on_client(input, now) else { return false };
        self.for_input = matches!(wait, Wait::Input(_));
        let database = Arc::clone(session.database());
        self.statement = match wait {
            Wait::Relay => None,
            Wait::Input(until) => Some(bounded(until, std::future::pending())),
            Wait::Progress(seen, until) => Some(bounded(until, async move { database.progress_past(seen).await })),
            Wait::Cycle(ticket, until) => Some(bounded(until, async move { database.freshness().reach(ticket).await })),
            Wait::Fill(entry, until) => Some(bounded(until, async move { entry.settled().await })),
            Wait::Job(job) => Some(job),
        };
        true
    }

    fn input_arrived(&mut self) {
        if std::mem::take(&mut self.for_input) {
            self.statement = None;
        }
    }

    /// Cancels the session's own read once it is overdue. Says whether anything happened.
    fn watch(&mut self, session: &mut Session, listed: Option<&Listed>, now: Instant, cx: &mut Context<'_>) -> bool {
        if self.interrupt.take_if(|job| job.as_mut().poll(cx).is_ready()).is_some() {
            session.end_interrupt(now);
            return true;
        }
        let due = session.alarm();
        if due != self.alarm.as_ref().map(|(at, _)| *at) {
            self.alarm = due.map(|at| (at, bounded(at, std::future::pending())));
        }
        let Some(listed) = listed else { return false };
        let rang = self.alarm.take_if(|(_, job)| job.as_mut().poll(cx).is_ready()).is_some();
        if rang {
            session.begin_interrupt(now);
            self.interrupt = Some(bounded(now + INTERRUPT_WAIT, listed.interrupt()));
        }
        rang
    }

    /// Says whether a wait has ended.
    fn poll(&mut self, session: &mut Session, cx: &mut Context<'_>) -> bool {
        if let (None, Some((ticket, until))) = (&self.gate, session.gate()) {
            let database = Arc::clone(session.database());
            self.gate = Some(bounded(until, async move { database.freshness().reach(ticket).await }));
        }
        let mut ended = false;
        if let Some(Poll::Ready(finished)) = self.statement.as_mut().map(|job| job.as_mut().poll(cx)) {
            session.resume(finished);
            (self.statement, self.for_input, ended) = (None, false, true);
        }
        if self.gate.as_mut().is_some_and(|job| job.as_mut().poll(cx).is_ready()) {
            session.open_gate();
            (self.gate, ended) = (None, true);
        }
        ended
    }
}

fn bounded(until: Instant, wait: impl Future<Output = ()> + Send + 'static) -> Job {
    Box::pin(async move {
        // Either way the session looks again, and sees for itself whether its time is up.
        let _ = timeout_at(until.into(), wait).await;
        Finished::Waiting
    })
}

async fn copy(client: &mut Side, server: &mut Side) -> io::Result<(u64, u64)> {
    client.socket.write_all(&server.input).await?;
    client.socket.flush().await?;
    server.socket.write_all(&client.input).await?;
    server.socket.flush().await?;
    tokio::io::copy_bidirectional(&mut client.socket, &mut server.socket).await
}
