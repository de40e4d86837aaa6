//! Members for testing a gateway: started in process, losing datagrams, or ignoring their eviction.
//!
//! A probe is an ordinary [`Member`]: one task, one multicast socket, and a second socket once it
//! has needed a catch-up. Its stream holds every key from the first, with the time and way it came.

use std::net::SocketAddr;

use rekey_transport::{Interface, clock};
use rekey_wire::enrol::Held;
use rekey_wire::{Credential, Refusal, Welcome};

pub use crate::driver::Faults;
use crate::driver::{Driver, Reenrol};
use crate::enrolment::Enrolled;
use crate::error::network;
use crate::{Error, Events, Member, Options};

/// Enrols over TLS as [`Member::connect`] does, but never waits for [`Member::ready`].
pub async fn connect(
    credential: &Credential,
    group: &str,
    options: &Options,
    faults: Faults,
) -> Result<(Member, Events), Error> {
    Member::enrol(credential, group, options, faults).await
}

/// Starts from a welcome that was obtained in process. Call it inside a Tokio runtime.
///
/// Catch-ups go to `gateways` by UDP, and `resume` stands in for enrolling again over TLS. The
/// interface is loopback unless `options` names one. [`Member::leave`] only stops such a probe.
pub fn start<F>(
    welcome: Welcome,
    gateways: &[SocketAddr],
    mut resume: impl FnMut(Held) -> F + Send + 'static,
    options: &Options,
    faults: Faults,
) -> Result<(Member, Events), Error>
where
    F: Future<Output = Result<Welcome, Refusal>> + Send + 'static,
{
    let interface = options
        .interface_for_multicast()
        .cloned()
        .unwrap_or_else(|| "lo".to_owned());
    Interface::named(&interface).map_err(network)?;
    let gateways = gateways.to_vec();
    let place = move |welcome, asked_at| Enrolled {
        asked_at,
        welcome: Box::new(welcome),
        interface,
        gateways,
    };
    let enrolled = place.clone()(welcome, clock::now());
    let reenrol: Reenrol = Box::new(move |held| {
        let (asked_at, outcome, place) = (clock::now(), resume(held), place.clone());
        Box::pin(async move { Ok(place(outcome.await?, asked_at)) })
    });
    Ok(Member::spawn(
        Driver::new(enrolled, reenrol, options, faults),
        None,
    ))
}
