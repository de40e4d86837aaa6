//! Measurements that set rekeyd beside its peers, each as ratios taken in one run.

pub mod enrolment;
pub mod fairness;
pub mod floor;
pub mod kernels;
#[cfg(feature = "mls")]
pub mod mls;
pub mod rig;
pub mod scaling;
pub mod sealing;
pub mod transports;
pub mod tunnel;
