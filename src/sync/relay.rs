//! Passes the contents that one side's server sends on to the other's, without holding a file whole.

use crate::content::{PieceSink, Recipe};
use crate::model::{Op, Piece};
use crate::protocol::framed::{
    Distance, Link, ListedFile, Reply, Request, in_batches, out_of_turn,
};
use crate::sync::transfer::OpPacker;
use std::io;

/// Packs `changes`, each file among them followed by its contents, which are fetched from `origin`.
/// Each change comes with its encoded length, and with whether it has a recipe.
pub fn relay(
    origin: &mut Link,
    files: impl Iterator<Item = (ListedFile, Option<Recipe>)> + Send,
    changes: impl Iterator<Item = ((usize, Op), bool)>,
    packer: &mut OpPacker<'_>,
) -> io::Result<()> {
    let borrows = packer.takes_loans() && origin.sender.distance == Distance::SameProcess;
    let request = if borrows { Request::Borrow } else { Request::Fetch };
    let (mut relay, mut files) = (Relay { packer, changes, borrows, open: None }, files.peekable());
    if files.peek().is_some() {
        let encoded_len = |(file, recipe): &(ListedFile, Option<Recipe>)| {
            file.max_encoded_len() + recipe.as_ref().map_or(0, |recipe| 30 * recipe.runs.len())
        };
        origin.exchange(
            |sender| in_batches(sender, files, encoded_len, request),
            |reply, data| relay.pass_on(reply, data.as_ref()),
        )?;
    }
    relay.finish()
}

/// Puts the pieces that one server sends between the changes for the other.
struct Relay<'a, 'b, I> {
    packer: &'a mut OpPacker<'b>,
    /// Each with whether it has a recipe.
    changes: I,
    /// Whether both servers are in this process.
    borrows: bool,
    /// How many bytes the file in hand may still have, and whether it has a recipe.
    open: Option<(u64, bool)>,
}

impl<I: Iterator<Item = ((usize, Op), bool)>> Relay<'_, '_, I> {
    /// Sends the changes up to and with the next file, if there is one.
    fn advance(&mut self) -> io::Result<()> {
        while self.open.is_none() {
            let Some(((encoded_len, op), has_recipe)) = self.changes.next() else { break };
            self.open = op.file_size().map(|size| (size, has_recipe));
            if let (Some((size, _)), Op::Change(change)) = (self.open, &op) {
                self.packer.announce(size, || change.place.path[..].into());
            }
            match self.open {
                Some((size, _)) => self.packer.start_file(size, Some((encoded_len, op)))?,
                None => self.packer.push(encoded_len, op)?,
            }
        }
        Ok(())
    }

    fn pass_on(&mut self, reply: Reply, mut data: &[u8]) -> io::Result<()> {
        let Reply::Pieces(pieces) = reply else { return Err(out_of_turn()) };
        for piece in pieces {
            self.advance()?;
            let (room, has_recipe) = self.open.ok_or_else(out_of_turn)?;
            let length = match piece {
                Piece::Data(length) => Some(length.into()),
                Piece::Copy { length, .. } => {
                    Some(length).filter(|_| has_recipe).or(Some(u64::MAX))
                }
                Piece::Hole(length) => Some(length),
                Piece::Lent { length, .. } => Some(if self.borrows { length } else { u64::MAX }),
                Piece::End(_) | Piece::Abandon(_) => None,
            };
            self.open = length
                .map(|length| {
                    room.checked_sub(length)
                        .filter(|_| length > 0)
                        .map(|room| (room, has_recipe))
                        .ok_or_else(out_of_turn)
                })
                .transpose()?;
            let Piece::Data(length) = piece else {
                self.packer.put(piece)?;
                continue;
            };
            let mut bytes = data.split_off(..length as usize).ok_or_else(out_of_turn)?;
            while !bytes.is_empty() {
                let room = self.packer.room(bytes.len() as u64)?;
                let length = room.len();
                room.copy_from_slice(&bytes[..length]);
                bytes = &bytes[length..];
                self.packer.put(Piece::Data(length as u32))?;
            }
        }
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        self.advance()?;
        if self.open.is_some() { Err(out_of_turn()) } else { Ok(()) }
    }
}
