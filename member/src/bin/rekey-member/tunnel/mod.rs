//! `rekey-member tunnel`: carries the datagrams of unchanged programs through the group.
//!
//! One datagram in is one sealed datagram, and one out at each other member. Nothing waits for a
//! batch to fill: a batch is what has arrived by the time that the tunnel looks.

mod counts;
mod plain;
mod receive;
mod send;

use std::convert::Infallible;
use std::time::Duration;

use rekey_member::{Error, Event, Member, Options};
use tokio::time::{Interval, MissedTickBehavior, interval};

use crate::cli::Tunnel;
use crate::credential::Prepared;
use crate::failure::Failure;
use crate::metrics::{self, Metrics};
use counts::Counts;
use plain::Endpoint;

pub async fn run(arguments: Tunnel) -> Result<(), Failure> {
    let [inputs, outputs] = plain::endpoints(&arguments)?;
    let prepared = Prepared::new(&arguments.membership)?;
    // Before enrolment, so that a wrong address joins no group. Input waits in the sockets.
    inputs.iter().try_for_each(Endpoint::start_listening)?;
    let listener = metrics::listen(arguments.metrics).await?;

    let group = arguments.membership.group.as_str();
    let member = prepared.connect().await?;
    check_against_the_group(&member, inputs.iter().chain(&outputs))?;
    let counts = Counts::new();
    let metrics = Metrics::serve(listener, &member, group, counts.families.clone());
    let buffer_bytes = Options::default().receive_buffer_bytes;
    let receiving = receive::start(&member, &inputs, &outputs, &counts, buffer_bytes);
    let sending = async {
        member.ready().await;
        let (address, interface) = (member.data_address(), member.interface());
        tracing::info!("tunnelling through group {group} at {address} on {interface:?}");
        send::run(&member, &inputs, &counts, arguments.ttl).await
    };
    let never: Infallible = tokio::select! {
        never = sending => never,
        never = receiving => never,
        error = report(&member, &metrics, &counts) => return Err(error.into()),
    };
    match never {}
}

fn check_against_the_group<'a>(
    member: &Member,
    endpoints: impl Iterator<Item = &'a Endpoint>,
) -> Result<(), Failure> {
    for Endpoint {
        address, interface, ..
    } in endpoints
    {
        if *address == member.data_address() {
            return Err(Failure::usage(format!(
                "{address} is where the group's sealed datagrams go: choose another address"
            )));
        }
        if *interface == member.interface() && interface != plain::LOOPBACK {
            tracing::warn!(
                "plain text for {address} shares {interface:?} with the sealed datagrams"
            );
        }
    }
    Ok(())
}

/// Keeps the metrics and the log up to date, until the membership ends.
async fn report(member: &Member, metrics: &Metrics, counts: &Counts) -> Error {
    let (mut events, mut ticks) = (member.events(), ticks());
    loop {
        tokio::select! {
            event = events.next() => match event {
                Some(Event::Ended(error)) => return error,
                Some(event) => metrics.record(&event),
                None => return Error::Stopped,
            },
            _ = ticks.tick() => counts.warn(),
        }
    }
}

/// When to look at interfaces and counters.
fn ticks() -> Interval {
    let mut ticks = interval(Duration::from_millis(250));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
