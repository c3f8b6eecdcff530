//! Recognises the run of extended-protocol messages that makes up one statement.

use pglarder_wire::frame::{self, Bind, Execute, HEADER_LEN, Parse, Target};

/// `[Parse] Bind [Describe] Execute [Close]` on the unnamed portal, where a Parse is of the unnamed statement.
pub(super) struct Unit<'a> {
    /// The whole message, and its parts.
    pub(super) parse: Option<(&'a [u8], Parse<'a>)>,
    pub(super) bind: (&'a [u8], Bind<'a>),
    pub(super) describes: bool,
    pub(super) limit: u32,
    pub(super) closes: bool,
    /// A Sync comes next.
    pub(super) synced: bool,
    /// All the messages above, without the Sync.
    pub(super) bytes: &'a [u8],
}

pub(super) enum Found<'a> {
    Unit(Unit<'a>),
    /// What has arrived could be the start of one.
    Partial,
    Other,
}

struct Messages<'a> {
    input: &'a [u8],
    at: usize,
    /// The input ended where a message was looked for.
    exhausted: bool,
}

impl<'a> Messages<'a> {
    /// Takes the next message if it has this tag, and `read` accepts its body.
    fn take<T>(&mut self, tag: u8, read: impl FnOnce(&'a [u8]) -> Option<T>) -> Option<(&'a [u8], T)> {
        let rest = self.input.get(self.at..)?;
        if rest.first().is_some_and(|first| *first != tag) {
            return None;
        }
        let Some(message) = frame::header(rest).ok()?.and_then(|header| rest.get(..header.len)) else {
            self.exhausted = true;
            return None;
        };
        let parts = read(message.get(HEADER_LEN..)?)?;
        self.at += message.len();
        Some((message, parts))
    }

    fn unit(&mut self) -> Option<Unit<'a>> {
        let unnamed_portal = |body| Target::read(body).filter(|target| target.is_portal && target.name.is_empty());
        let parse = self.take(b'P', |body| Parse::read(body).filter(|parse| parse.name.is_empty()));
        let fits = |bind: &Bind<'_>| bind.portal.is_empty() && (parse.is_none() || bind.statement.is_empty());
        let bind = self.take(b'B', |body| Bind::read(body).filter(fits))?;
        let describes = self.take(b'D', unnamed_portal).is_some();
        let (_, execute) = self.take(b'E', |body| Execute::read(body).filter(|execute| execute.portal.is_empty()))?;
        let closes = self.take(b'C', unnamed_portal).is_some();
        let bytes = self.input.get(..self.at)?;
        let synced = self.take(b'S', |body| body.is_empty().then_some(())).is_some();
        Some(Unit { parse, bind, describes, limit: execute.limit, closes, synced, bytes })
    }
}

pub(super) fn find(input: &[u8]) -> Found<'_> {
    let mut messages = Messages { input, at: 0, exhausted: false };
    match messages.unit() {
        Some(unit) => Found::Unit(unit),
        None if messages.exhausted => Found::Partial,
        None => Found::Other,
    }
}
