//! Starts the engine on the embedded store, or as a gateway of a cluster.

use prometheus::Registry;

use super::Setup;
use crate::cluster::{Candidate, Membership};
use crate::engine::{self, Running};
use crate::failure::Failure;
use crate::operations::Home;
use crate::store::Embedded;

/// A store that is open, and from which nothing is served yet.
pub enum Opened {
    Embedded(Embedded),
    Cluster(Box<Candidate>),
}

pub struct Served {
    /// Before `membership`, so that it has stopped by the time the lease is given up.
    pub running: Running,
    pub membership: Option<Membership>,
}

impl Opened {
    pub fn open(setup: &Setup, registry: &Registry) -> Result<Self, Failure> {
        Ok(match &setup.config.cluster {
            Some(settings) => Self::Cluster(Candidate::new(setup, settings, registry)?.into()),
            None => Self::Embedded(
                Embedded::open(&setup.config.state, &setup.master_key).map_err(Failure::failed)?,
            ),
        })
    }

    pub fn serve(self, setup: &Setup, registry: &Registry) -> Result<(Served, Home), Failure> {
        let start = |store| {
            engine::start(
                setup.config.engine.clone(),
                setup.signer.clone(),
                store,
                registry,
            )
            .map_err(Failure::failed)
        };
        match self {
            Self::Embedded(store) => {
                let reader = store.reader();
                let running = start(Box::new(store))?;
                let view = reader.view().map_err(Failure::failed)?;
                running.engine().load(&view).map_err(Failure::failed)?;
                Ok((
                    Served {
                        running,
                        membership: None,
                    },
                    Home::Embedded(reader),
                ))
            }
            Self::Cluster(candidate) => {
                let running = start(candidate.store())?;
                let membership = candidate.join(setup, running.engine())?;
                let home = Home::Cluster(membership.cluster());
                Ok((
                    Served {
                        running,
                        membership: Some(membership),
                    },
                    home,
                ))
            }
        }
    }
}
