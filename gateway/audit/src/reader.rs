//! Goes through a log of any size, line by line.

use std::io::{self, BufRead, BufReader, Read};

use rekey_text::{decode, files};

use crate::entry::Entry;

/// Far above the longest audit line, however it is wrapped. A longer line is some other.
const MAX_LINE_BYTES: u64 = 1 << 20;
/// A log that is not in UTF-8 is converted as a whole.
const MAX_CONVERTED_BYTES: u64 = 1 << 30;

pub fn read(mut log: impl Read, visit: &mut dyn FnMut(Entry)) -> io::Result<()> {
    let mut start = Vec::new();
    log.by_ref().take(8).read_to_end(&mut start)?;
    let mut log = BufReader::with_capacity(1 << 16, start.as_slice().chain(log));
    match start.as_slice() {
        b"LPKSHHRH" => Err(io::Error::other(
            "this is one of the journal's own files; pass what `journalctl --file` prints for it",
        )),
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', ..]
        | [b'P', b'K', 3, 4, ..] => {
            Err(io::Error::other("this file is compressed; unpack it first"))
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=0xff, 0, ..] | [0, 1..=0xff, ..] => {
            let bytes = files::read_into(Vec::new(), log, MAX_CONVERTED_BYTES)?;
            let text = decode(&bytes).map_err(|error| io::Error::other(error.cause))?;
            text.lines().filter_map(Entry::parse).for_each(visit);
            Ok(())
        }
        _ => {
            let mut line = Vec::new();
            while log
                .by_ref()
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut line)?
                > 0
            {
                if !line.ends_with(b"\n") {
                    log.skip_until(b'\n')?;
                }
                // A name with a damaged byte would be another name.
                let text = str::from_utf8(&line).unwrap_or_default();
                text.split('\r')
                    .filter_map(Entry::parse)
                    .for_each(&mut *visit);
                line.clear();
            }
            Ok(())
        }
    }
}
