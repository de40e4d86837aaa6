//! Keeps the engine told of every gateway's source address, for members that join by source.

use std::net::IpAddr;
use std::sync::Arc;

use crate::lock::locked;
use crate::node::Node;

/// A gateway that is down counts too, so that members have joined it by the time it is back.
/// Unless all are known there are none, since members would shut the others out.
fn of_all(node: &Node) -> Vec<IpAddr> {
    let directory = locked(&node.directory);
    let others = directory
        .sources
        .iter()
        .filter(|(name, _)| **name != node.name);
    let sources = others.map(|(_, source)| *source).chain([node.source]);
    let mut sources: Vec<_> = sources.collect::<Option<_>>().unwrap_or_default();
    sources.sort();
    sources.dedup();
    sources
}

pub async fn follow(node: Arc<Node>) {
    let (mut changed, mut told) = (node.changed.subscribe(), None);
    loop {
        let sources = of_all(&node);
        if told.as_ref() != Some(&sources) {
            let outcome = node.engine.set_sources(sources.clone()).await;
            told = outcome.ok().map(|()| sources);
        }
        if changed.changed().await.is_err() {
            return;
        }
    }
}
