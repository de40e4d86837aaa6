//! Rollover and replay, on a simulated clock.

use std::collections::HashSet;
use std::time::Duration;

use rekey_crypto::{GroupKey, Salt, Secret};
use rekey_wire::Timing;

use super::*;
use crate::Via;

const GROUP: GroupId = GroupId(7);
const TIMING: Timing = Timing {
    activation: ms(500),
    grace: ms(2000),
    lifetime: ms(60_000),
    heartbeat: ms(1000),
};

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn give(chain: &mut KeyChain, epoch: u64, now: Instant) {
    let secret = GroupKey::derive(&Secret::from_bytes([1; 32]), GROUP.0, epoch, &Salt([2; 11]));
    let key = Key::new(
        secret,
        Epoch(epoch),
        Via::Multicast,
        TIMING.activation,
        now + TIMING.lifetime,
        now,
    );
    chain.add(key, now + TIMING.grace);
}

/// A member that holds epoch 1 from `now`, and keeps track of two senders a key.
fn member(id: u8, now: Instant) -> KeyChain {
    let mut chain = KeyChain::new(GROUP, SenderId([id; 16]), 2);
    give(&mut chain, 1, now);
    chain
}

fn sealed_epoch(chain: &mut KeyChain, now: Instant) -> u64 {
    Header::parse(&chain.seal(b"", now).unwrap())
        .unwrap()
        .epoch
        .0
}

#[test]
fn sender_takes_up_a_key_after_the_activation_delay() {
    let start = Instant::now();
    let mut sender = member(1, start);
    assert_eq!(
        sealed_epoch(&mut sender, start),
        1,
        "a newcomer has no other"
    );
    give(&mut sender, 2, start + ms(1000));
    assert_eq!(sealed_epoch(&mut sender, start + ms(1499)), 1);
    assert_eq!(sealed_epoch(&mut sender, start + ms(1500)), 2);
}

#[test]
fn replaced_key_opens_until_its_grace_time_ends() {
    let start = Instant::now();
    let (mut sender, mut receiver) = (member(1, start), member(2, start));
    let [first, second] = [(); 2].map(|()| sender.seal(b"old", start).unwrap());
    give(&mut receiver, 2, start + ms(1000));
    assert_eq!(
        receiver.open(&first, start + ms(2999)).unwrap().payload,
        b"old"
    );
    assert_eq!(
        receiver.open(&second, start + ms(3000)),
        Err(OpenError::NoKey)
    );
}

#[test]
fn datagram_before_its_key_is_early_and_opens_later() {
    let start = Instant::now();
    let (mut sender, mut receiver) = (member(1, start), member(2, start));
    give(&mut sender, 2, start);
    let datagram = sender.seal(b"new", start + ms(500)).unwrap();
    assert_eq!(
        receiver.open(&datagram, start + ms(500)),
        Err(OpenError::Early)
    );
    give(&mut receiver, 2, start + ms(600));
    assert_eq!(
        receiver.open(&datagram, start + ms(600)).unwrap().payload,
        b"new"
    );
}

#[test]
fn nothing_is_lost_at_100_rekeys_a_second_and_old_keys_go() {
    let start = Instant::now();
    let (mut sender, mut receiver) = (
        member(1, start),
        KeyChain::new(GROUP, SenderId([2; 16]), 100),
    );
    give(&mut receiver, 1, start);
    for tick in 1..6000 {
        let now = start + ms(tick);
        if tick % 10 == 0 {
            give(&mut sender, 1 + tick / 10, now);
        }
        // The receiver gets each key 400 ms after the sender does.
        if tick % 10 == 0 && tick > 400 {
            give(&mut receiver, 1 + (tick - 400) / 10, now);
        }
        let opened = receiver.open(&sender.seal(b"", now).unwrap(), now).unwrap();
        assert_eq!(opened.epoch, 1 + tick.saturating_sub(500) / 10);
    }
    assert_eq!((sender.held.len(), receiver.held.len()), (201, 201));
}

#[test]
fn altered_datagrams_are_refused_and_leave_no_trace() {
    let now = Instant::now();
    let (mut sender, mut receiver) = (member(1, now), member(2, now));
    let datagram = sender.seal(b"payload", now).unwrap();
    for bit in 0..datagram.len() * 8 {
        let mut altered = datagram.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(receiver.open(&altered, now).is_err(), "bit {bit}");
        assert!(receiver.open(&datagram[..bit / 8], now).is_err());
    }
    assert_eq!((receiver.windows, receiver.held[0].ciphers.len()), (0, 0));
    assert!(receiver.open(&datagram, now).is_ok());
}

#[test]
fn crowd_of_senders_cannot_flush_a_replay_window() {
    let now = Instant::now();
    let mut receiver = member(0, now);
    let datagrams: Vec<_> = (1..20)
        .map(|id| member(id, now).seal(b"", now).unwrap())
        .collect();
    for (position, datagram) in datagrams.iter().enumerate() {
        let refusal = (position >= 2).then_some(OpenError::TooManySenders);
        assert_eq!(receiver.open(datagram, now).err(), refusal);
    }
    assert_eq!(receiver.open(&datagrams[0], now), Err(OpenError::Replayed));
    assert_eq!(receiver.held[0].ciphers.len(), 2);
}

#[test]
fn key_that_expires_and_comes_again_keeps_its_replay_windows() {
    let start = Instant::now();
    let (mut sender, mut receiver) = (member(1, start), member(2, start));
    let [seen, unseen] = [(); 2].map(|()| sender.seal(b"", start).unwrap());
    receiver.open(&seen, start).unwrap();
    let end = start + TIMING.lifetime;
    assert_eq!(sender.seal(b"", end), Err(Error::KeyExpired.into()));
    assert_eq!(receiver.open(&unseen, end), Err(OpenError::NoKey));
    give(&mut receiver, 1, end);
    assert_eq!(receiver.open(&seen, end), Err(OpenError::Replayed));
    assert!(receiver.open(&unseen, end).is_ok());
}

#[test]
fn key_that_is_given_a_longer_life_leaves_the_others_in_use() {
    let start = Instant::now();
    let mut chain = member(1, start);
    give(&mut chain, 2, start + ms(1000));
    give(&mut chain, 2, start + ms(1100));
    assert_eq!(sealed_epoch(&mut chain, start + ms(1200)), 1);
    assert_eq!(
        sealed_epoch(&mut chain, start + TIMING.lifetime + ms(1050)),
        2
    );
}

#[test]
fn nonces_do_not_repeat_even_if_an_id_and_a_key_do() {
    let now = Instant::now();
    let mut sender = member(1, now);
    let mut datagrams = HashSet::new();
    for _ in 0..3 {
        assert!(datagrams.insert(sender.seal(b"same", now).unwrap()));
        sender.enrolled(GROUP, SenderId([1; 16]));
        give(&mut sender, 1, now);
    }
}

#[test]
fn longest_payload_fills_a_udp_datagram() {
    let now = Instant::now();
    let mut sender = member(1, now);
    let payload = vec![7; MAX_PAYLOAD_BYTES + 1];
    assert_eq!(
        sender.seal(&payload, now),
        Err(SealError::TooLong(payload.len()))
    );
    let datagram = sender.seal(&payload[1..], now).unwrap();
    assert_eq!(datagram.len(), 65_507);
    assert!(sender.open(&datagram, now).unwrap().is_own);
}
