use std::fmt;

/// One backend message.
#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Message {
    /// A field of an error or a notice: `b'C'` is the SQLSTATE and `b'M'` the text.
    pub fn field(&self, code: u8) -> Option<String> {
        self.body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[code])).map(lossy)
    }

    /// The body as terminated strings, which is the form of `CommandComplete` and `ParameterStatus`.
    pub fn strings(&self) -> Vec<String> {
        self.body.strip_suffix(&[0]).unwrap_or(&self.body).split(|&byte| byte == 0).map(lossy).collect()
    }

    /// The columns of a `DataRow`.
    pub fn values(&self) -> Vec<Option<&[u8]>> {
        assert_eq!(self.tag, b'D', "{self:?} is not a row");
        let (count, mut rest) = self.body.split_first_chunk().unwrap();
        let values = (0..u16::from_be_bytes(*count)).map(|_| {
            let length = i32::from_be_bytes(rest.split_off(..4).unwrap().try_into().unwrap());
            usize::try_from(length).ok().map(|length| rest.split_off(..length).unwrap())
        });
        let values = values.collect();
        assert!(rest.is_empty(), "{self:?} has bytes after its last column");
        values
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const SHOWN: usize = 300;
        let more = if self.body.len() > SHOWN { "…" } else { "" };
        write!(out, "{}[{}{more}]", char::from(self.tag), self.body[..self.body.len().min(SHOWN)].escape_ascii())
    }
}

/// The messages that came back, in order. Equal replies are equal byte for byte.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply(pub Vec<Message>);

impl Reply {
    /// The shape of the reply, such as `"12TDCZ"`.
    pub fn tags(&self) -> String {
        self.0.iter().map(|message| char::from(message.tag)).collect()
    }

    pub fn all(&self, tag: u8) -> impl Iterator<Item = &Message> {
        self.0.iter().filter(move |message| message.tag == tag)
    }

    pub fn error(&self) -> Option<&Message> {
        self.all(b'E').next()
    }

    /// Every row as text, with `NULL` for a null.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let text = |value: Option<&[u8]>| value.map_or_else(|| "NULL".into(), lossy);
        self.all(b'D').map(|row| row.values().into_iter().map(text).collect()).collect()
    }

    /// Rows joined by `;` and columns by `,`, or `ERROR` and the SQLSTATE of the first error.
    pub fn answer(&self) -> String {
        match self.error() {
            Some(error) => format!("ERROR {}", error.field(b'C').unwrap_or_default()),
            None => self.rows().iter().map(|row| row.join(",")).collect::<Vec<_>>().join(";"),
        }
    }

    /// The transaction status of the last `ReadyForQuery`: `I`, `T` or `E`.
    pub fn status(&self) -> Option<char> {
        self.all(b'Z').last().map(|ready| ready.body[0].into())
    }

    #[track_caller]
    pub(crate) fn expect(&self, sql: &str, expected: &str) {
        let detail = self.error().and_then(|error| error.field(b'M')).unwrap_or_default();
        assert_eq!(self.answer(), expected, "wrong answer to `{sql}` {detail}");
    }

    #[track_caller]
    pub(crate) fn expect_success(&self, sql: &str) {
        if let Some(error) = self.error() {
            panic!("`{sql}` failed with {}: {}", self.answer(), error.field(b'M').unwrap_or_default());
        }
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
