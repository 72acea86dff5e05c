//! Decodes the layout of `State` field by field. A baseline has two for each path, and through
//! serde they would take a tenth of a two-way run.

use super::V1;
use crate::content::codec::{Fields, undecodable};
use crate::model::{Age, Attrs, Kind, Stamp, State, Time};
use std::io;

#[derive(Default)]
pub struct StateDecoder {
    /// The last attributes and their encoding. The next state nearly always has the same.
    last_attrs: Option<(Vec<u8>, Attrs)>,
}

impl StateDecoder {
    #[inline(always)]
    pub fn read(&mut self, input: &mut Fields<'_>) -> io::Result<State> {
        /// The number of the variant `Kind::File`.
        const FILE: &[u8] = &[0];
        let kind = match input.skip(FILE) {
            true => Kind::File { size: input.unsigned()? },
            false => input.value::<V1<Kind>>()?.0,
        };
        let attrs = self.attrs(input)?;
        let mtime = Time { seconds: input.signed()?, nanos: input.unsigned()? };
        let stamp = Stamp {
            inode: input.unsigned()?,
            ctime: input.signed()?,
            device: input.unsigned()?,
            links: input.unsigned()?,
            age: match input.unsigned::<u32>()? {
                0 => Age::Young,
                1 => Age::Settled,
                _ => return Err(undecodable()),
            },
        };
        Ok(State { kind, attrs, mtime, stamp })
    }

    #[inline]
    fn attrs(&mut self, input: &mut Fields<'_>) -> io::Result<Attrs> {
        // No encoding is the start of another, so the same bytes mean the same value.
        if let Some((encoded, attrs)) = &self.last_attrs
            && input.skip(encoded)
        {
            return Ok(attrs.clone());
        }
        let before = input.rest();
        let V1(attrs) = input.value::<V1<Attrs>>()?;
        let encoded = &before[..before.len() - input.rest().len()];
        self.last_attrs = Some((encoded.to_vec(), attrs.clone()));
        Ok(attrs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::codec;
    use crate::model::{Account, Mode, Who, Xattr, XattrValue, Xattrs};
    use proptest::prelude::*;

    /// Numbers of every encoded width.
    fn number() -> impl Strategy<Value = u64> {
        (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| bits >> shift)
    }

    fn state() -> impl Strategy<Value = State> {
        (prop::array::uniform8(number()), any::<[bool; 5]>()).prop_map(|(n, is)| {
            let kinds = [
                Kind::File { size: n[0] },
                Kind::Dir,
                Kind::Link(Box::new("a/b".into())),
                Kind::CharDevice(n[0] as u32, 1),
            ];
            let owner = if is[0] { Who::Name(b"root") } else { Who::Id(70_000) };
            let owner = Account::new(owner).unwrap();
            let xattr = Xattr { name: "user.a".into(), value: XattrValue::Raw("b".into()) };
            let xattrs = is[1].then(|| Xattrs::default().with([xattr]));
            let signed = |n: u64, is_negative| if is_negative { !n as i64 } else { n as i64 };
            State {
                kind: kinds[n[1] as usize % kinds.len()].clone(),
                attrs: Attrs { mode: Mode::new(0o644), user: owner, group: owner, xattrs },
                mtime: Time { seconds: signed(n[2], is[2]), nanos: n[3] as u32 },
                stamp: Stamp {
                    inode: n[4],
                    ctime: signed(n[5], is[3]),
                    device: n[6] as u32,
                    links: n[7] as u16,
                    age: if is[4] { Age::Young } else { Age::Settled },
                },
            }
        })
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn it_reads_what_serde_writes_and_nothing_that_is_cut_short(
            states in prop::collection::vec(state(), 1..8),
            cut: prop::sample::Index,
        ) {
            let bytes: Vec<_> = states.iter().flat_map(|it| codec::to_bytes(&V1(it))).collect();
            let read_all = |bytes| {
                let (mut decoder, mut input) = (StateDecoder::default(), Fields::new(bytes));
                states.iter().map(|_| decoder.read(&mut input)).collect::<io::Result<Vec<_>>>()
            };
            prop_assert_eq!(&read_all(&bytes).unwrap(), &states);
            prop_assert!(read_all(&bytes[..cut.index(bytes.len())]).is_err());
        }
    }
}
