//! The verdict, against a real gateway that the test misreports.

use clap::Parser;
use prometheus::Registry;

use super::*;
use crate::cli::Cli;

/// Tells the probes that one of them was replaced, after making that change or only a lesser one.
async fn verdict(really_evicts: bool) -> Verdict {
    let flags = Cli::parse_from("rekey-loadgen --members 2 --store none".split(' '));
    let (plan, registry) = (Plan::new(flags).unwrap(), Registry::new());
    let gateway = Gateway::open(&plan, &registry).await.unwrap();
    let mut probes = Probes::new(&plan, "", Metrics::register(&registry).unwrap());
    gateway.create(0, plan.flags.scheme).await.unwrap();
    let mut changes = Changes::default();
    probes
        .members()
        .for_each(|(_, name)| changes.add(name).unwrap());
    gateway.change(0, changes).await.unwrap();
    probes.enrol(&gateway).await.unwrap();

    let (mut whole, mut lesser) = (Changes::default(), Changes::default());
    let moves = probes.take_moves(0, 1.0, 2, &mut whole);
    whole
        .iter()
        .filter(|&(_, adds)| adds)
        .for_each(|(name, _)| lesser.add(name).unwrap());
    let now = Instant::now();
    let epoch = gateway
        .change(0, if really_evicts { whole } else { lesser })
        .await
        .unwrap();
    probes.answered(
        0,
        epoch,
        Dues {
            first: now,
            last: now,
            count: 2,
        },
        &moves,
        &gateway,
    );
    let groups = gateway.groups().await.unwrap();
    probes
        .judge(&groups, rekey_testbed::PATIENCE)
        .await
        .unwrap()
        .0
}

#[tokio::test]
async fn a_gateway_that_skips_an_eviction_fails_the_verdict() {
    let honest = Verdict {
        probes: 2,
        probes_in_sync: 2,
        probes_evicted: 1,
        evicted_with_key: 0,
    };
    assert_eq!(verdict(true).await, honest);
    assert!(honest.check().is_ok());

    let breached = verdict(false).await;
    assert_eq!(
        breached,
        Verdict {
            evicted_with_key: 1,
            ..honest
        }
    );
    assert!(matches!(breached.check(), Err(Failure::Failed(_))));
}
