//! Reads a whole epoch back from its datagrams, for tests and tools that ask what was really sent.

use std::collections::HashMap;

use rekey_keytree::Records;

use crate::{EpochInfo, Head, Kind, Packet, Prefix, PublicKey, WireError};

/// Verifies the head and every packet below it, and returns all their records, in no set order.
///
/// `datagrams` are those of one epoch, in any order. Copies, parity and heartbeats are ignored;
/// a data packet that is missing, altered or not linked to is an error.
pub fn read_epoch<'a>(
    datagrams: impl IntoIterator<Item = &'a [u8]>,
    gateway: &PublicKey,
) -> Result<(EpochInfo, Records), WireError> {
    let (mut head, mut packets) = (None, HashMap::new());
    for datagram in datagrams {
        let earlier = match Prefix::parse(datagram)?.kind {
            Kind::Head => head.replace(datagram),
            Kind::Data => packets.insert(Packet::parse(datagram)?.position, datagram),
            _ => None,
        };
        if earlier.is_some_and(|earlier| earlier != datagram) {
            return Err(WireError::Invalid("second packet in one place"));
        }
    }
    let head = Head::verify(head.ok_or(WireError::Missing)?, gateway)?;
    let (mut records, mut unread) = (Records::default(), vec![head.items]);
    while let Some(items) = unread.pop() {
        items.records().for_each(|record| records.push(record));
        for link in items.links() {
            let datagram = packets.remove(&link.position()).ok_or(WireError::Missing)?;
            unread.push(link.open(datagram).ok_or(WireError::Invalid("hash"))?);
        }
    }
    if packets.is_empty() {
        Ok((head.info, records))
    } else {
        Err(WireError::Invalid("packet with no link"))
    }
}
