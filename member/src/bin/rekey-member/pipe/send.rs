//! The sending half of a pipe: cuts stdin into datagrams, seals them and paces them.

use std::time::Duration;

use rekey_member::{Error, Member, SealError};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::lines::next_piece;
use crate::cli::Pipe;
use crate::data::Outgoing;
use crate::failure::Failure;

const READ_BYTES: usize = 64 << 10;
/// How long the start of a line waits for its end.
const LINGER: Duration = Duration::from_millis(20);
/// How far sending may run ahead of the rate, which spares a sleep for each datagram.
const BURST: Duration = Duration::from_millis(2);

/// Sends all of stdin. Tells whether it held anything.
pub async fn run(member: &Member, arguments: &Pipe) -> Result<bool, Failure> {
    let mut outgoing = Outgoing::new(member, arguments.ttl);
    let (mut stdin, mut input) = (tokio::io::stdin(), Vec::new());
    let (mut sent_any, mut clear_at) = (false, Instant::now());
    loop {
        let patience = if input.is_empty() {
            Duration::MAX
        } else {
            LINGER
        };
        input.reserve(READ_BYTES);
        let read = timeout(patience, stdin.read_buf(&mut input))
            .await
            .ok()
            .transpose();
        let read = read.map_err(|cause| Failure::failed(format!("cannot read stdin: {cause}")))?;
        let mut rest = &input[..];
        while let Some(piece) = next_piece(
            &mut rest,
            outgoing.payload_bytes(),
            matches!(read, Some(1..)),
        ) {
            let bytes = send(member, &mut outgoing, piece).await?;
            sent_any = true;
            let now = Instant::now();
            let time = Duration::from_nanos(bytes as u64 * 8000 / u64::from(arguments.rate_mbps));
            clear_at = clear_at.max(now) + time;
            if clear_at > now + BURST {
                sleep_until(clear_at - BURST).await;
            }
        }
        input.drain(..input.len() - rest.len());
        if read == Some(0) {
            return Ok(sent_any);
        }
    }
}

/// Gives the size of the datagram. While the key has expired or the link is down, input waits.
async fn send(member: &Member, outgoing: &mut Outgoing, payload: &[u8]) -> Result<usize, Failure> {
    loop {
        let Some((socket, to)) = outgoing.socket() else {
            sleep(Outgoing::CHECK_INTERVAL).await;
            continue;
        };
        // It is sealed afresh after any wait, during which the key may have been replaced.
        if timeout(Outgoing::CHECK_INTERVAL, socket.writable())
            .await
            .is_err()
        {
            continue;
        }
        member.settled().await;
        let datagram = match member.seal(payload) {
            Err(SealError::NoKey(Error::KeyExpired)) => {
                member.events().next_key().await?;
                member.ready().await;
                continue;
            }
            Err(SealError::NoKey(error)) => return Err(error.into()),
            outcome => outcome.map_err(Failure::failed)?,
        };
        let sent = timeout(Outgoing::CHECK_INTERVAL, socket.send_to(&datagram, to)).await;
        if sent.is_ok_and(|sent| outgoing.note(&sent)) {
            return Ok(datagram.len());
        }
    }
}
