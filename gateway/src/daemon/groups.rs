//! Starts the engine on the embedded store, or as a gateway of a cluster.

use prometheus::Registry;
use rekey_cluster::{Candidate, Membership};
use rekey_engine::{self as engine, Running};
use rekey_store::Embedded;

use super::Setup;
use crate::failure::Failure;
use crate::operations::Storage;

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
            Some(cluster) => {
                let candidate = Candidate::new(&setup.cluster_params(cluster)?, registry);
                Self::Cluster(candidate.map_err(|error| setup.explain(error))?.into())
            }
            None => {
                let folder = &setup.config.state;
                let store = Embedded::open(folder, &setup.master_key).map_err(Failure::failed)?;
                rekey_cluster::check_alone(folder, &store).map_err(|error| setup.explain(error))?;
                Self::Embedded(store)
            }
        })
    }

    pub fn serve(self, setup: &Setup, registry: &Registry) -> Result<(Served, Storage), Failure> {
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
                let sources = Vec::from_iter(setup.config.engine.send.source);
                running
                    .engine()
                    .set_sources(sources)
                    .wait()
                    .map_err(Failure::failed)?;
                let view = reader.view().map_err(Failure::failed)?;
                running.engine().load(&view).map_err(Failure::failed)?;
                Ok((
                    Served {
                        running,
                        membership: None,
                    },
                    Storage::Embedded(reader),
                ))
            }
            Self::Cluster(candidate) => {
                let running = start(candidate.store())?;
                let membership = candidate
                    .join(running.engine())
                    .map_err(|error| setup.explain(error))?;
                let storage = Storage::Cluster(membership.cluster());
                Ok((
                    Served {
                        running,
                        membership: Some(membership),
                    },
                    storage,
                ))
            }
        }
    }
}
