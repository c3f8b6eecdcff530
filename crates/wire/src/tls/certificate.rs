//! The few fields of an X.509 certificate that rustls does not expose.

use ring::digest;
use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};

const BIT_STRING: u8 = 0x03;
const OID: u8 = 0x06;
const SEQUENCE: u8 = 0x30;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
pub(super) const DNS_NAME: u8 = 0x82;
pub(super) const IP_ADDRESS: u8 = 0x87;

const COMMON_NAME: &[u8] = &[0x55, 4, 3];
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 29, 17];
const PKCS1: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1];
const ECDSA: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4];
const SHA2: &[u8] = &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2];

/// Fields hold the contents of their DER element, except `der` and `signed`, which are whole.
pub(super) struct Certificate<'a> {
    der: &'a [u8],
    pub signed: &'a [u8],
    pub algorithm: &'a [u8],
    pub signature: &'a [u8],
    pub is_version_1: bool,
    pub issuer: &'a [u8],
    validity: &'a [u8],
    subject: &'a [u8],
    pub key_info: &'a [u8],
    extensions: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let whole = Elements(der).take_tagged(SEQUENCE)?;
        let mut outer = Elements(whole);
        let mut fields = Elements(outer.take_tagged(SEQUENCE)?);
        let signed = whole.strip_suffix(outer.0)?;
        let is_version_1 = fields.0.first() != Some(&VERSION);
        // The version, the serial number and a copy of the algorithm.
        fields.nth(if is_version_1 { 1 } else { 2 })?;
        Some(Self {
            der,
            signed,
            algorithm: outer.take_tagged(SEQUENCE)?,
            signature: outer.take_tagged(BIT_STRING)?.strip_prefix(&[0])?,
            is_version_1,
            issuer: fields.take_tagged(SEQUENCE)?,
            validity: fields.take_tagged(SEQUENCE)?,
            subject: fields.take_tagged(SEQUENCE)?,
            key_info: fields.take_tagged(SEQUENCE)?,
            extensions: fields.find(|(tag, _)| *tag == EXTENSIONS).map_or(&[], |(_, contents)| contents),
        })
    }

    /// The `tls-server-end-point` data of RFC 5929, if the signature names a hash that we have.
    pub fn binding(&self) -> Option<Vec<u8>> {
        let mut algorithm = Elements(self.algorithm);
        let oid = algorithm.take_tagged(OID)?;
        let hash = match (oid.strip_prefix(PKCS1), oid.strip_prefix(ECDSA)) {
            // MD5 and SHA-1 are replaced by SHA-256.
            (Some([4 | 5 | 11]), _) | (_, Some([1] | [3, 2])) => &digest::SHA256,
            (Some([12]), _) | (_, Some([3, 3])) => &digest::SHA384,
            (Some([13]), _) | (_, Some([3, 4])) => &digest::SHA512,
            // RSA-PSS names its hash in its first parameter.
            (Some([10]), _) => {
                let parameter = Elements(algorithm.take_tagged(SEQUENCE)?).take_tagged(0xa0)?;
                match Elements(Elements(parameter).take_tagged(SEQUENCE)?).take_tagged(OID)?.strip_prefix(SHA2)? {
                    [1] => &digest::SHA256,
                    [2] => &digest::SHA384,
                    [3] => &digest::SHA512,
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(digest::digest(hash, self.der).as_ref().to_vec())
    }

    pub fn is_valid_at(&self, now: UnixTime) -> bool {
        let mut times = Elements(self.validity).map(|(tag, text)| seconds(tag, text));
        let (Some(Some(from)), Some(Some(until))) = (times.next(), times.next()) else { return false };
        i64::try_from(now.as_secs()).is_ok_and(|now| (from..=until).contains(&now))
    }

    pub fn common_name(&self) -> Option<&'a [u8]> {
        Elements(self.subject).flat_map(|(_, set)| Elements(set)).find_map(|(_, pair)| value_of(pair, COMMON_NAME))
    }

    /// The kind and bytes of each subject alternative name.
    pub fn alternative_names(&self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let extensions = Elements(self.extensions).flat_map(|(_, list)| Elements(list));
        let values = extensions.filter_map(|(_, extension)| value_of(extension, SUBJECT_ALT_NAME));
        values.flat_map(Elements).flat_map(|(_, names)| Elements(names))
    }
}

/// Whether the key in `key_info` is of the algorithm's kind and signed `message`.
pub(super) fn signs(
    key_info: &[u8],
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let mut parts = Elements(key_info);
    parts.take_tagged(SEQUENCE) == Some(algorithm.public_key_alg_id().as_ref())
        && (parts.take_tagged(BIT_STRING).and_then(|bits| bits.strip_prefix(&[0])))
            .is_some_and(|key| algorithm.verify_signature(key, message, signature).is_ok())
}

/// The last element of a sequence that begins with `oid`.
fn value_of<'a>(sequence: &'a [u8], oid: &[u8]) -> Option<&'a [u8]> {
    let mut elements = Elements(sequence);
    elements.take_tagged(OID).filter(|found| *found == oid)?;
    elements.last().map(|(_, value)| value)
}

/// Seconds since 1970 of `YYMMDDhhmmssZ` or `YYYYMMDDhhmmssZ`.
fn seconds(tag: u8, text: &[u8]) -> Option<i64> {
    let digits = text.strip_suffix(b"Z").filter(|digits| digits.len() % 2 == 0)?;
    let digit = |byte: u8| char::from(byte).to_digit(10).map(i64::from);
    let pairs = digits.as_chunks().0.iter().map(|&[tens, ones]| Some(digit(tens)? * 10 + digit(ones)?));
    let pairs = pairs.collect::<Option<Vec<_>>>()?;
    let (year, rest) = match (tag, pairs.as_slice()) {
        (UTC_TIME, [year @ ..50, rest @ ..]) => (2000 + year, rest),
        (UTC_TIME, [year, rest @ ..]) => (1900 + year, rest),
        (GENERALIZED_TIME, [century, year, rest @ ..]) => (century * 100 + year, rest),
        _ => return None,
    };
    let &[month, day, hour, minute, second] = rest else { return None };
    // In years that begin in March, the leap day comes last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469;
    Some(((days * 24 + hour) * 60 + minute) * 60 + second)
}

/// The tags and contents of consecutive DER elements.
struct Elements<'a>(&'a [u8]);

impl<'a> Elements<'a> {
    fn take_tagged(&mut self, expected: u8) -> Option<&'a [u8]> {
        self.next().and_then(|(tag, contents)| (tag == expected).then_some(contents))
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (tag, len, rest) = match self.0 {
            [tag, len @ ..=0x7f, rest @ ..] | [tag, 0x81, len, rest @ ..] => (*tag, u16::from(*len), rest),
            [tag, 0x82, high, low, rest @ ..] => (*tag, u16::from_be_bytes([*high, *low]), rest),
            _ => return None,
        };
        let (contents, rest) = rest.split_at_checked(len.into())?;
        self.0 = rest;
        Some((tag, contents))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times() {
        for (tag, text, expected) in [
            (UTC_TIME, "700101000000Z", Some(0)),
            (UTC_TIME, "000229235959Z", Some(951_868_799)),
            (GENERALIZED_TIME, "21000301000000Z", Some(4_107_542_400)),
            (UTC_TIME, "7001010000Z", None),
            (UTC_TIME, "70010100000xZ", None),
            (SEQUENCE, "700101000000Z", None),
        ] {
            assert_eq!(seconds(tag, text.as_bytes()), expected, "{text}");
        }
    }
}
