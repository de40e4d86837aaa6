//! A history of a group, as text: `leave:1,join:3+replace:8,rotate`.
//!
//! Commas part the steps, each of which is one epoch, and `+` gathers changes into a batch. Slots
//! are 1 to 2^height. In epoch 0, a slot that is first named by a join is vacant, and the rest are
//! occupied.

use std::collections::BTreeMap;

use crate::{Change, Slot, Touch};

/// A history in which every step is possible.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    height: u8,
    steps: Vec<Vec<Change>>,
    /// Each slot that a step names, and whether it is occupied in epoch 0.
    named: BTreeMap<Slot, bool>,
}

/// Why a text is no trace.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    #[error("height {0} is out of range (1 to {max})", max = Trace::MAX_HEIGHT)]
    Height(u8),
    /// `number` counts from 1.
    #[error("step {number} ({text:?}): {cause}")]
    Step {
        number: usize,
        text: String,
        cause: String,
    },
}

impl Trace {
    pub const MAX_HEIGHT: u8 = 18;

    /// The most steps at a height. A step may make a value for every slot, and all are kept.
    pub fn max_steps(height: u8) -> usize {
        1 << 23u8.saturating_sub(height).min(12)
    }

    pub fn parse(height: u8, text: &str) -> Result<Self, TraceError> {
        if !(1..=Self::MAX_HEIGHT).contains(&height) {
            return Err(TraceError::Height(height));
        }
        let mut trace = Self {
            height,
            steps: Vec::new(),
            named: BTreeMap::new(),
        };
        let mut latest = BTreeMap::new();
        for (step, number) in text.split(',').map(str::trim).zip(1..) {
            let added = trace.add_step(step, number, &mut latest);
            added.map_err(|cause| TraceError::Step {
                number,
                text: step.chars().take(60).collect(),
                cause,
            })?;
        }
        Ok(trace)
    }

    /// The changes of each epoch, from the joins that make epoch 0.
    pub(super) fn epochs(&self) -> impl Iterator<Item = Vec<Change>> {
        let slots = (0..1 << self.height).map(Slot);
        let occupied = slots.filter(|slot| self.named.get(slot) != Some(&false));
        let touch = Touch::Join;
        let first = occupied.map(|slot| Change { slot, touch }).collect();
        std::iter::once(first).chain(self.steps.iter().cloned())
    }

    pub(super) fn names(&self, slot: Slot) -> bool {
        self.named.contains_key(&slot)
    }

    /// `latest` holds the last step that named each slot, and what it did.
    fn add_step(
        &mut self,
        text: &str,
        number: usize,
        latest: &mut BTreeMap<Slot, (usize, Touch)>,
    ) -> Result<(), String> {
        let (height, most) = (self.height, Self::max_steps(self.height));
        if number > most {
            return Err(format!(
                "a trace of height {height} has at most {most} steps"
            ));
        }
        let mut changes = Vec::new();
        for part in text.split('+').filter(|_| text != "rotate") {
            let Change { slot, touch } = self.parse_change(part.trim())?;
            let shown = slot.0 + 1;
            match latest.insert(slot, (number, touch)) {
                None => drop(self.named.insert(slot, touch != Touch::Join)),
                Some((step, _)) if step == number => {
                    return Err(format!(
                        "slot {shown} is named twice (replace:{shown} is a leave and a join in one step)"
                    ));
                }
                Some((step, Touch::Leave)) if touch != Touch::Join => {
                    return Err(format!("slot {shown} has been vacant since step {step}"));
                }
                Some((step, Touch::Join | Touch::Replace)) if touch == Touch::Join => {
                    return Err(format!("slot {shown} has been occupied since step {step}"));
                }
                Some(_) => {}
            }
            changes.push(Change { slot, touch });
        }
        self.steps.push(changes);
        Ok(())
    }

    fn parse_change(&self, text: &str) -> Result<Change, String> {
        let (touch, number) = match text.split_once(':') {
            Some(("join", number)) => (Touch::Join, number),
            Some(("leave", number)) => (Touch::Leave, number),
            Some(("replace", number)) => (Touch::Replace, number),
            _ => {
                return Err(
                    "expected join:SLOT, leave:SLOT or replace:SLOT (several joined by +), or rotate alone"
                        .to_owned(),
                );
            }
        };
        let (height, slots) = (self.height, 1u32 << self.height);
        match number.trim().parse::<u32>() {
            Ok(number) if (1..=slots).contains(&number) => Ok(Change {
                slot: Slot(number - 1),
                touch,
            }),
            _ => Err(format!(
                "a slot is a number from 1 to {slots} at height {height}"
            )),
        }
    }
}
