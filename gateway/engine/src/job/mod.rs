//! The work that the coordinator hands to workers. A job owns all that it changes.

mod build;
mod enrolling;
mod naming;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use build::{Built, Finish, Part, StripeJob};
use crossbeam::queue::ArrayQueue;
pub(crate) use enrolling::Sweep;
pub(crate) use naming::{Named, Naming};
use rekey_crypto::Kernel;
use rekey_keytree::{Geometry, Records, Workbench};
use rekey_wire::{GroupId, GroupName, Layout, Packer, Signer, Striping};

use crate::metrics::Metrics;
use crate::{Addresses, BadSetting, Names, Settings};

/// Larger buffers come from rare, huge epochs, and are not worth keeping.
const MAX_SPARE_BYTES: usize = 2 << 20;
const MIN_SPARE_BYTES: usize = 16 << 10;

pub(crate) enum Job {
    Naming(Box<Naming>),
    Stripe(StripeJob),
    Finish(Box<Finish>),
    /// Wiping a large group takes too long for the coordinator.
    Discard(Box<dyn Send>),
    /// So does writing audit lines.
    ReportExpired {
        group: GroupName,
        epoch: u64,
        expired: Names,
    },
}

pub(crate) enum Done {
    Named(GroupId, Box<Named>),
    Stripe(GroupId, Box<Part>),
    Built(GroupId, Box<Built>),
    /// The coordinator has nothing to do about it.
    Other,
}

impl Job {
    /// Stripes come many at a time, so other jobs go first: a small epoch then never waits for
    /// the whole of another group's large one.
    pub fn is_bulk(&self) -> bool {
        matches!(
            self,
            Self::Stripe(_) | Self::Discard(_) | Self::ReportExpired { .. }
        )
    }

    /// The group, if this is one of its stripes.
    pub fn stripe_of(&self) -> Option<GroupId> {
        match self {
            Self::Stripe(job) => Some(job.group),
            _ => None,
        }
    }

    pub fn run(self, buffers: &mut WorkerBuffers) -> Done {
        match self {
            Self::Naming(job) => Done::Named(
                job.definition.id,
                Box::new(job.run(&buffers.resources.metrics)),
            ),
            Self::Stripe(job) => Done::Stripe(job.group, Box::new(job.run(buffers))),
            Self::Finish(job) => Done::Built(job.definition.id, Box::new(job.run(buffers))),
            Self::Discard(state) => {
                drop(state);
                Done::Other
            }
            Self::ReportExpired {
                group,
                epoch,
                expired,
            } => {
                enrolling::report_expired(&group, epoch, &expired);
                Done::Other
            }
        }
    }
}

/// What all of an engine's threads use and none changes.
pub(crate) struct SharedResources {
    pub kernel: Kernel,
    pub layout: Layout,
    pub addresses: Addresses,
    runs: u16,
    pub signer: Arc<Signer>,
    pub metrics: Metrics,
    /// Send buffers on their way back from the sender.
    spare_buffers: ArrayQueue<Vec<u8>>,
    spare_records: ArrayQueue<Records>,
}

impl SharedResources {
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
            runs: settings.runs(),
            signer,
            metrics,
            spare_buffers: ArrayQueue::new(4 * stripes * usize::from(settings.runs())),
            spare_records: ArrayQueue::new(2 * stripes),
        })
    }

    /// For a group whose tree is kept in this geometry, which may be from another config.
    pub fn striping(&self, tree: Geometry) -> Striping {
        let runs = self.runs.min(1 << (tree.unit_height() - 1));
        let lanes = self.addresses.lanes.min(tree.stripes() * runs);
        Striping::new(tree, runs, lanes).expect("the settings have been checked")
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
pub(crate) struct WorkerBuffers {
    resources: Arc<SharedResources>,
    bench: Workbench,
    packer: Packer,
    records: Records,
    head: Vec<u8>,
}

impl WorkerBuffers {
    pub fn new(resources: Arc<SharedResources>) -> Self {
        let packer = Packer::new(resources.layout, resources.kernel).with_clock(Instant::now);
        Self {
            resources,
            bench: Workbench::default(),
            packer,
            records: Records::default(),
            head: Vec::new(),
        }
    }
}
