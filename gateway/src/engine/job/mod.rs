//! The work that the coordinator hands to workers. A job owns all that it changes.

mod build;
mod naming;

use std::sync::Arc;
use std::time::Instant;

use crossbeam::queue::ArrayQueue;
use rekey_crypto::Kernel;
use rekey_keytree::{Records, Workbench};
use rekey_wire::{GroupId, Layout, Packer, Signer};

pub(crate) use build::{Built, Finish, Part, StripeJob};
pub(crate) use naming::{Named, Naming};

use super::metrics::Metrics;
use super::{Addresses, BadSetting, Settings};

/// Larger buffers come from rare, huge epochs, and are not worth keeping.
const MAX_SPARE_BYTES: usize = 2 << 20;
const MIN_SPARE_BYTES: usize = 16 << 10;

pub(crate) enum Job {
    Naming(Box<Naming>),
    Stripe(StripeJob),
    Finish(Box<Finish>),
    /// Wiping a large group takes too long for the coordinator.
    Discard(Box<dyn Send>),
}

pub(crate) enum Done {
    Named(GroupId, Box<Named>),
    Stripe(GroupId, Box<Part>),
    Built(GroupId, Box<Built>),
    Discarded,
}

impl Job {
    /// Stripes come many at a time, so other jobs go first: a small epoch then never waits for
    /// the whole of another group's large one.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Stripe(_) | Self::Discard(_))
    }

    /// The group, if this is one of its stripes.
    pub fn stripe_of(&self) -> Option<GroupId> {
        match self {
            Self::Stripe(job) => Some(job.group),
            _ => None,
        }
    }

    pub fn run(self, tools: &mut Tools) -> Done {
        match self {
            Self::Naming(job) => {
                Done::Named(job.charter.id, Box::new(job.run(&tools.shop.metrics)))
            }
            Self::Stripe(job) => Done::Stripe(job.group, Box::new(job.run(tools))),
            Self::Finish(job) => Done::Built(job.charter.id, Box::new(job.run(tools))),
            Self::Discard(state) => {
                drop(state);
                Done::Discarded
            }
        }
    }
}

/// What all of an engine's threads use and none changes.
pub(crate) struct Shop {
    pub kernel: Kernel,
    pub layout: Layout,
    pub addresses: Addresses,
    pub signer: Arc<Signer>,
    pub metrics: Metrics,
    /// Send buffers on their way back from the sender.
    spare_buffers: ArrayQueue<Vec<u8>>,
    spare_records: ArrayQueue<Records>,
}

impl Shop {
    pub fn new(
        settings: &Settings,
        signer: Arc<Signer>,
        metrics: Metrics,
    ) -> Result<Self, BadSetting> {
        let stripes = usize::from(settings.geometry()?.stripes());
        Ok(Self {
            kernel: settings.kernel,
            layout: settings.layout()?,
            addresses: settings.addresses,
            signer,
            metrics,
            spare_buffers: ArrayQueue::new(4 * stripes),
            spare_records: ArrayQueue::new(2 * stripes),
        })
    }

    /// Keeps a send buffer for reuse, if this was the last burst to need it.
    pub fn recycle(&self, buffer: Arc<Vec<u8>>) {
        let worth_keeping =
            |buffer: &Vec<u8>| (MIN_SPARE_BYTES..=MAX_SPARE_BYTES).contains(&buffer.capacity());
        if let Some(buffer) = Arc::into_inner(buffer).filter(worth_keeping) {
            let _ = self.spare_buffers.push(buffer);
        }
    }
}

/// What one worker keeps from job to job.
pub(crate) struct Tools {
    shop: Arc<Shop>,
    bench: Workbench,
    packer: Packer,
    records: Records,
    head: Vec<u8>,
}

impl Tools {
    pub fn new(shop: Arc<Shop>) -> Self {
        let packer = Packer::new(shop.layout, shop.kernel).with_clock(Instant::now);
        Self {
            shop,
            bench: Workbench::default(),
            packer,
            records: Records::default(),
            head: Vec::new(),
        }
    }
}
