//! Every trace within given bounds: from every set of members, with the tree cut in every way.

use super::Case;
use super::history::{History, JOIN, LEAVE, REPLACE};
use crate::Failure;

pub const MAX_HEIGHT: u8 = 4;

#[derive(Clone, Copy, serde::Serialize)]
pub struct Bounds {
    pub height: u8,
    pub steps: u8,
    /// The most changes in a step.
    pub batch: u8,
}

type Visit<'a> = &'a mut dyn FnMut(Case) -> Result<(), Failure>;

impl Bounds {
    /// The sets of members in epoch 0, with a bit for each slot.
    pub fn starts(self) -> std::ops::Range<u32> {
        0..1 << (1 << self.height)
    }

    pub fn visit_from(self, start: u32, visit: Visit) -> Result<(), Failure> {
        let occupied = (0..1 << self.height).map(|slot| start >> slot & 1 != 0);
        self.choose(&History::new(occupied.collect()), &mut Vec::new(), visit)
    }

    /// Takes `changes` as the next step, and then every larger batch that begins with them.
    fn choose(
        self,
        history: &History,
        changes: &mut Vec<(&'static str, usize)>,
        visit: Visit,
    ) -> Result<(), Failure> {
        let mut longer = history.clone();
        longer.push(changes);
        if self.steps > 1 {
            let steps = self.steps - 1;
            Self { steps, ..self }.choose(&longer, &mut Vec::new(), visit)?;
        }
        let (height, text) = (self.height, longer.into_text());
        for unit_height in 1..=height {
            let text = text.clone();
            visit(Case {
                height,
                unit_height,
                text,
            })?;
        }
        if changes.len() == usize::from(self.batch) {
            return Ok(());
        }
        let first = changes.last().map_or(0, |(_, slot)| slot + 1);
        for (slot, &occupied) in history.occupied.iter().enumerate().skip(first) {
            let verbs: &[_] = if occupied { &[LEAVE, REPLACE] } else { &[JOIN] };
            for verb in verbs {
                changes.push((verb, slot));
                self.choose(history, changes, visit)?;
                changes.pop();
            }
        }
        Ok(())
    }
}
