//! `rekey-member pipe`: stdin to the group and the group to stdout, as sealed datagrams.
//!
//! A payload is a piece of the sender's input and nothing more, so programs that use the library
//! can take part. As with any multicast, nothing that is lost is sent again.

mod lines;
mod receive;
mod send;

use std::future::pending;

use rekey_member::Options;

use crate::cli::{AtEof, Pipe};
use crate::credential::Prepared;
use crate::data::Incoming;
use crate::failure::Failure;

pub async fn run(arguments: Pipe) -> Result<(), Failure> {
    let prepared = Prepared::new(&arguments.membership)?;
    let group = arguments.membership.group.as_str();
    let member = prepared.connect().await?;
    let incoming = Incoming::open(&member, Options::default().receive_buffer_bytes);
    let sending = async {
        member.ready().await;
        tracing::info!(
            "piping through group {group} at {} on {:?}",
            member.data_address(),
            member.interface()
        );
        let sent_any = send::run(&member, &arguments).await?;
        match (arguments.at_eof, sent_any) {
            (AtEof::Exit, _) | (AtEof::Auto, true) => Ok(()),
            (AtEof::Listen, _) | (AtEof::Auto, false) => pending().await,
        }
    };
    tokio::select! {
        outcome = sending => outcome,
        outcome = receive::run(&member, incoming) => outcome,
    }
}
