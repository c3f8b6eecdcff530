use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};

use crate::frames::{self, cstr, frame, sized};
use crate::{Client, Reply};

impl Client {
    /// Sends the start-up packet, answers what is asked, and returns all that came up to `ReadyForQuery` or an error.
    #[track_caller]
    pub fn log_in(&mut self, version: u32, parameters: &[(&str, &str)], password: &str) -> Reply {
        let user = parameters.iter().find(|(name, _)| *name == "user").map_or("", |(_, user)| user);
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        let mut reply = Reply::default();
        self.send(&[frames::startup(version, parameters)]);
        loop {
            reply.0.extend(self.read_until("REZ").0);
            let Some(request) = reply.0.last().filter(|message| message.tag == b'R') else { return reply };
            let (code, data) = request.body.split_first_chunk().unwrap();
            let response = match u32::from_be_bytes(*code) {
                0 => continue,
                3 => cstr(password),
                5 => cstr(md5_hash(user.as_bytes(), password.as_bytes(), data.try_into().unwrap())),
                10 => [cstr(SCRAM_SHA_256), sized(scram.message())].concat(),
                11 => {
                    scram.update(data).unwrap();
                    scram.message().to_vec()
                }
                12 => {
                    scram.finish(data).expect("the server's signature is wrong");
                    continue;
                }
                other => panic!("unknown authentication request {other}"),
            };
            self.send(&[frame(b'p', &response)]);
        }
    }
}
