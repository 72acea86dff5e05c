//! Writes a file on a second thread while the first makes what comes next. For a large baseline, the
//! two take about equally long.

use crate::model::joined;
use std::io::{self, Write};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

const BUFFER_SIZE: usize = 256 << 10;

pub struct WriteBehind {
    buffer: Vec<u8>,
    full: SyncSender<Vec<u8>>,
    emptied: Receiver<Vec<u8>>,
}

impl Write for WriteBehind {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() + bytes.len() > BUFFER_SIZE {
            self.flush()?;
            self.buffer.reserve(BUFFER_SIZE);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    /// Hands the buffer over, and does not wait for it to be written.
    fn flush(&mut self) -> io::Result<()> {
        let full = std::mem::replace(&mut self.buffer, self.emptied.try_recv().unwrap_or_default());
        self.full.send(full).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

/// When this returns without an error, all that `fill` wrote has been written to `out`.
pub fn write_behind(
    mut out: impl Write + Send,
    fill: impl FnOnce(&mut WriteBehind) -> io::Result<()>,
) -> io::Result<()> {
    let ((full, to_write), (written, emptied)) = (sync_channel::<Vec<u8>>(1), channel());
    std::thread::scope(|scope| {
        let writing = std::thread::Builder::new().spawn_scoped(scope, move || {
            for mut buffer in to_write {
                out.write_all(&buffer)?;
                buffer.clear();
                let _ = written.send(buffer);
            }
            io::Result::Ok(())
        })?;
        let mut front = WriteBehind { buffer: Vec::new(), full, emptied };
        let filled = fill(&mut front).and_then(|()| front.flush());
        drop(front);
        // If the writing has failed, its error is the cause of the other.
        joined(writing).and(filled)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        (0..5 * BUFFER_SIZE).map(|at| (at % 251) as u8).collect()
    }

    fn write_in_pieces(out: impl Write + Send, size: usize) -> io::Result<()> {
        write_behind(out, |out| sample().chunks(size).try_for_each(|piece| out.write_all(piece)))
    }

    #[test]
    fn all_is_written_in_order() {
        for size in [1000, BUFFER_SIZE, BUFFER_SIZE + 1] {
            let mut written = Vec::new();
            write_in_pieces(&mut written, size).unwrap();
            assert!(written == sample());
        }
    }

    #[test]
    fn a_write_that_fails_is_reported_whether_it_is_the_first_or_the_last() {
        for room in [0, sample().len() - 1] {
            let error = write_in_pieces(&mut vec![0; room][..], 1000).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::WriteZero);
        }
    }
}
