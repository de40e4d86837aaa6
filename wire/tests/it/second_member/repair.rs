//! The page's section "Repair", for a block that lacks one data packet.

use std::sync::LazyLock;

pub const BLOCK_PACKETS: u64 = 35;

const BASIS: [u16; 16] = [
    0x0001, 0xACCA, 0x3C0E, 0x163E, 0xC582, 0xED2E, 0x914C, 0x4012, 0x6C98, 0x10D8, 0x6A72, 0xB900,
    0xFDB8, 0xFB34, 0xFF38, 0x991E,
];

/// The symbol of each element.
static SYMBOLS: LazyLock<Vec<u16>> = LazyLock::new(|| {
    let mut symbols = vec![0; 1 << 16];
    for symbol in 0..=u16::MAX {
        symbols[usize::from(element(symbol))] = symbol;
    }
    symbols
});

pub fn rebuild(
    packets: &[Vec<u8>],
    stream: u64,
    sequence: u64,
    stream_packets: u64,
    share: u64,
) -> Option<Vec<u8>> {
    let position = |number: u64| {
        let [stream, number] = [stream, number].map(u64::to_be_bytes);
        [&stream[6..], &number[4..]].concat()
    };
    let find = |kind, number| {
        let position = position(number);
        (packets.iter()).find(|packet| packet[3] == kind && packet[20..26] == position)
    };
    let (block, lost) = (sequence / BLOCK_PACKETS, sequence % BLOCK_PACKETS);
    let k = BLOCK_PACKETS.min(stream_packets - block * BLOCK_PACKETS);
    let m = ((BLOCK_PACKETS * share).div_ceil(1000)).min((k * share + 2200) / 1000);
    let (j, parity) = (0..m).find_map(|j| Some((j, find(3, block << 8 | j)?)))?;
    let weight = |i: u64| {
        let x = m.next_power_of_two() + i;
        let [above, below] = [x / m.next_power_of_two(), x ^ j].map(|n| element(n as u16));
        multiply(above, invert(below))
    };

    let mut sum = elements(&parity[26..]);
    for i in (0..k).filter(|&i| i != lost) {
        let (data, weight) = (find(2, block * BLOCK_PACKETS + i)?, weight(i));
        for (sum, data) in sum.iter_mut().zip(elements(&data[26..])) {
            *sum ^= multiply(data, weight);
        }
    }
    let mut packet = [&parity[..3], &[2], &parity[4..20], &position(sequence)].concat();
    let scale = invert(weight(lost));
    for piece in sum.chunks(32) {
        let symbols = (piece.iter()).map(|&sum| SYMBOLS[usize::from(multiply(sum, scale))]);
        packet.extend(symbols.clone().map(|symbol| symbol as u8));
        packet.extend(symbols.map(|symbol| (symbol >> 8) as u8));
    }
    Some(packet)
}

fn elements(body: &[u8]) -> Vec<u16> {
    let symbol = |piece: &[u8], t: usize| u16::from_le_bytes([piece[t], piece[32 + t]]);
    (body.chunks(64))
        .flat_map(|piece| (0..32).map(move |t| element(symbol(piece, t))))
        .collect()
}

fn element(symbol: u16) -> u16 {
    let bits = (0..16).filter(|bit| symbol >> bit & 1 == 1);
    bits.fold(0, |sum, bit| sum ^ BASIS[bit])
}

fn multiply(a: u16, b: u16) -> u16 {
    (0..16).rev().fold(0, |product: u16, bit| {
        (product << 1) ^ (0x2d * (product >> 15)) ^ (a * (b >> bit & 1))
    })
}

/// The power 2^16 - 2.
fn invert(a: u16) -> u16 {
    let ones = (0..15).fold(1, |power, _| multiply(multiply(power, power), a));
    multiply(ones, ones)
}
