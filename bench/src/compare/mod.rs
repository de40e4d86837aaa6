//! Measurements that set rekeyd beside its peers, each as ratios taken in one run.

pub mod kernels;
pub mod transports;
