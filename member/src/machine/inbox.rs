//! The epochs ahead of the member's own. Gathering one takes no key, so it goes on while the member
//! is behind, and a catch-up is followed at once by the epochs that came meanwhile.

use std::collections::BTreeMap;

use rekey_keytree::{Epoch, Records, Slot};
use rekey_wire::{EpochInfo, Head, Packet, StreamId};

use super::assembly::Assembly;
use super::hold::Hold;
use super::{Counters, Dropped};

/// Beyond this many epochs the oldest is dropped: a catch-up will pass it anyway.
const MAX_EPOCHS: usize = 256;

#[derive(Clone)]
pub(super) struct Inbox {
    slot: Slot,
    /// The member's stripe, as of the latest head.
    stripe: Option<StreamId>,
    assemblies: BTreeMap<Epoch, Assembly>,
    hold: Hold,
}

impl Inbox {
    pub fn new(slot: Slot, hold_bytes: usize) -> Self {
        Self {
            slot,
            stripe: None,
            assemblies: BTreeMap::new(),
            hold: Hold::new(hold_bytes),
        }
    }

    pub fn has_head(&self, epoch: Epoch) -> bool {
        self.assemblies.contains_key(&epoch)
    }

    pub fn add_head(&mut self, head: &Head<'_>, counters: &mut Counters) {
        let epoch = head.info.epoch;
        self.stripe = Some(StreamId(head.info.geometry.stripe_of(self.slot)));
        let assembly = Assembly::new(head, self.slot, &mut self.hold, counters);
        if assembly.is_whole() {
            self.hold.forget(epoch..=epoch, counters);
        }
        self.assemblies.insert(epoch, assembly);
        if self.assemblies.len() > MAX_EPOCHS {
            self.assemblies.pop_first();
        }
    }

    /// Returns whether the packet made its epoch whole.
    pub fn add_packet(
        &mut self,
        packet: Packet<'_>,
        counters: &mut Counters,
    ) -> Result<bool, Dropped> {
        let (epoch, position) = (packet.prefix.epoch, packet.position);
        let Some(assembly) = self.assemblies.get_mut(&epoch) else {
            if position.stream != StreamId::HEAD
                && self.stripe.is_some_and(|stripe| stripe != position.stream)
            {
                return Err(Dropped::Unneeded);
            }
            return self.hold.insert(packet, false, counters).map(|()| false);
        };
        if packet.datagram().len() != assembly.layout.packet_bytes() {
            return Err(Dropped::Truncated);
        }
        if !assembly.may_need(position) {
            return Err(Dropped::Unneeded);
        }
        self.hold.insert(packet, false, counters)?;
        assembly.retry(position, &mut self.hold, counters);
        if assembly.is_whole() {
            self.hold.forget(epoch..=epoch, counters);
        }
        Ok(assembly.is_whole())
    }

    pub fn first_whole(&self) -> Option<Epoch> {
        self.assemblies
            .values()
            .find(|assembly| assembly.is_whole())
            .map(|assembly| assembly.info.epoch)
    }

    /// The head's facts and the records on the member's path, if the epoch is whole.
    pub fn take_whole(&mut self, epoch: Epoch) -> Option<(EpochInfo, Records)> {
        self.assemblies
            .get(&epoch)
            .filter(|assembly| assembly.is_whole())?;
        self.assemblies
            .remove(&epoch)
            .map(|assembly| (assembly.info, assembly.records))
    }

    pub fn forget_from(&mut self, epoch: Epoch, counters: &mut Counters) {
        self.assemblies.retain(|&earlier, _| earlier < epoch);
        self.hold.forget(epoch..=Epoch(u64::MAX), counters);
    }

    pub fn forget_through(&mut self, epoch: Epoch, counters: &mut Counters) {
        self.assemblies.retain(|&later, _| later > epoch);
        self.hold.forget(Epoch(0)..=epoch, counters);
    }
}
